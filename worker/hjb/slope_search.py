"""The slopes p within a box at which a convex Hamiltonian H(p) is least, by Newton's method in a trust region.

The whole search is one kernel, which makes passes at each node until that node is done. A pass evaluates H at a trial
point and keeps the better one. The next trial minimises H's quadratic model around that, one coordinate at a time.
"""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import numpy as np

from gridsolve.symbolic.expression import Value, apply
from gridsolve.symbolic.graph import Graph
from gridsolve.symbolic.traced import symbols

_MOST_STEPS = 60
_SETTLED = 1e-11
"""The step, as a share of the slope, at which the search ends."""

_FIRST_RADIUS = 0.5
_ROUNDING = 1e-14

_SWEEPS, _MOST_SWEEPS = 3, 500
"""Over the coordinates, in one pass and for one trial point. While they go on, a pass's evaluation is not used."""

_FIRST_POINTS = 3
"""H may be finite for slopes of one sign only. So after the given point, one of each sign is tried."""

Values = list[Value]


class Evaluation(NamedTuple):
    """H at the slopes p, with its gradient, its second derivatives row after row, and the controls."""

    p: Values
    h: Values
    drift: Values
    curvature: Values
    u: Values


def choose(condition: Value, if_true: Value, if_false: Value) -> Value:
    return apply("where", condition, if_true, if_false)


def is_finite(value: Value) -> Value:
    return apply("less", abs(value), np.inf)


def _all(*conditions: Value) -> Value:
    return reduce(lambda one, other: apply("logical_and", one, other), conditions)


def _clipped(value: Value, lower: Value, upper: Value) -> Value:
    return apply("minimum", apply("maximum", value, lower), upper)


def _distance(one: Values, other: Values, scale: Values) -> Value:
    shares = (abs(a - b) / size for a, b, size in zip(one, other, scale, strict=True))
    return reduce(lambda most, share: apply("maximum", most, share), shares, 0.0)


def search_graph(at: Callable[[Values], Evaluation], first: Values, scale: Values) -> Graph:
    """The box is the blocks `lower` and `upper`. The outputs are the best `p`, `drift` and `u`, and the `radius`."""
    count, sizes = len(first), [len(own) for own in at(first)]
    lower, upper = (symbols(name, count).tolist() for name in ("lower", "upper"))
    state = iter(symbols("state", count + sum(sizes) + 4).tolist())
    trial = [next(state) for _ in first]
    old = Evaluation(*([next(state) for _ in range(size)] for size in sizes))
    radius, steps, sweeps, failures = state

    new, is_trial, has_point = at(trial), apply("equal", sweeps, 0.0), is_finite(old.h[0])
    new = new._replace(curvature=[choose(is_finite(entry), entry, 0.0) for entry in new.curvature])
    rounding = _ROUNDING * sum((abs(p * f) for p, f in zip(trial, new.drift, strict=True)), abs(old.h[0]))
    is_better = _all(is_finite(rounding), is_finite(new.h[0]), apply("less_equal", new.h[0], old.h[0] + rounding))
    is_step, length = _all(is_trial, has_point), _distance(trial, old.p, scale)
    radius = choose(is_step, choose(is_better, apply("maximum", radius, 2 * length), length / 4), radius)
    is_kept = choose(has_point, _all(is_trial, is_better), 1.0)
    best = Evaluation(
        *([choose(is_kept, *pair) for pair in zip(*both, strict=True)] for both in zip(new, old, strict=True))
    )

    region = [
        (apply("maximum", lower[j], best.p[j] - radius * size), apply("minimum", upper[j], best.p[j] + radius * size))
        for j, size in enumerate(scale)
    ]
    before = following = [choose(is_trial, *pair) for pair in zip(best.p, trial, strict=True)]
    for _ in range(_SWEEPS if count > 1 else 1):  # In one dimension a single sweep is exact.
        before, following = following, _swept(following, best, region)
    moves = apply("less_equal", _ROUNDING, _distance(following, before, scale)) if count > 1 else 0.0
    sweeps_on = _all(moves, apply("less", sweeps, _MOST_SWEEPS))
    steps_on = apply("logical_or", sweeps_on, apply("less", _SETTLED, _distance(following, best.p, scale)))

    has_point, steps = is_finite(best.h[0]), steps + is_step
    failures = failures + 1 - has_point
    goes_on = choose(
        has_point, _all(steps_on, apply("less", steps, _MOST_STEPS)), apply("less", failures, _FIRST_POINTS)
    )
    sign = choose(apply("equal", failures, 1.0), 1.0, -1.0)
    following = [choose(has_point, following[j], _clipped(sign * scale[j], lower[j], upper[j])) for j in range(count)]
    sweeps = choose(_all(has_point, sweeps_on), sweeps + _SWEEPS, 0.0)
    return Graph.of(
        start=[*map(_clipped, first, lower, upper), *[np.nan] * sum(sizes), _FIRST_RADIUS, 0.0, 0.0, 0.0],
        next=[*following, *(entry for own in best for entry in own), radius, steps, sweeps, failures],
        done=apply("logical_not", goes_on),
        p=best.p,
        drift=best.drift,
        u=best.u,
        radius=radius,
    )


def _swept(q: Values, best: Evaluation, region: list[tuple[Value, Value]]) -> Values:
    """Each coordinate of q in turn minimises drift (q - p) + (q - p) curvature (q - p) / 2 within the region."""
    q, count = list(q), len(q)
    for j in range(count):
        row = best.curvature[j * count : (j + 1) * count]
        slope = sum((bend * (own - p) for bend, own, p in zip(row, q, best.p, strict=True)), best.drift[j])
        target = q[j] - slope / choose(apply("less", 0.0, row[j]), row[j], 0.0)
        q[j] = choose(apply("equal", slope, 0.0), q[j], _clipped(target, *region[j]))
    return q
