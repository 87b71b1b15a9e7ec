"""The Markov chain that a solution makes on a mesh, and where that chain ends up."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array, csr_array
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import bicgstab, splu

from gridsolve.approximation.banded import BandedLU
from gridsolve.arrays import Booleans, Floats, Integers
from gridsolve.solution.distribution.mesh import Cloud, Mesh
from gridsolve.solution.motion import Outcomes

_DIRECT = 2000
"""Up to this many nodes, a chain in discrete time is solved by elimination too."""

_LONG_STEP, _STEPS = 1e10, 4
"""An implicit step lasts so many typical stays at a node, and there are so many steps."""

_RESIDUAL, _MOST_ITERATIONS = 1e-12, 2000


class Moves(NamedTuple):
    """The ways from one node to another, with their rates or chances. Those between the same nodes add up."""

    origin: Integers
    target: Integers
    rate: Floats

    @staticmethod
    def of(origin: Integers, targets: Integers, rates: Floats) -> "Moves":
        """The targets and rates have a column for each origin. A move that stays put does not matter."""
        real = np.flatnonzero((rates != 0) & (targets != origin))
        return Moves(origin[real % len(origin)], targets.take(real), rates.take(real))

    def among(self, kept: Booleans) -> "Moves":
        """Those between the nodes that are kept, which are numbered afresh."""
        if kept.all():
            return self
        number, inside = np.cumsum(kept) - 1, np.flatnonzero(kept[self.origin] & kept[self.target])
        return Moves(number[self.origin[inside]], number[self.target[inside]], self.rate[inside])

    def outflow(self, diagonal: Floats) -> tuple[Integers, Integers, Floats]:
        """The rows, columns and entries of the matrix that has this diagonal, less what flows into each node."""
        every = np.arange(len(diagonal))
        return np.append(self.target, every), np.append(self.origin, every), np.append(-self.rate, diagonal)


def lottery_moves(mesh: Mesh, outcomes: Outcomes) -> Moves:
    nodes, chances = mesh.lottery(outcomes.x, outcomes.discrete)
    return Moves.of(outcomes.origin, nodes, chances * outcomes.chance)


def diffusion_rates(mesh: Mesh, nodes: Cloud, drift: Floats, variance: Floats) -> tuple[list[Integers], list[Floats]]:
    """Each node's neighbours, and rates that match the drift, and the variance too where no rate is then negative.

    Otherwise the variance is the least that allows it, which is the upwind scheme. Nothing passes a face.
    """
    every = np.arange(mesh.size)
    targets: list[Integers] = []
    rates: list[Floats] = []
    for number, axis in enumerate(mesh.axes):
        place, stride = np.searchsorted(axis, nodes.x[number]), mesh.stride(number)
        widths = np.concatenate([[0.0], np.diff(axis), [0.0]])
        below, above = widths[place], widths[place + 1]
        spread = np.maximum(variance[number], np.maximum(drift[number] * above, -drift[number] * below))
        targets += every + stride, every - stride
        rates += (
            np.divide(np.maximum(part, 0), step * (above + below), out=np.zeros(mesh.size), where=step > 0)
            for part, step in ((spread + drift[number] * below, above), (spread - drift[number] * above, below))
        )
    return targets, rates


def long_run(moves: Moves, start: Floats, near: Floats | None, is_local: bool) -> tuple[Floats, int]:
    """The mass that the `start` tends to, on average over time, and the number of stationary distributions.

    `near` is a guess. A chain `is_local` if it moves only to neighbours.
    """
    rates = csr_array((moves.rate, (moves.origin, moves.target)), (len(start), len(start)))
    count, classes = connected_components(rates, connection="strong")
    is_closed, origins = np.ones(count, bool), classes[moves.origin]
    is_closed[origins[origins != classes[moves.target]]] = False
    recurrent, closed = is_closed[classes], int(is_closed.sum())
    kept = recurrent | (closed > 1)
    if closed == 1:
        moves = moves.among(kept)
        start = np.ones(kept.sum()) if near is None or not near[kept].any() else near[kept]
    exits, start = np.bincount(moves.origin, moves.rate, len(start)).astype(float), start / start.sum()
    mass = np.zeros(len(classes))
    mass[kept] = _stationary(moves, start, exits, is_local) if exits.any() else start
    mass = np.maximum(mass, 0) * recurrent
    return mass / mass.sum(), closed


def _stationary(moves: Moves, mass: Floats, exits: Floats, is_local: bool) -> Floats:
    """By a few immense implicit steps of the forward equation or, where their factors would fill in, by iteration."""
    ordered = np.sort(exits[exits > 0])
    decay = np.maximum(ordered[len(ordered) // 2] / _LONG_STEP, 1e-15 * exits)
    rows, columns, entries = moves.outflow(exits + decay)
    factors = BandedLU.of(rows, columns, entries, len(mass))
    if factors is None:
        if not is_local and len(mass) > _DIRECT and (found := _by_iteration(moves, mass, exits)) is not None:
            return found
        matrix = csc_array((entries, (rows, columns)))
        factors = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    for _ in range(_STEPS):
        mass = np.abs(factors.solve(decay * mass))
        mass /= mass.sum()
    return mass


def _by_iteration(moves: Moves, start: Floats, exits: Floats) -> Floats | None:
    """Each Krylov step only moves mass along the chain, so the limit is the one that the start leads to."""
    rows, columns, entries = moves.outflow(exits)
    outflow = csr_array((entries, (rows, columns)))
    with np.errstate(all="ignore"):
        change, _ = bicgstab(outflow, -(outflow @ start), rtol=0, atol=_RESIDUAL, maxiter=_MOST_ITERATIONS)
        mass = np.maximum(start + change, 0)
        return mass if np.linalg.norm(outflow @ mass) <= 100 * _RESIDUAL * mass.sum() else None
