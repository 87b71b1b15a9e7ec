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
from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from gridsolve.modelling.layout import Layout, Variables
from gridsolve.symbolic.derivatives import gradient, hessian, jacobian
from gridsolve.symbolic.expression import Expr, known
from gridsolve.symbolic.traced import symbols, vector, where
from gridsolve.worker.bellman.factorisation import NewtonSystem

_SHORTER = 0.35
"""What is left of a step that was rejected."""


class Problem(NamedTuple):
    """`evaluate` maps the variables x to f, h and c, with the bounds left out of c."""

    evaluate: Callable[[Any], tuple[Any, Any, Any]]
    lower: Any
    upper: Any
    equalities: int
    inequalities: int
    units: list[float]
    """The size that each variable counts as having near 0, unless its bounds are closer than that."""


def newton_pass(problem: Problem, secant: bool) -> dict[str, Any]:
    """The outputs of a repeating kernel, whose state begins with x.

    Its inputs are "first", the starting x, and "push": how far that is moved inside its bounds, as a share of its
    size, which also sets the first barrier. Its results are "solved", "x", "f" and the count of "passes".
    """
    return _Pass(problem, secant).outputs()


def _larger(*values: Any) -> Any:
    return reduce(lambda a, b: where(a < b, b, a), values)


def _smaller(*values: Any) -> Any:
    return reduce(lambda a, b: where(b < a, b, a), values)


def _dot(a: Any, b: Any) -> Any:
    return sum((p * q for p, q in zip(a, b, strict=True)), 0.0)


def _times(matrix: Any, x: Any) -> Any:
    return vector([_dot(row, x) for row in matrix])


def _held(pinned: Any, value: Any, x: Any) -> Any:
    """`value` where pinned, and else x. Always an expression, since derivatives are taken with respect to it."""
    held = where(pinned, value, x)
    return held if isinstance(held, Expr) else known(held, (), ())


def _finite(bound: Any) -> bool:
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
        scalars = ("mu", "merit", "slope", "floor", "passes", *["claimed_f"] * secant)
        self.layout = Layout((*sizes.items(), *((name, None) for name in scalars)))
        self.state = Variables(self.layout.split(symbols("state", self.layout.size)))
        self.first = self.state.passes == 0
        (self.push,) = symbols("push", 1)
        self._evaluate()

    def _set_bounds(self) -> None:
        """Bounds that meet are moved a hair apart, so that there is an inside. The model still sees their value."""
        self.lower, self.upper, self.units, self.bounds, self.pinned = [], [], [], [], []
        for i, (low, high) in enumerate(zip(self.problem.lower, self.problem.upper, strict=True)):
            unit, pinned = self.problem.units[i], 0.0
            if _finite(low) and _finite(high):
                low, high = _larger(low, -1e100), _smaller(high, 1e100)
                hair = 1e-11 * (1 + _smaller(abs(low), abs(high)))
                pinned = high - low < hair
                low, high = where(pinned, low - hair, low), where(pinned, high + hair, high)
                unit = _smaller(high - low, unit)
            elif _finite(low) or _finite(high):
                low, high = (_larger(low, -1e100), high) if _finite(low) else (low, _smaller(high, 1e100))
            self.lower.append(low)
            self.upper.append(high)
            self.units.append(unit)
            self.pinned.append(pinned)
            self.bounds += [(i, sign, end) for sign, end in ((1.0, low), (-1.0, high)) if _finite(end)]

    def _evaluate(self) -> None:
        """The functions at the trial point. The first pass also chooses slacks and multipliers."""
        state, n = self.state, self.n
        x = self.x = state.x
        self.f, self.h, c = self.problem.evaluate(vector(list(map(_held, self.pinned, self.problem.lower, x))))
        self.g, self.J, general = gradient(self.f, x), jacobian(self.h, x), jacobian(c, x)
        self.scale = vector([_larger(abs(value), unit) for value, unit in zip(x, self.units, strict=True)])
        pull = _dot(abs(self.g), self.scale)
        own = abs(self.f) + pull
        self.floor = where(self.first, where(own > 0, 1e-4 * _smaller(own, 1.0), 1e-4), state.floor)
        self.size = own + self.floor  # all tolerances are shares of this, so the objective's units do not matter
        self.pull = (pull + 1e-3 * self.size) / n
        self.reach = _times(abs(np.vstack([self.J, general])), self.scale)

        least = self.push * self.reach[len(self.h) :] + 1e-12
        slack = np.where(self.first, [_larger(abs(value), low) for value, low in zip(c, least, strict=True)], state.w)
        gaps = [_larger(sign * (x[i] - end), 1e-17 * abs(x[i]) + 1e-200) for i, sign, end in self.bounds]
        self.w, self.r = vector([slack, gaps]), vector([c - slack, [0.0] * len(gaps)])
        self.A = np.vstack([general, *(sign * np.eye(n)[i] for i, sign, _ in self.bounds)])
        self.inverse_w = 1 / self.w
        self.z = np.where(self.first, self.push * self.pull * self.inverse_w, state.z)
        self.y = np.where(self.first, [-_dot(row, self.g) / (_dot(row, row) + 1e-300) for row in self.J], state.y)
        self.multipliers = vector([self.y, -self.z[: len(c)]])
        self.constraints, self.rows = vector([self.h, c]), np.vstack([self.J, general])
        self.violations = abs(vector([self.h, self.r[: len(c)]]))

    def _exact_curvature(self) -> Any:
        held = [known(multiplier, (), ()) for multiplier in self.multipliers]
        return hessian(gradient(self.f + _dot(held, self.constraints), self.x), self.x)

    def _first_curvature(self) -> Any:
        return np.diag(self.pull / self.scale**2)

    def _secant_curvature(self, sound: Any) -> Any:
        """Updated at every sound trial, accepted or not, with Powell's damping to stay positive definite."""
        state, n = self.state, self.n
        old = np.empty((n, n), object)
        old[np.tril_indices(n)] = old.T[np.tril_indices(n)] = state.matrix
        step = self.x - state.base_x
        change = self.g + _times(self.rows.T, state.base_y) - state.base_gradient
        image = _times(old, step)
        believed, seen = _dot(step, image), _dot(step, change)
        share = where(seen < 0.2 * believed, 0.8 * believed / (believed - seen), 1.0)
        change = share * change + (1 - share) * image
        gained, lost = change / _dot(step, change), image / believed
        new = old + (np.outer(gained, change) - np.outer(lost, image))
        matrix = np.where(self.first, self._first_curvature(), np.where(sound & (believed > 0), new, old))
        return np.where(np.tri(n, dtype=bool), matrix, matrix.T)

    def _direction(self, system: NewtonSystem, aim: Any, equalities: Any, slacks: Any) -> tuple[Any, Any, Any]:
        """The change in x and w, and the new y, for a right side of the Newton system."""
        solution = system.solve(vector([aim, equalities]))
        return solution[: self.n], _times(self.A, solution[: self.n]) + slacks, solution[self.n :]

    def _accepts(self) -> Any:
        state = self.state
        ratios = state.base_w * self.inverse_w
        barrier = sum(np.log(np.prod(ratios[at : at + 12])) for at in range(0, len(ratios), 12))
        merit = self.f + state.mu * barrier + _dot(state.penalty, self.violations)
        # A short Newton step is trusted: near the end, curved constraints can make the merit rise a little.
        slack = 1e-14 * self.size + (0.0 if self.secant else where(-state.slope < 1e-7 * self.size, -state.slope, 0.0))
        return self.first | (merit <= state.merit + 1e-4 * state.slope + slack)

    def outputs(self) -> dict[str, Any]:
        state, w, z, size, inverse_w = self.state, self.w, self.z, self.size, self.inverse_w
        sound = size + sum(self.violations) + sum(self.reach) < math.inf
        curvature = self._secant_curvature(sound) if self.secant else self._exact_curvature()
        stiffness = z * inverse_w
        matrix = curvature + sum((np.outer(s * row, row) for s, row in zip(stiffness, self.A, strict=True)), 0.0)
        system = NewtonSystem(matrix, self.J, list(1e-12 * size / self.scale**2))

        # The step is affine in the barrier μ: the plain Newton step, plus μ times a step toward the centre.
        dx, dw, y = self._direction(system, -self.g - _times(self.A.T, stiffness * self.r), -self.h, self.r)
        centre = self._direction(system, _times(self.A.T, inverse_w), 0 * self.h, 0.0)
        gap, z_plain = _dot(w, z), -stiffness * dw
        decrement = abs(_dot(self.g, dx)) + _dot(abs(y), abs(self.h))
        room = [_smaller(s, high - low) for s, low, high in zip(self.scale, self.lower, self.upper, strict=True)]
        wrong_sign = _dot([_larger(-value, 0.0) for value in z_plain], _times(abs(self.A), room))
        tolerance = 1e-11 if self.secant else 1e-12
        converged = (decrement + gap <= tolerance * size) & (wrong_sign <= 1e-6 * size)
        for violation, reach in zip(self.violations, self.reach, strict=True):
            converged = converged & (violation <= 1e-8 * reach + 1e-14)
        pressure = _dot(abs(_times(curvature, dx)), self.scale)  # what is left of the Lagrangian's gradient
        # The last step is taken unseen. From a secant matrix that has started afresh, only a very short one is.
        earlier = where(self.first, math.inf, state.claimed_f) if self.secant else math.inf
        final = np.where(earlier < math.inf, np.where(abs(dx) < 1e-7 * self.scale, dx, 0.0), dx)
        last = vector([self._settled(i, self.x[i] + final[i]) for i in range(self.n)])
        value = self.f + _dot(self.g, dx)

        # What the plain step would leave of the gap says how far the barrier can fall (Mehrotra, 1992).
        left = _smaller(_dot(abs(dw), abs(z_plain - z)) / (gap + 1e-300), 0.5)
        mu = _larger(left * left * gap, 0.02 * tolerance * size) / max(len(w), 1)
        dx, dw, y = (plain + mu * toward for plain, toward in zip((dx, dw, y), centre, strict=True))
        to_boundary = _larger(0.0, *(-dw * inverse_w)) / (1 - _smaller(0.01, 0.5 * left * left + 1e-8))
        length = 1 / _larger(
            1.0, to_boundary, *(0.2 * abs(d) / _larger(abs(x), 1.0) for d, x in zip(dx, self.x, strict=True))
        )
        new_w = w + length * dw
        new_z = vector(list(map(_larger, mu * inverse_w - stiffness * dw, 0.1 * mu / new_w)))
        general = len(state.w)
        penalty = 1.2 * abs(vector([y, new_z[:general]]))
        slope = _dot(self.g, dx) - mu * _dot(dw, inverse_w) - _dot(penalty, self.violations)

        accepted = self._accepts() & sound & (abs(slope) < math.inf)
        forward = {
            **{"x": self.x + length * dx, "w": new_w[:general], "y": y, "z": new_z, "base_x": self.x, "base_w": w},
            **{"penalty": penalty, "mu": mu, "merit": self.f + _dot(penalty, self.violations)},
            **{"slope": _smaller(length * slope, 0.0)},
        }
        if self.secant:
            forward |= {"base_gradient": self.g + _times(self.rows.T, self.multipliers), "base_y": self.multipliers}
        back = {
            "x": state.base_x + _SHORTER * (self.x - state.base_x),
            "w": state.base_w[:general] + _SHORTER * (state.w - state.base_w[:general]),
            "slope": _SHORTER * state.slope,
        }
        following = {name: np.where(accepted, new, back.get(name, state[name])) for name, new in forward.items()}
        following |= {"floor": self.floor, "passes": state.passes + 1}
        stopped = accepted & converged
        if self.secant:
            # A short step with a large gradient means a kink, or a matrix that is far too stiff. To tell which, the
            # matrix starts afresh, until that brings no gain.
            doubted = stopped & (pressure > 1e-5 * size) & (earlier - self.f > 10 * tolerance * size)
            following["matrix"] = np.where(doubted, self._first_curvature(), curvature)[np.tril_indices(self.n)]
            following["claimed_f"] = where(doubted, self.f, earlier)
            stopped = stopped & ~doubted
        hopeless = (self.first & ~accepted) | (state.passes >= (400 + 100 * self.n if self.secant else 80))
        return {
            "start": [self._pushed_inside(), [0.0] * (self.layout.size - self.n)],
            "next": [following[name] for name in self.layout.names],
            "done": stopped | hopeless,
            "solved": stopped if self.secant else stopped & system.convex,
            "x": np.where(stopped, last, self.x),
            "f": where(sound, value, self.f),
            "passes": state.passes + 1,
        }

    def _pushed_inside(self) -> list[Any]:
        pushed = []
        for x, low, high, unit in zip(symbols("first", self.n), self.lower, self.upper, self.units, strict=True):
            margin = _smaller(self.push * _larger(abs(x), unit), 0.25 * (high - low))
            x = _larger(x, low + margin) if _finite(low) else x
            pushed.append(_smaller(x, high - margin) if _finite(high) else x)
        return pushed

    def _settled(self, i: int, x: Any) -> Any:
        """Within the true bounds, and exactly on one that it touches."""
        low, high, touch = self.problem.lower[i], self.problem.upper[i], 1e-13 * self.scale[i]
        x = where(x < low + touch, low, x) if _finite(low) else x
        return where(x > high - touch, high, x) if _finite(high) else x
