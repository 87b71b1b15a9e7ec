"""Starts for many nodes, interpolated from the policy at a few: Newton's method then needs fewer passes."""

from functools import lru_cache

import numpy as np

from gridsolve.approximation.basis import Basis, GridSettings
from gridsolve.arrays import Floats
from gridsolve.errors import SolveError
from gridsolve.worker.bellman.maximiser import maximise
from gridsolve.worker.bellman.period import Period

_FEW = GridSettings("", degree=2)
"""A higher degree saves no more passes than its own nodes take."""

_FEWEST_NODES = 1024
"""In a smaller batch, the calls of a second search cost more than it saves."""

_SAVING = 8


def previewed_policy(period: Period, basis: Basis, first: int, stop: int) -> Floats | None:
    """At the nodes of a global `basis` from `first` to `stop`, or None where it would not pay or cannot be had."""
    problem = period.problem
    if basis.is_local or problem.policy.size > problem.controls.size or not problem.controls.size:
        return None
    if stop - first < max(_FEWEST_NODES, _SAVING * basis.count(basis.dimensions, _FEW)):
        return None
    few, fit, terms = _interpolation(basis, first, stop)
    try:
        policy = maximise(period, period.in_each_state(few)).plan
    except SolveError:  # These are not the model's nodes. If its own fail too, they will say so.
        return None
    return (policy.reshape(-1, few.shape[1]) @ fit @ terms).reshape(len(policy), -1)


@lru_cache(8)
def _interpolation(basis: Basis, first: int, stop: int) -> tuple[Floats, Floats, Floats]:
    """The few nodes, the matrix from values there to coefficients, and that from these to values at the many."""
    coarse = basis.regular(basis.box, _FEW)
    fit, terms = coarse.fit(np.eye(len(coarse))), coarse.terms_at(basis.points[first:stop])[1]
    return np.ascontiguousarray(coarse.points.T), fit.T, np.ascontiguousarray(terms.T)
