"""Starts from which Newton's method needs fewer passes, interpolated from the policy at a few nodes or other states."""

from functools import lru_cache

import numpy as np

from gridsolve.approximation.basis import Basis, GridSettings
from gridsolve.arrays import Floats
from gridsolve.errors import SolveError
from gridsolve.problems.bellman import BellmanProblem
from gridsolve.worker.bellman.maximiser import maximise
from gridsolve.worker.bellman.period import Period

_FEW = GridSettings("", degree=2)
"""A higher degree saves no more passes than its own nodes take."""

_FEWEST_NODES = 1024
"""In a smaller batch, the calls of a second search cost more than it saves."""

_SAVING = 8

_RECENT = 16
"""Plans from further back save no passes."""

_WIDTH, _ROUGHNESS, _RIDGE = 3.0, 1e-6, 1e-11
"""Of the kernel regression across discrete states. Each Markov state gives a factor: a Gaussian so many of its
ranges wide, plus a little where two values are equal, since a chain's probabilities need not be smooth in them."""


def has_smooth_plans(problem: BellmanProblem, basis: Basis) -> bool:
    """Whether plans may be interpolated: they have continuous controls alone, and the value function has no kinks."""
    return not basis.is_local and 0 < problem.controls.size == problem.policy.size


def weights_of_earlier_states(z: Floats) -> list[Floats]:
    """For each column of z, the weights with which the plans in the columns just before it predict its own."""
    ranges = np.ptp(z, axis=1, keepdims=True)
    scaled = z / (_WIDTH * np.where(ranges > 0, ranges, 1.0))
    apart = scaled[:, :, None] - scaled[:, None]
    kernel = np.prod(np.exp(-0.5 * apart**2) + _ROUGHNESS * (apart == 0), axis=0) + _RIDGE * np.eye(z.shape[1])
    recent = [slice(max(k - _RECENT, 0), k) for k in range(len(kernel))]
    each = (np.linalg.solve(kernel[own, own], kernel[own.stop, own]) for own in recent)
    return [weights + (1 - weights.sum()) / max(len(weights), 1) for weights in each]


def previewed_policy(period: Period, basis: Basis, first: int, stop: int) -> Floats | None:
    """At the nodes of a global `basis` from `first` to `stop`, or None where it would not pay or cannot be had."""
    if not has_smooth_plans(period.problem, basis):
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
