"""A quadrature rule as the staged conditions use it, and which next states each of its points leaves as they are."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gridsolve.approximation.clusters import Cluster
from gridsolve.arrays import Booleans, Floats
from gridsolve.problems.equilibrium import EquilibriumProblem
from gridsolve.symbolic.structure import entries

_MOST_CHANGED = 0.15
"""Outcomes are worth treating as a cluster if on average they change at most this share of the next states."""


class Outcomes(NamedTuple):
    shocks: Floats
    """A row for each outcome."""

    weights: Floats
    clustered: tuple[Cluster, Floats] | None = None
    """A node's next states as a cluster, and the shocks at which the transition gives its rows."""

    def mean(self) -> "Outcomes":
        """The one outcome in which each shock is at its mean."""
        return Outcomes(np.einsum("q,qe->e", self.weights, self.shocks)[None], np.ones(1))


@lru_cache(4)
def outcomes_of(problem: EquilibriumProblem, quadrature: int) -> Outcomes:
    shocks, weights = problem.rule(quadrature)
    if len(weights) == 1:
        return Outcomes(shocks, weights)
    centre = np.sort(shocks, axis=0)[len(shocks) // 2]
    moved: Booleans = shocks != centre
    reads = np.zeros((problem.dimensions, shocks.shape[1]))
    for row, state in zip(reads, problem.formulas.expression("transition"), strict=True):
        row[list(entries([state], "e"))] = 1.0
    changed = moved @ reads.T > 0
    if changed.mean() > _MOST_CHANGED:
        return Outcomes(shocks, weights)
    cluster = Cluster.of(changed)
    rows = np.tile(centre, (cluster.rows, 1))
    outcome, shock = np.nonzero(moved)
    rows[cluster.row_of[outcome], shock] = shocks[outcome, shock]
    return Outcomes(shocks, weights, (cluster, rows))
