"""Starts for many nodes, interpolated from the policy at a few: Newton's method then needs fewer passes."""

from functools import lru_cache

import numpy as np

from gridsolve.approximation.chebyshev import ChebyshevGrid
from gridsolve.approximation.grids import Grid
from gridsolve.arrays import Floats
from gridsolve.errors import SolveError
from gridsolve.worker.bellman.maximiser import Maximiser
from gridsolve.worker.bellman.period import Period

_DEGREE = 2
"""A higher one saves no more passes than its own nodes take."""

_FEWEST_NODES = 1024
"""In a smaller batch, the calls of a second search cost more than it saves."""


def previewed_policy(maximiser: Maximiser, period: Period, grid: Grid, first: int, stop: int) -> Floats | None:
    """At the nodes of `grid` from `first` to `stop`, or None where it would not pay or cannot be had."""
    model = maximiser.model
    if not isinstance(grid, ChebyshevGrid) or model.policy.size > model.controls.size or not model.controls.size:
        return None
    if stop - first < max(_FEWEST_NODES, 8 * (_DEGREE + 1) ** grid.dimensions):
        return None
    few, fit, terms = _interpolation(grid, first, stop)
    try:
        policy = maximiser.maximise(period, few).policy
    except SolveError:  # These are not the model's nodes. If its own fail too, they will say so.
        return None
    return policy @ fit @ terms


@lru_cache(8)
def _interpolation(grid: ChebyshevGrid, first: int, stop: int) -> tuple[Floats, Floats, Floats]:
    """The few nodes, the matrix from values there to coefficients, and that from these to values at the many."""
    coarse = ChebyshevGrid(grid.box, _DEGREE)
    fit = coarse.fit(np.eye(len(coarse))).coefficients.T
    return np.ascontiguousarray(coarse.points.T), fit, coarse.matrix(grid.points[first:stop].T)
