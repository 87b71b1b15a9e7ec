"""The safeguarded Newton method: one pass of a primal-dual interior-point iteration, written as expressions.

    minimise f(x)   with   h(x) = 0,   c(x) = w >= 0,        L = f + y·h - z·c

The bounds are among the c, and hold strictly at every trial, so a model's logarithms stay defined. Each pass
evaluates one trial point. If that lowers the merit f - μ Σ log w + penalties, it takes a Newton step on the
optimality conditions from there; otherwise it shortens the last step. No pass branches, so a kernel runs many
nodes in step. See Nocedal and Wright (2006), chapter 19.

With `secant`, a damped BFGS matrix stands in for the Hessian. It learns the curvature across a kink, where
Newton's method stalls, and it needs no second derivatives.
"""

import math
from collections.abc import Callable, Iterable
from functools import reduce
from typing import NamedTuple

import numpy as np

from gridsolve.modelling.layout import Layout, Variables
from gridsolve.symbolic.derivatives import gradient, hessian, jacobian
from gridsolve.symbolic.expression import Expr, Value, known
from gridsolve.symbolic.traced import Operand, Traced, Values, symbols, vector, where
from gridsolve.worker.bellman.factorisation import TINY, NewtonSystem

# A tolerance on f is a share of its magnitude, |f| + Σ |∂f/∂x| scale, where a variable's scale is max(|x|, 1),
# with the distance between its bounds in place of 1 if that is less.
# A constraint's magnitude is Σ |∂c/∂x| scale. So no test depends on the model's units.
_OPTIMALITY, _SECANT_OPTIMALITY = 1e-12, 1e-11  # on the Newton decrement plus the duality gap
_DUAL_SIGN = 1e-6  # on the gain from leaving constraints whose multipliers would turn negative
_DUAL_INFEASIBILITY = 1e-5  # on the Lagrangian's gradient, above which a secant matrix is restarted
_RESTART_GAIN = 10  # in optimality tolerances: a restart that gains less is the last
_FEASIBILITY = 1e-8  # on each constraint
_ROUNDING = 1e-14
_LEAST_MAGNITUDE = 1e-4  # of f, as a share of that at the start, or of 1 if that is less
_LEAST_PIVOT = 1e-12

_BACKTRACK = 0.35  # what is left of a step that was rejected
_ARMIJO = 1e-4  # the share of the predicted fall in the merit that a step must achieve
_SHORT_STEP = 1e-7  # a step whose predicted fall, or change in x, is below this share is taken on trust
_LONGEST_STEP = 5  # times max(|x|, 1)
_PENALTY_MARGIN = 1.2  # a violation's penalty, over its multiplier
_POWELL = 0.2  # the least share of the predicted curvature along a step that an update may leave
_LOGS_AT_ONCE = 12  # ratios multiplied before one logarithm is taken, few enough not to overflow
_MOST_PASSES, _MOST_SECANT_PASSES, _SECANT_PASSES_PER_VARIABLE = 80, 400, 100

_LEAST_GRADIENT = 1e-3  # as a share of the magnitude of f, so that the first barrier is not 0 where f is flat
_LEAST_SLACK = 1e-12  # of an inequality at the start
_MOST_CENTRING = 0.5  # the barrier falls at least to the square of this share of the duality gap
_LEAST_BARRIER = 0.02  # as a share of the optimality tolerance
_LEAST_MULTIPLIER = 0.1  # as a share of μ / w, its value on the central path
_MOST_MARGIN, _LEAST_MARGIN = 0.01, 1e-8  # the share of each slack that a step must leave

_FAR = 1e100  # in place of a bound that turns out to be infinite at a node
_BOUND_RELAXATION = 1e-11  # bounds closer than this share of their size fix the variable
_ON_BOUND = 1e-13  # a result within this share of its scale from a bound is put on it
_LEAST_DISTANCE, _LEAST_DISTANCE_AT_ZERO = 1e-17, 1e-200  # from a bound, as a share of |x| and absolutely


class Problem(NamedTuple):
    """`evaluate` maps the variables x to f, h and c, with the bounds left out of c."""

    evaluate: Callable[[Traced], tuple[Value, Traced, Traced]]
    lower: np.ndarray
    upper: np.ndarray
    equalities: int
    inequalities: int


def newton_pass(problem: Problem, secant: bool) -> dict[str, Values]:
    """The outputs of a repeating kernel, whose state begins with x.

    Its inputs are "first", the starting x, and "push": how far that is moved inside its bounds, as a share of its
    size, which also sets the first barrier. Its results are "solved", "x", "f" and the count of "passes".
    """
    return _Pass(problem, secant).outputs()


def _larger(*values: Value) -> Value:
    return reduce(lambda a, b: where(a < b, b, a), values)


def _smaller(*values: Value) -> Value:
    return reduce(lambda a, b: where(b < a, b, a), values)


def _dot(a: Iterable[Value], b: Iterable[Value]) -> Value:
    return sum((p * q for p, q in zip(a, b, strict=True)), 0.0)


def _times(matrix: np.ndarray, x: Iterable[Value]) -> Traced:
    return vector([_dot(row, x) for row in matrix])


def _unless_fixed(fixed: Value, value: Value, x: Value) -> Expr:
    """`value` where fixed, and else x. Always an expression, since derivatives are taken with respect to it."""
    held = where(fixed, value, x)
    return held if isinstance(held, Expr) else known(held, (), ())


def _finite(bound: Value) -> bool:
    return not (isinstance(bound, float) and math.isinf(bound))


class _Pass:
    def __init__(self, problem: Problem, secant: bool) -> None:
        self.problem, self.secant = problem, secant
        n = self.n = len(problem.lower)
        self._set_bounds()
        m, general = problem.equalities, problem.inequalities
        k = general + len(self.bounds)
        # `base` is the last accepted trial. `merit`, `slope` and `penalty` belong to the step that left it.
        sizes = {"x": n, "w": general, "y": m, "z": k, "base_x": n, "base_w": k, "penalty": m + general}
        sizes |= {"matrix": n * (n + 1) // 2, "base_gradient": n, "base_y": m + general} if secant else {}
        scalars = ("mu", "merit", "slope", "floor", "passes", *["f_at_restart"] * secant)
        self.layout = Layout((*sizes.items(), *((name, None) for name in scalars)))
        self.state = Variables(self.layout.split(symbols("state", self.layout.size)))
        self.first = self.state.passes == 0
        (self.push,) = symbols("push", 1)
        self._evaluate()

    def _set_bounds(self) -> None:
        """Bounds that meet are moved slightly apart, so that there is an inside. The model still sees their value."""
        self.lower, self.upper, self.units, self.bounds, self.fixed = [], [], [], [], []
        for i, (low, high) in enumerate(zip(self.problem.lower, self.problem.upper, strict=True)):
            unit, fixed = 1.0, 0.0
            if _finite(low) and _finite(high):
                low, high = _larger(low, -_FAR), _smaller(high, _FAR)
                relaxation = _BOUND_RELAXATION * (1 + _smaller(abs(low), abs(high)))
                fixed = high - low < relaxation
                low, high = where(fixed, low - relaxation, low), where(fixed, high + relaxation, high)
                unit = _smaller(high - low, unit)
            elif _finite(low) or _finite(high):
                low, high = (_larger(low, -_FAR), high) if _finite(low) else (low, _smaller(high, _FAR))
            self.lower.append(low)
            self.upper.append(high)
            self.units.append(unit)
            self.fixed.append(fixed)
            self.bounds += [(i, sign, end) for sign, end in ((1.0, low), (-1.0, high)) if _finite(end)]

    def _evaluate(self) -> None:
        """The functions at the trial point. The first pass also chooses slacks and multipliers."""
        state, n = self.state, self.n
        x = self.x = state.x
        self.f, self.h, c = self.problem.evaluate(vector(list(map(_unless_fixed, self.fixed, self.problem.lower, x))))
        self.g, self.J, general = gradient(self.f, x), jacobian(self.h, x), jacobian(c, x)
        self.scale = vector([_larger(abs(value), unit) for value, unit in zip(x, self.units, strict=True)])
        gradient_size = _dot(abs(self.g), self.scale)
        own = abs(self.f) + gradient_size
        first_floor = where(own > 0, _LEAST_MAGNITUDE * _smaller(own, 1.0), _LEAST_MAGNITUDE)
        self.floor = where(self.first, first_floor, state.floor)
        self.size = own + self.floor  # the magnitude of f
        self.gradient_size = (gradient_size + _LEAST_GRADIENT * self.size) / n
        self.constraint_size = _times(abs(np.vstack([self.J, general])), self.scale)

        least = self.push * self.constraint_size[len(self.h) :] + _LEAST_SLACK
        slack = np.where(self.first, [_larger(abs(value), low) for value, low in zip(c, least, strict=True)], state.w)
        gaps = [
            _larger(sign * (x[i] - end), _LEAST_DISTANCE * abs(x[i]) + _LEAST_DISTANCE_AT_ZERO)
            for i, sign, end in self.bounds
        ]
        self.w, self.r = vector([slack, gaps]), vector([c - slack, [0.0] * len(gaps)])
        self.A = np.vstack([general, *(sign * np.eye(n)[i] for i, sign, _ in self.bounds)])
        self.inverse_w = 1 / self.w
        self.z = np.where(self.first, self.push * self.gradient_size * self.inverse_w, state.z)
        self.y = np.where(self.first, [-_dot(row, self.g) / (_dot(row, row) + TINY) for row in self.J], state.y)
        self.multipliers = vector([self.y, -self.z[: len(c)]])
        self.constraints, self.rows = vector([self.h, c]), np.vstack([self.J, general])
        self.violations = abs(vector([self.h, self.r[: len(c)]]))

    def _exact_curvature(self) -> np.ndarray:
        held = [known(multiplier, (), ()) for multiplier in self.multipliers]
        return hessian(gradient(self.f + _dot(held, self.constraints), self.x), self.x)

    def _first_curvature(self) -> np.ndarray:
        return np.diag(self.gradient_size / self.scale**2)

    def _secant_curvature(self, finite: bool) -> np.ndarray:
        """Updated at every finite trial, accepted or not, with Powell's damping to stay positive definite."""
        state, n = self.state, self.n
        old = np.empty((n, n), object)
        old[np.tril_indices(n)] = old.T[np.tril_indices(n)] = state.matrix
        step = self.x - state.base_x
        change = self.g + _times(self.rows.T, state.base_y) - state.base_gradient
        image = _times(old, step)
        predicted, observed = _dot(step, image), _dot(step, change)
        share = where(observed < _POWELL * predicted, (1 - _POWELL) * predicted / (predicted - observed), 1.0)
        change = share * change + (1 - share) * image
        gained, lost = change / _dot(step, change), image / predicted
        new = old + (np.outer(gained, change) - np.outer(lost, image))
        matrix = np.where(self.first, self._first_curvature(), np.where(finite & (predicted > 0), new, old))
        return np.where(np.tri(n, dtype=bool), matrix, matrix.T)

    def _direction(
        self, system: NewtonSystem, gradients: Values, equalities: Values, slacks: Traced | float
    ) -> tuple[np.ndarray, ...]:
        """The change in x and w, and the new y, for a right side of the Newton system."""
        solution = system.solve(vector([gradients, equalities]))
        return solution[: self.n], _times(self.A, solution[: self.n]) + slacks, solution[self.n :]

    def _accepts(self) -> bool:
        """Armijo's test of the trial point, on the merit function."""
        state = self.state
        ratios = state.base_w * self.inverse_w
        barrier = sum(np.log(np.prod(ratios[at : at + _LOGS_AT_ONCE])) for at in range(0, len(ratios), _LOGS_AT_ONCE))
        merit = self.f + state.mu * barrier + _dot(state.penalty, self.violations)
        # A short Newton step is trusted: near the end, curved constraints can make the merit rise a little.
        slack = _ROUNDING * self.size
        if not self.secant:
            slack = slack + where(-state.slope < _SHORT_STEP * self.size, -state.slope, 0.0)
        return self.first | (merit <= state.merit + _ARMIJO * state.slope + slack)

    def outputs(self) -> dict[str, Values]:
        state, w, z, size, inverse_w = self.state, self.w, self.z, self.size, self.inverse_w
        finite = size + sum(self.violations) + sum(self.constraint_size) < math.inf
        curvature = self._secant_curvature(finite) if self.secant else self._exact_curvature()
        z_over_w = z * inverse_w
        matrix = curvature + sum((np.outer(s * row, row) for s, row in zip(z_over_w, self.A, strict=True)), 0.0)
        system = NewtonSystem(matrix, self.J, list(_LEAST_PIVOT * size / self.scale**2))

        # The step is affine in the barrier μ: the plain Newton step, plus μ times a step toward the centre.
        dx, dw, y = self._direction(system, -self.g - _times(self.A.T, z_over_w * self.r), -self.h, self.r)
        centre = self._direction(system, _times(self.A.T, inverse_w), 0 * self.h, 0.0)
        gap, z_plain = _dot(w, z), -z_over_w * dw
        # The decrement is that of the Lagrangian, dxᵀ H dx: the last step mends the equalities to first order, and
        # `value` counts that. A secant matrix may be far from H, so there the two terms may not cancel.
        fall, mending = _dot(self.g, dx), _dot(y, self.h)
        decrement = abs(fall) + _dot(abs(y), abs(self.h)) if self.secant else abs(fall - mending)
        room = [_smaller(s, high - low) for s, low, high in zip(self.scale, self.lower, self.upper, strict=True)]
        wrong_sign = _dot([_larger(-value, 0.0) for value in z_plain], _times(abs(self.A), room))
        tolerance = _SECANT_OPTIMALITY if self.secant else _OPTIMALITY
        converged = (decrement + gap <= tolerance * size) & (wrong_sign <= _DUAL_SIGN * size)
        for violation, constraint_size in zip(self.violations, self.constraint_size, strict=True):
            converged = converged & (violation <= _FEASIBILITY * constraint_size + _ROUNDING)
        dual_infeasibility = _dot(abs(_times(curvature, dx)), self.scale)
        # The last step is taken unseen. From a secant matrix that has started afresh, only a very short one is.
        earlier = where(self.first, math.inf, state.f_at_restart) if self.secant else math.inf
        final = np.where(earlier < math.inf, np.where(abs(dx) < _SHORT_STEP * self.scale, dx, 0.0), dx)
        last = vector([self._projected(i, self.x[i] + final[i]) for i in range(self.n)])
        value = self.f + _dot(self.g, dx)

        # What the plain step would leave of the gap says how far the barrier can fall (Mehrotra, 1992).
        centring = _smaller(_dot(abs(dw), abs(z_plain - z)) / (gap + TINY), _MOST_CENTRING)
        mu = _larger(centring * centring * gap, _LEAST_BARRIER * tolerance * size) / max(len(w), 1)
        dx, dw, y = (plain + mu * toward for plain, toward in zip((dx, dw, y), centre, strict=True))
        shrinkage = _larger(0.0, *(-dw * inverse_w))
        to_boundary = shrinkage / (1 - _smaller(_MOST_MARGIN, 0.5 * centring * centring + _LEAST_MARGIN))
        too_long = (1 / _LONGEST_STEP * abs(d) / _larger(abs(x), 1.0) for d, x in zip(dx, self.x, strict=True))
        length = 1 / _larger(1.0, to_boundary, *too_long)
        new_w = w + length * dw
        new_z = vector(list(map(_larger, mu * inverse_w - z_over_w * dw, _LEAST_MULTIPLIER * mu / new_w)))
        general = len(state.w)
        penalty = _PENALTY_MARGIN * abs(vector([y, new_z[:general]]))
        slope = _dot(self.g, dx) - mu * _dot(dw, inverse_w) - _dot(penalty, self.violations)

        # Whether to stop does not depend on the next step, so the last pass need not compute it.
        acceptable = self._accepts() & finite
        accepted = acceptable & (abs(slope) < math.inf)
        forward: dict[str, Operand] = {"x": self.x + length * dx, "w": new_w[:general], "y": y, "z": new_z}
        forward |= {"base_x": self.x, "base_w": w, "penalty": penalty, "mu": mu}
        forward |= {"merit": self.f + _dot(penalty, self.violations), "slope": _smaller(length * slope, 0.0)}
        if self.secant:
            forward |= {"base_gradient": self.g + _times(self.rows.T, self.multipliers), "base_y": self.multipliers}
        back = {
            "x": np.where(self.first, self.x, state.base_x + _BACKTRACK * (self.x - state.base_x)),
            "w": state.base_w[:general] + _BACKTRACK * (state.w - state.base_w[:general]),
            "slope": _BACKTRACK * state.slope,
        }
        following: dict[str, Operand] = {
            name: np.where(accepted, new, back.get(name, state[name])) for name, new in forward.items()
        }
        most = _MOST_SECANT_PASSES + _SECANT_PASSES_PER_VARIABLE * self.n if self.secant else _MOST_PASSES
        # With no first step there is nothing to shorten, and the next pass gives up.
        following |= {"floor": self.floor, "passes": where(self.first & ~accepted, most, state.passes + 1)}
        stopped = acceptable & converged
        if self.secant:
            # A short step with a large gradient means a kink, or a matrix that is far too stiff. To tell which, the
            # matrix starts afresh, until that brings no gain.
            restart = stopped & (dual_infeasibility > _DUAL_INFEASIBILITY * size)
            restart = restart & (earlier - self.f > _RESTART_GAIN * tolerance * size)
            following["matrix"] = np.where(restart, self._first_curvature(), curvature)[np.tril_indices(self.n)]
            following["f_at_restart"] = where(restart, self.f, earlier)
            stopped = stopped & ~restart
        failed = (self.first & ~acceptable) | (state.passes >= most)
        return {
            "start": [self._pushed_inside(), [0.0] * (self.layout.size - self.n)],
            "next": [following[name] for name in self.layout.names],
            "done": stopped | failed,
            "solved": stopped if self.secant else stopped & system.convex,
            "x": np.where(stopped, last, self.x),
            "f": where(finite, value, self.f),
            "passes": state.passes + 1,
        }

    def _pushed_inside(self) -> list[Value]:
        pushed = []
        for x, low, high, unit in zip(symbols("first", self.n), self.lower, self.upper, self.units, strict=True):
            margin = _smaller(self.push * _larger(abs(x), unit), 0.25 * (high - low))
            x = _larger(x, low + margin) if _finite(low) else x
            pushed.append(_smaller(x, high - margin) if _finite(high) else x)
        return pushed

    def _projected(self, i: int, x: Value) -> Value:
        """Within the true bounds, and exactly on one that it touches."""
        low, high, touch = self.problem.lower[i], self.problem.upper[i], _ON_BOUND * self.scale[i]
        x = where(x < low + touch, low, x) if _finite(low) else x
        return where(x > high - touch, high, x) if _finite(high) else x
