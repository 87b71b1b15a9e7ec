"""The stationary distribution of an HJB model, and its aggregates."""

from typing import Literal, NamedTuple

import numpy as np
import pyarrow as pa
from scipy.sparse.linalg import splu

from gridsolve.arrays import Floats
from gridsolve.errors import InputError, whole_number
from gridsolve.formats.tables import table_of
from gridsolve.solution.evaluator import Paths
from gridsolve.solution.hjb import HJBEvaluator
from gridsolve.solution.simulation import points_along, simulate
from gridsolve.solution.solved import Solved
from gridsolve.threads import one_thread
from gridsolve.worker.hjb.scheme import Scheme


class Distribution(NamedTuple):
    table: pa.Table
    """A row for each point, with the states, the policies and its `mass`. The masses sum to 1."""

    means: dict[str, float]
    """Of each state and policy."""

    method: Literal["forward equation", "simulation"]


def stationary(solved: Solved, paths: int, periods: int, seed: int) -> Distribution:
    evaluator = solved.evaluator
    if not isinstance(evaluator, HJBEvaluator):
        raise InputError("`distribution` is for HJB models. For this one, use `simulate`, or the means in `check`.")
    names = [*solved.states.columns, *solved.policies.columns]
    if "mass" in names:
        raise InputError("The distribution has a column `mass`, and so has the model. Rename the model's.")
    method: Literal["forward equation", "simulation"]
    if evaluator.grid.is_full:
        with one_thread():
            scheme = Scheme(evaluator.hamiltonian, evaluator.grid)
            policy = evaluator.table[..., 1:].reshape(scheme.size, solved.policies.size).T
            mass, method = _forward_equation(scheme, policy), "forward equation"
        columns = np.vstack([scheme.states["x"], scheme.states["z"], policy])
    else:
        whole = simulate(solved, whole_number("periods", periods), paths, seed, None)
        later = Paths._make(array[..., periods // 2 :, :] for array in whole)
        points = points_along(solved, later)
        columns = np.vstack([points.x, solved.markov_values(points), *(column.T.ravel() for column in later.policy)])
        mass, method = np.full(len(points.t), 1 / len(points.t)), "simulation"
    means = dict(zip(names, (columns * mass).sum(axis=1).tolist(), strict=True))
    return Distribution(table_of([*zip(names, columns, strict=True), ("mass", mass)]), means, method)


def _forward_equation(scheme: Scheme, policy: Floats) -> Floats:
    """Solves Aᵀ g = 0 by a few immense implicit steps of dg/dt = Aᵀ g.

    There may be several solutions, as when a face of the box is never left. The steps find the one that is reached
    from the middle of the box, where a simulation starts too.
    """
    flows = scheme.hamiltonian.flows(scheme.states, scheme.faces, policy)
    decay = np.full(scheme.size, 1e-5 * scheme.discount.mean())
    factors = splu(scheme.matrix(flows, decay).T.tocsc())
    distance = np.abs(scheme.places / scheme.places.max(axis=1, keepdims=True) - 0.5).sum(axis=0)
    mass = 1.0 * (distance == distance.min())
    for _ in range(8):
        mass = np.maximum(factors.solve(mass), 0)
        mass /= mass.sum()
    return mass
