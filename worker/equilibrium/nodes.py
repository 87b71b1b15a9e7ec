"""A batch of nodes as the solvers see it: their equations and bounds, kept clear of what goes wrong on a bound."""

from collections.abc import Iterator, Sequence
from copy import copy

import numpy as np

from gridsolve.arrays import Booleans, Floats, Integers
from gridsolve.worker.equilibrium import newton
from gridsolve.worker.equilibrium.conditions import Conditions

_DIFFERENCE, _NEAR = 1e-7, 1e-4
"""A difference's step, as a share of the distance to a bound, and the least that this counts as, over the scale."""

DEPTHS = (0.5, 0.1, 0.9, 0.001, 0.999)


class Nodes:
    """`lower` and `upper` are the model's bounds. Those that may bind are `floor` and `ceiling`.

    They differ where a multiplier already enforces a bound. The bounded control's own equation must then hold there
    too, since nothing else would settle the multiplier.
    """

    def __init__(self, conditions: Conditions, scale: Floats, tolerance: float) -> None:
        self.conditions, self.problem, self.all = conditions, conditions.problem, conditions.nodes
        self.scale, self.tolerance = scale, tolerance
        self._signs: Floats | None = None
        self.floor, self.ceiling = self.lower, self.upper = conditions.bounds()
        self._is_enforced = bool(self.problem.enforced.any())
        if self._is_enforced:
            below, above = conditions.device.put(self.problem.enforced[:, :, None])
            self.floor, self.ceiling = np.where(below, -np.inf, self.lower), np.where(above, np.inf, self.upper)

    def with_opposite_sign(self, equation: int) -> "Nodes":
        other = copy(self)
        other._signs = np.where(np.arange(len(self.scale)) == equation, -1.0, 1.0)[:, None]
        return other

    def clipped(self, u: Floats, nodes: Integers) -> Floats:
        return np.clip(u, self.lower[:, nodes], self.upper[:, nodes])

    def inside(self, u: Floats, nodes: Integers, share: float) -> Floats:
        """At least this share of the scale, or of the range if that is less, away from each bound."""
        lower, upper = self.lower[:, nodes], self.upper[:, nodes]
        margin = share * np.minimum(self.scale[:, None], upper - lower)
        return np.clip(u, lower + margin, upper - margin)

    def residuals(self, u: Floats, nodes: Integers) -> Floats:
        residuals = self.conditions.residuals(self.clipped(u, nodes) if self._is_enforced else u, nodes)
        return residuals if self._signs is None else self._signs * residuals

    def linearised(self, u: Floats, nodes: Integers) -> tuple[Floats, Floats]:
        residuals, jacobians = self.conditions.linearised(self.clipped(u, nodes) if self._is_enforced else u, nodes)
        sound = np.isfinite(residuals.sum(axis=0))
        if (steep := np.flatnonzero(sound & ~np.isfinite(jacobians.sum(axis=(1, 2))))).size:
            jacobians[steep] = self._differences(self.clipped(u[:, steep], nodes[steep]), nodes[steep])
        return (residuals, jacobians) if self._signs is None else (self._signs * residuals, self._signs * jacobians)

    def _differences(self, u: Floats, nodes: Integers) -> Floats:
        """The Jacobians from steps away from the nearer bound, where a slope is infinite, as that of a root is at 0."""
        below, above, scale = u - self.lower[:, nodes], self.upper[:, nodes] - u, self.scale[:, None]
        steps = _DIFFERENCE * np.where(below <= above, 1, -1) * np.clip(np.minimum(below, above), _NEAR * scale, scale)
        here, columns = self.conditions.residuals(u, nodes), []
        for k, step in enumerate(steps):
            moved = u.copy()
            moved[k] += step
            columns.append(((self.conditions.residuals(moved, nodes) - here) / step).T)
        return np.stack(columns, axis=2)

    def newton(self, start: Floats, nodes: Integers, cheaper: Conditions | None = None) -> tuple[Floats, Booleans]:
        """The last point of each of these nodes, and whether it is a solution."""
        ends = self.floor[:, nodes], self.ceiling[:, nodes]
        u, solved = newton.solve(self, nodes, self.clipped(start, nodes), *ends, self.scale, self.tolerance, cheaper)
        return self.clipped(u, nodes) if self._is_enforced else u, solved

    def from_any(self, starts: Sequence[Floats], nodes: Integers) -> tuple[Floats, Booleans]:
        """For each of these nodes, Newton's solution from the first start that gives one. All run in one batch."""
        repeated = np.tile(nodes, len(starts))
        u, solved = self.newton(np.hstack(starts), repeated)
        solved[solved] = self.has_outputs(u[:, solved], repeated[solved])
        chosen = solved.reshape(len(starts), -1).argmax(axis=0) * len(nodes) + np.arange(len(nodes))
        return u[:, chosen], solved[chosen]

    def has_outputs(self, u: Floats, nodes: Integers) -> Booleans:
        """A root at which an output is not finite is no solution, and there may be another."""
        if not nodes.size or self.problem.policy.size == len(u):
            return np.ones(len(nodes), bool)
        own = self.conditions.at(self.conditions.x[:, nodes], self.conditions.states[nodes])
        return np.isfinite(own.after(u, "outputs").sum(axis=0))

    def other_starts(self) -> Iterator[Floats]:
        """The model's guess, then points at several depths within the bounds."""
        conditions, problem = self.conditions, self.problem
        guess = problem.evaluate("guess", **problem.at(conditions.t, conditions.x, conditions.states))[
            : len(self.scale)
        ]
        yield guess
        for depth in DEPTHS:
            yield at_depth(depth, self.lower, self.upper, self.scale, guess)

    def units(self, jacobians: Floats) -> Floats:
        """How much each residual moves when the controls move by their scale, as (equations, nodes)."""
        units = (np.abs(jacobians) @ self.scale).T
        return np.where(np.isfinite(units) & (units > 0), units, 1.0)

    def gaps(self, u: Floats, nodes: Integers, residuals: Floats) -> Floats:
        """What is left of each condition, given its residual in `units`."""
        scale = self.scale[:, None]
        return np.clip(residuals, (u - self.ceiling[:, nodes]) / scale, (u - self.floor[:, nodes]) / scale)

    def largest_gaps(self, u: Floats, nodes: Integers) -> Floats:
        """For each node. Beside a pole the slopes are so steep that any residual looks small, so they are not used."""
        residuals, jacobians = self.linearised(u, nodes)
        units = np.minimum(self.units(jacobians), self.units(self.linearised(self.inside(u, nodes, 0.1), nodes)[1]))
        gaps = np.abs(self.gaps(u, nodes, residuals / units)).max(axis=0)
        return np.where(np.isfinite(residuals).all(axis=0), gaps, np.inf)


def at_depth(share: Floats | float, lower: Floats, upper: Floats, scale: Floats, guess: Floats) -> Floats:
    """This share of the way up each control's range. With one bound or none, 0.5 is one `scale` off it, or `guess`."""
    odds = scale[:, None] * share / (1 - share)
    one_sided = np.where(lower > -np.inf, lower + odds, np.where(upper < np.inf, upper - odds, guess * 2 * share))
    return np.where(upper - lower < np.inf, lower + share * (upper - lower), one_sided)
