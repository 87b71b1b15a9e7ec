"""A value function: one grid for all discrete states, and the coefficients of each."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gridsolve.approximation.chebyshev import ChebyshevGrid
from gridsolve.approximation.grids import Grid, Interpolant, coefficients_of, grid_from, interpolant_of, refined
from gridsolve.arrays import Arrays, Floats, part, prefixed


@dataclass(frozen=True, eq=False)
class ValueFunction:
    grid: Grid
    coefficients: Floats
    """(..., terms). The leading axes, of which the first is the discrete state, are also those of all its values."""

    @staticmethod
    def fitted(grid: Grid, values: Floats) -> "ValueFunction":
        """To the values (..., nodes)."""
        coefficients = coefficients_of(grid.fit(values.reshape(-1, len(grid)).T)).T
        return ValueFunction(grid, coefficients.reshape(*values.shape[:-1], len(coefficients.T)))

    def __getitem__(self, states: Any) -> "ValueFunction":
        return ValueFunction(self.grid, self.coefficients[states])

    @cached_property
    def interpolant(self) -> Interpolant:
        return interpolant_of(self.grid, self.coefficients.reshape(-1, self.coefficients.shape[-1]).T)

    def __call__(self, x: Floats) -> Floats:
        """At the points (dimensions, n)."""
        return self.interpolant(x.T).T.reshape(*self.coefficients.shape[:-1], x.shape[1])

    @property
    def at_nodes(self) -> Floats:
        return self.interpolant.values.T.reshape(*self.coefficients.shape[:-1], len(self.grid))

    @property
    def is_polynomial(self) -> bool:
        return isinstance(self.grid, ChebyshevGrid)

    def refined_grid(self, settings: Mapping[str, Any]) -> Grid:
        """By the largest surplus among the discrete states."""
        return refined(self.grid, np.abs(self.coefficients).max(axis=0), settings)

    def to_arrays(self, t: int) -> dict[str, NDArray[Any]]:
        """As a state holds that of period `t`."""
        return prefixed(self.grid.to_arrays() | {"coefficients": self.coefficients}, f"{t}/")

    @staticmethod
    def from_arrays(arrays: Arrays, t: int) -> "ValueFunction":
        return ValueFunction(grid_from(part(arrays, f"{t}/")), arrays[f"{t}/coefficients"])
