"""What follows where Newton's method fails, from the cheapest remedy to the dearest.

Newton's again from a neighbour's solution and from other starts; Levenberg and Marquardt's; continuation from a
neighbour; and Ipopt or SciPy on one node at a time. Each node that is solved becomes a neighbour of the others.
"""

import numpy as np

from gridsolve.arrays import Booleans, Floats, Integers
from gridsolve.worker.equilibrium import marquardt
from gridsolve.worker.equilibrium.nodes import Nodes
from gridsolve.worker.rescue import NodeProblem, minimise

_MOST_WAVES, _CONTINUATION_STEPS = 6, 12
_MOST_PAIRS = 2**20
_OFF_A_POLE = 1e-3
SOLVED = 1e-9
"""A gap that counts as a solution where Newton's method cannot confirm one, as with a singular Jacobian."""


class Rescue:
    """`u` has a solution at the nodes that are `solved`. At the others it has the best point, with its `gaps`."""

    def __init__(self, batch: Nodes, u: Floats, solved: Booleans) -> None:
        self.batch, self.u, self.solved = batch, batch.clipped(u, batch.all), solved.copy()
        self.gaps = np.where(solved, 0.0, np.inf)

    @property
    def left(self) -> Integers:
        return np.flatnonzero(~self.solved)

    def together(self) -> None:
        """All the remedies that work on whole batches."""
        batch, uses_newton = self.batch, self.batch.problem.options.solver == "newton"
        starts = [batch.inside(self.u, batch.all, _OFF_A_POLE), *batch.other_starts()]
        for start in starts:
            left = self.left
            unsound = left[~np.isfinite(batch.residuals(self.u[:, left], left)).all(axis=0)]
            if not unsound.size:
                break
            sound = unsound[np.isfinite(batch.residuals(start[:, unsound], unsound)).all(axis=0)]
            self.u[:, sound] = start[:, sound]
        if not uses_newton:
            return
        self._from_neighbours()
        if self._from(self.left, *(start[:, self.left] for start in starts)):
            self._from_neighbours()
        if (left := self.left).size:
            self.u[:, left], self.gaps[left] = marquardt.minimise(batch, self.u[:, left], left)
            if self._confirm(left):
                self._from_neighbours()
        if self._by_continuation():
            self._from_neighbours()

    def one_by_one(self) -> None:
        """It stops at the first node that stays unsolved."""
        batch, options = self.batch, self.batch.problem.options
        solver = "ipopt" if options.solver == "ipopt" else options.rescue
        for node in self.left[:, None]:
            if not np.isfinite(batch.residuals(self.u[:, node], node)).all():
                return
            self.u[:, node], self.gaps[node] = _minimised(batch, node, self.u[:, node], solver)
            if not self._confirm(node):
                return

    def _from(self, nodes: Integers, *starts: Floats) -> bool:
        """Whether Newton's method solves any of these nodes."""
        if not nodes.size:
            return False
        u, solved = self.batch.from_any(starts, nodes)
        self.u[:, nodes[solved]], self.solved[nodes[solved]] = u[:, solved], True
        return bool(solved.any())

    def _confirm(self, nodes: Integers) -> bool:
        """A last Newton step gives the accuracy of the other nodes, unless the Jacobian is singular."""
        self._from(nodes, self.u[:, nodes])
        near = nodes[~self.solved[nodes] & (self.gaps[nodes] <= SOLVED)]
        self.solved[near] = self.batch.has_outputs(self.u[:, near], near)
        return bool(self.solved[nodes].any())

    def _nearest(self, nodes: Integers) -> Integers:
        """The nearest solved node to each, in its own discrete state if that has any."""
        conditions, solved = self.batch.conditions, np.flatnonzero(self.solved)
        space, solved = conditions.problem.spaces[0], solved[:: 1 + len(solved) * len(nodes) // _MOST_PAIRS]
        distances = np.abs(conditions.states[nodes, None] - conditions.states[solved]) * (1.0 + space.dimensions)
        for shares in conditions.x / (space.upper - space.lower)[:, None]:
            distances += np.abs(shares[nodes, None] - shares[solved])
        return solved[distances.argmin(axis=1)]

    def _from_neighbours(self) -> None:
        """A control with two bounds keeps its place between them."""
        lower, upper = self.batch.lower, self.batch.upper
        for _ in range(_MOST_WAVES if self.solved.any() else 0):
            if not (left := self.left).size:
                return
            near = self._nearest(left)
            share = (self.u[:, near] - lower[:, near]) / (upper - lower)[:, near]
            placed = lower[:, left] + share * (upper - lower)[:, left]
            if not self._from(left, np.where(np.isfinite(placed), placed, self.u[:, near])):
                return

    def _by_continuation(self) -> bool:
        """Follows a neighbour's solution along the line from its point to the node's."""
        batch, conditions, left = self.batch, self.batch.conditions, self.left
        if not (left.size and self.solved.any() and len(conditions.x)):
            return False
        near = self._nearest(left)
        u, origin = self.u[:, near], conditions.x[:, near]
        for share in np.arange(1, _CONTINUATION_STEPS) / _CONTINUATION_STEPS:
            between = conditions.at(origin + share * (conditions.x[:, left] - origin), conditions.states[left])
            u, solved = Nodes(between, batch.scale, batch.tolerance).newton(u, between.nodes)
            if not solved.any():
                return False
            u, origin, left = u[:, solved], origin[:, solved], left[solved]
        return self._from(left, u)


def _minimised(batch: Nodes, node: Integers, start: Floats, solver: str) -> tuple[Floats, float]:
    """Minimises a·(u - lower) + b·(upper - u) subject to F(u) = a - b and a, b >= 0, whose solutions make it 0.

    Returns the last point, or `start` if that was no worse, and how far it is from a solution relative to the scale.
    """
    n, identity = len(start), np.eye(len(start))
    floor, ceiling = batch.floor[:, node[0]], batch.ceiling[:, node[0]]
    below, above = np.isfinite(floor), np.isfinite(ceiling)
    signs = np.hstack([identity[:, below], -identity[:, above]])
    ends = np.concatenate([floor[below], -ceiling[above]])
    units = batch.units(batch.linearised(start, node)[1])

    def derivatives(point: Floats, multipliers: Floats) -> dict[str, Floats]:
        u, slacks = point[:n], point[n:]
        residuals, jacobians = batch.linearised(u[:, None], node)
        room = u @ signs - ends
        return {
            "f": np.array([slacks @ room]),
            "gradient": np.concatenate([signs @ slacks, room]),
            "constraints": (residuals / units)[:, 0] - signs @ slacks,
            "jacobian": np.hstack([jacobians[0] / units, -signs]).ravel(),
        }

    def gap(u: Floats) -> float:
        return float(np.abs(batch.gaps(u, node, batch.residuals(u, node) / units)).max())

    zeros = np.zeros(len(ends))
    lower, upper = np.append(batch.lower[:, node], zeros), np.append(batch.upper[:, node], zeros + np.inf)
    found = minimise(NodeProblem(derivatives, lower, upper, n, 0, False), np.append(start, zeros), solver)[0][:n, None]
    best = found if gap(found) < gap(start) else start
    return best, float(batch.largest_gaps(best, node)[0])
