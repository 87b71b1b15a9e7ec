"""The controls that maximise the upwind Hamiltonian, from the model's first-order conditions alone.

Upwinding multiplies a drift f by the forward slope where f > 0, and by the backward slope where f < 0. If the value
is concave, that is the least of f p over the p between the two slopes. So the best controls are those of the p in
that box where H(p) = max over u of (reward + f p) is least: H is convex, and its gradient is the drift. A p strictly
inside has no drift, and a state constraint is an infinite slope beyond the face. Where the value is convex, both
slopes are tried. This is Godunov's scheme.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gridsolve.arrays import Booleans, Floats, Integers
from gridsolve.problems.formulas import Formulas
from gridsolve.symbolic.derivatives import jacobian
from gridsolve.symbolic.expression import Value, apply
from gridsolve.symbolic.graph import Graph
from gridsolve.symbolic.structure import entries
from gridsolve.symbolic.traced import symbols
from gridsolve.worker.hjb.parts import Part
from gridsolve.worker.hjb.slope_search import Evaluation, choose, is_finite, search_graph
from gridsolve.worker.kernels.kernel import Kernel

_AT_A_JUMP, _ACROSS = 1e-8, 1e-7
"""As shares of a slope: a trust region this small has met a jump in the drift, and a step this long crosses it."""

_SLIGHT = 0.01
"""In a dent of the value, one slope has a sign that no control suits, since it pays to leave at any speed. A slope of
this share of the other one stands in for it. Left out, the dent would stay, as a false solution."""

_NO_RISK = -1e100
"""A second difference at which any risk is refused."""

Blocks = dict[str, Floats]
Run = Callable[[Kernel, Blocks], Blocks]
"""Calls a kernel with a model's own parameters and untraced methods."""


class Slopes(NamedTuple):
    """The value's differences, each as (dimensions, nodes). Beyond a state constraint they are infinite."""

    forward: Floats
    backward: Floats
    second: Floats

    def constrained(self) -> Booleans:
        return np.isinf(self.forward - self.backward).sum(axis=0) > 0

    def forward_share(self) -> Floats:
        """Of the forward slope in the central one."""
        return np.where(np.isinf(self.forward), 0.0, np.where(np.isinf(self.backward), 1.0, 0.5))

    def central(self) -> Floats:
        """On a state constraint, it is the slope inside."""
        forward, backward = (np.where(np.isinf(slope), 0.0, slope) for slope in self[:2])
        return backward + self.forward_share() * (forward - backward)


class Upwind:
    """The search for the controls of one part of the Hamiltonian."""

    def __init__(self, part: Part, formulas: Formulas) -> None:
        self.controls, self.moved, blocks = part.controls, list(part.drift), formulas.symbols
        p, drift = blocks["dv"][self.moved], list(part.drift.values())
        gain = part.reward + sum(variance / 2 * blocks["d2v"][j] for j, variance in part.variance.items())
        flows = Graph.of(gain=gain, drift=drift)
        best = formulas.expression("policy")
        at_best = flows(**blocks | {"u": best})
        h = at_best["gain"][0] + sum(f * slope for f, slope in zip(at_best["drift"], p, strict=True))
        curvature = jacobian(at_best["drift"], p)
        hamiltonian = Graph.of(h=h, drift=at_best["drift"], curvature=curvature, u=best)

        pairs = list(zip(*(symbols(name, len(blocks["dv"])).tolist() for name in Slopes._fields[:2]), strict=True))
        inside = [
            (choose(is_finite(ahead), ahead, behind), choose(is_finite(behind), behind, ahead))
            for ahead, behind in pairs
        ]
        middles = [(ahead + behind) / 2 for ahead, behind in inside]
        sizes = [apply("maximum", *map(abs, inside[j])) for j in self.moved]

        def at(slopes: list[Value]) -> Evaluation:
            given = dict(zip(self.moved, slopes, strict=True))
            found = hamiltonian(**blocks | {"dv": [given.get(j, middle) for j, middle in enumerate(middles)]})
            return Evaluation(slopes, **{name: values.tolist() for name, values in found.items()})

        scale = [choose(apply("less", 0.0, size), size, 1.0) for size in sizes]
        self._search = Kernel(search_graph(at, [middles[j] for j in self.moved], scale))
        upwind = sum((f * choose(apply("less", 0.0, f), *inside[j]) for j, f in part.drift.items()), gain)
        self._flows = Kernel(Graph.of(gain=upwind, drift=drift))
        self._risky = [j for j in part.variance if any(j in entries(best[k], "d2v") for k in part.controls)]

    def best(self, run: Run, states: Blocks, slopes: Slopes) -> tuple[Floats, Floats]:
        """The part's controls, which are NaN where the first-order conditions give none, and their drift."""
        node, lower, upper, second = self._cases(slopes)
        count, blocks = slopes.forward.shape[1], states | slopes._asdict()
        if len(node) > count:
            blocks = _at(blocks, node)
        search = blocks | {"d2v": second, "lower": lower, "upper": upper}
        u = self._least(run, search)
        if (failed := np.isnan(u[self.controls]).any(axis=0)).any():
            forward, backward = blocks["forward"][self.moved], blocks["backward"][self.moved]
            dent, slight = (backward <= 0) & (forward >= 0) & (lower == upper), _SLIGHT * (forward + backward - lower)
            box = {name: np.where(dent, slight, search[name]) for name in ("lower", "upper")}
            cases = np.flatnonzero(dent.any(axis=0) & failed)
            u[:, cases] = self._least(run, _at(search | box, cases))

        flows = run(self._flows, blocks | {"u": u, "d2v": blocks["second"]})
        (gain,), drift = flows["gain"], flows["drift"]
        u, is_sound = u[self.controls], np.isfinite(gain)
        unbounded = node[np.isinf(u).any(axis=0)]
        if len(node) > count:
            chosen = _best_cases(node, np.where(is_sound, gain, -np.inf), count)
            u, drift, is_sound = u[:, chosen], drift[:, chosen], is_sound[chosen]
        is_sound[unbounded] = False
        return np.where(is_sound, u, np.nan), drift

    def _cases(self, slopes: Slopes) -> tuple[Integers, Floats, Floats, Floats]:
        """Each case's node, box of slopes and second differences. A node has several where the value is convex."""
        node, second = np.arange(slopes.forward.shape[1]), slopes.second.copy()
        lower, upper = slopes.forward[self.moved], slopes.backward[self.moved]

        def doubled(cases: Integers) -> tuple[Integers, Floats, Floats, Floats]:
            every = np.concatenate([np.arange(len(node)), cases])
            return node[every], lower[:, every], upper[:, every], second[:, every]

        for k in range(len(self.moved)):
            convex, count = np.flatnonzero(lower[k] > upper[k]), len(node)
            if convex.size:
                node, lower, upper, second = doubled(convex)
                upper[k, convex], lower[k, count:] = lower[k, convex], upper[k, count:]
        for j in self._risky:
            # A state constraint allows no risk. Where risk is welcome, a first-order condition finds a minimum.
            second[j, np.isinf(slopes.forward[j, node] - slopes.backward[j, node])] = _NO_RISK
            count = len(node)
            node, lower, upper, second = doubled(np.flatnonzero(second[j] >= 0))
            second[j, count:] = -0.0
        return node, lower, upper, second

    def _least(self, run: Run, blocks: Blocks) -> Floats:
        """The controls where H is least in the box.

        Bang-bang controls make the drift jump across 0. The mix of both sides stays put.
        """
        found = run(self._search, blocks)
        if not (at_a_jump := found["radius"][0] < _AT_A_JUMP).any():
            return found["u"]
        p, u = found["p"], found["u"]
        for k, (j, drift) in enumerate(zip(self.moved, found["drift"], strict=True)):
            free = np.where(drift > 0, p[k] > blocks["lower"][k], p[k] < blocks["upper"][k])
            cases = np.flatnonzero(free & (drift != 0) & at_a_jump)
            own, beyond = _at(blocks, cases), p[:, cases]
            scale = np.nan_to_num(np.abs([own["forward"][j], own["backward"][j]]), posinf=0.0).max(axis=0)
            beyond[k] -= _ACROSS * np.sign(drift[cases]) * np.where(scale > 0, scale, 1.0)
            new = run(self._search, own | {"lower": beyond, "upper": beyond})
            weight = drift[cases] / (drift[cases] - new["drift"][k])
            mixed = u[:, cases] + weight * (new["u"] - u[:, cases])
            u[:, cases] = np.where((weight > 0) & (weight <= 1), mixed, u[:, cases])
        return u


def _at(blocks: Blocks, cases: Integers) -> Blocks:
    return {name: block.take(cases, axis=1) for name, block in blocks.items()}


def _best_cases(node: Integers, gain: Floats, count: int) -> Integers:
    """For each node, the last of its cases with the greatest gain."""
    most = np.full(count, -np.inf)
    np.maximum.at(most, node, gain)
    chosen, winners = np.empty(count, np.int64), np.flatnonzero(gain == most[node])
    chosen[node[winners]] = winners
    return chosen
