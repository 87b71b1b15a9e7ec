"""The graphs of a sweep: Newton's method on the first-order condition, the spline's tails, and the terminal value."""

import math
from functools import cache, lru_cache

import numpy as np

from gridsolve.approximation import hermite
from gridsolve.problems.bellman import objective
from gridsolve.problems.formulas import Formulas
from gridsolve.symbolic.derivatives import gradient
from gridsolve.symbolic.expression import Value, apply
from gridsolve.symbolic.graph import Graph
from gridsolve.symbolic.lookups import lookup
from gridsolve.symbolic.traced import symbols, vector, where
from gridsolve.worker.bellman.expectation import Expectation
from gridsolve.worker.kernels.kernel import Kernel

_MOST_PASSES = 80
_LEAP = 10.0
"""Where the objective is not concave, the control moves uphill by this many times its size, or to its bound."""

_SMALL, _ROUNDING = 1e-3, 1e-9


@lru_cache(16)
def maximum_kernel(expectation: Expectation) -> Kernel:
    """Gives the value, its slope by the envelope theorem, the control, and whether the next state may leave the box.

    The value is NaN if the search fails.

    The search starts at the block "first". Where that is NaN it starts at "share" of the way between the bounds or, if
    that is NaN too, at the guess. Each point that it tries narrows a bracket, which is halved if a step would leave it.
    It stops when a step is below "precision", and then takes that step, so the error is about the square of that.
    """
    formulas = expectation.formulas
    (x,), ((lower,), (upper,)) = formulas.symbols["x"], formulas.outputs("controls").values()
    (first,), (share,), (precision,) = (symbols(name, 1) for name in ("first", "share", "precision"))
    u, below, above, defined_at, passes = symbols("state", 5)
    both, control = vector([x, u]), vector(u)
    f = objective(formulas, control, expectation.expression(control, 2, both))
    f_x, f_u = gradient(f, both)
    f_xu, f_uu = gradient(f_u, both)

    is_defined = (f == f) & (f_u == f_u)
    rises = where(is_defined, f_u > 0, u < defined_at)
    below, above = where(rises, u, below), where(rises, above, u)
    step = where(f_uu < 0, -f_u / f_uu, where(rises, _LEAP, -_LEAP) * (1 + abs(u)))
    middle = (np.maximum(below, lower) + np.minimum(above, upper)) / 2
    following = where(is_defined & (below < u + step) & (u + step < above), np.clip(u + step, lower, upper), middle)

    size = np.maximum(abs(u), _SMALL * np.minimum(upper - lower, 1 + abs(x)))
    slope_is_settled = abs(f_xu * step) <= precision * abs(f_x) + _ROUNDING * abs(f_xu) * size
    is_inside = (abs(step) <= precision * size) & slope_is_settled & (lower <= u + step) & (u + step <= upper)
    on_bound = is_defined & where(rises, u >= upper, u <= lower)
    bound_slope = where(rises, gradient(upper, [x])[0], gradient(lower, [x])[0])
    slope = where(on_bound, f_x + apply("gate", bound_slope, f_u), f_x + f_xu * step)
    step = where(on_bound, 0.0, step)
    is_solved = (on_bound | is_inside) & (lower <= upper)
    return Kernel(
        Graph.of(
            start=[_start(formulas, first, share), -math.inf, math.inf, -math.inf, 0.0],
            next=[following, below, above, where(is_defined, u, defined_at), passes + 1],
            done=is_solved | (passes >= _MOST_PASSES),
            maximum=[where(is_solved, f + apply("gate", step, f_u) / 2, math.nan), slope, u + step],
            leaves=expectation.chance_of_leaving(control),
        )
    )


def _start(formulas: Formulas, first: Value, share: Value) -> Value:
    ((lower,), (upper,)), (guess,) = formulas.outputs("controls").values(), formulas.expression("guess")
    stray = guess + (4 * share - 2) * (1 + abs(guess))
    spread = where(upper - lower < math.inf, lower + share * (upper - lower), stray)
    return np.clip(where(first == first, first, where(share == share, spread, guess)), lower, upper)


@cache
def tail_kernel() -> Kernel:
    """A tail's value and slope, from the table "spline" and the places in it of the three knots of `tail_spans`."""
    places, (distance, logs, *steps) = symbols("places", 3), symbols("shape", 4)
    slopes = [lookup("spline", place, 1) for place in places]
    return Kernel(Graph.of(tail=hermite.power_law(lookup("spline", places[0]), slopes, distance, steps, logs)))


@lru_cache(16)
def terminal_kernel(formulas: Formulas) -> Kernel:
    (value,) = formulas.expression("terminal")
    return Kernel(Graph.of(terminal=[value, gradient(value, formulas.symbols["x"])]))
