"""What the nodes of one discrete state face in one period, with as much as possible averaged beforehand."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from gridsolve.approximation.chebyshev import Averaging, ChebyshevGrid
from gridsolve.approximation.value_function import ValueFunction
from gridsolve.arrays import Floats
from gridsolve.modelling.shocks import Shocks
from gridsolve.modelling.states import ROUNDING
from gridsolve.modelling.traced_bellman import TracedBellman
from gridsolve.worker.bellman.expectation import Tomorrow


@lru_cache(8)
def shock_table(shocks: Shocks) -> dict[str, Floats]:
    points, weights = shocks.rule()
    return {"e": points, "weight": weights[:, None]}


@lru_cache(8)
def _averaging(model: TracedBellman, grid: ChebyshevGrid) -> Averaging:
    assert model.additive_shocks
    return grid.averaging(model.additive_shocks[1])


@dataclass(eq=False)
class Period:
    model: TracedBellman
    t: int
    discrete: int
    later: ValueFunction
    """Next period's, in each discrete state that can follow, in the order of `StateSpace.successors`."""

    @cached_property
    def summed(self) -> Tomorrow:
        """For a sum over every shock."""
        model, space, later = self.model, self.model.space(self.t), self.model.space(self.t + 1)
        following, chances = space.successors(self.discrete)
        if model.folds_discrete_states:
            outer = {"coefficients": (chances @ self.later.coefficients)[None], "chance": np.ones((1, 1))}
        else:
            digits = space.digits(following)
            picks = [np.eye(space.shape[chain])[digits[chain]] for chain in model.decided_chains]
            outer = {"coefficients": self.later.coefficients, "chance": chances[:, None]}
            outer |= {"z_next": later.values(following).T.copy()} | ({"picks": np.hstack(picks)} if picks else {})
        margin = ROUNDING * (later.upper - later.lower)
        limits = np.concatenate([later.lower - margin, later.upper + margin])
        blocks = {"z": space.values(self.discrete), "t": np.array([float(self.t)]), "limits": limits}
        if isinstance(grid := self.later.grid, ChebyshevGrid):
            return Tomorrow({**blocks, "frame": grid.frame.ravel()}, outer, shock_table(model.shocks))
        from gridsolve.approximation.sparse.pointwise import Tables

        tables = tuple(Tables(ValueFunction(grid, row).interpolant) for row in outer.pop("coefficients"))
        outer["address"] = np.array([[own.address] for own in tables], float)
        return Tomorrow(blocks, outer, shock_table(model.shocks), tables)

    @cached_property
    def folded(self) -> Tomorrow | None:
        """With additive shocks averaged into the coefficients. That is exact only where no shock leaves the box, so
        its "limits" are the box less the shocks' reach."""
        if not self.model.additive_shocks or not isinstance(grid := self.later.grid, ChebyshevGrid):
            return None
        shifts = self.model.additive_shocks[1][0]
        reach = np.concatenate([shifts.min(axis=0), shifts.max(axis=0)])
        limits = self.summed.blocks["limits"] - reach
        lower, upper = limits.reshape(2, -1)
        if not np.all(lower < upper):
            return None
        average = _averaging(self.model, grid)
        coefficients = np.array([average(row) for row in self.summed.outer["coefficients"]])
        blocks = {**self.summed.blocks, "limits": limits, "frame": np.concatenate([*grid.frame[:2], limits])}
        return Tomorrow(blocks, {**self.summed.outer, "coefficients": coefficients}, {"weight": np.ones((1, 1))})
