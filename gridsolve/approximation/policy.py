"""A policy function as arrays: a grid for each discrete state, with its coefficients."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gridsolve.approximation.grids import Grid, Interpolant, coefficients_of, grid_from, interpolant_of, terms_of
from gridsolve.arrays import Arrays, Floats, part, prefixed


def scale_of(values: Floats, guessed: Floats) -> Floats:
    """Each column's size, which changes and steps are measured against. `guessed` has its size in the first guess.

    A column may be 0 but for rounding, as a multiplier is, or on its way to 0. So it counts as at least 0.01 of a unit.
    That is 1, unless the whole policy is smaller, or the column keeps one sign and was guessed smaller.
    """
    lowest, highest = values.min(axis=0), values.max(axis=0)
    sizes = np.maximum(highest, -lowest)
    units = np.where(((lowest > 0) | (highest < 0)) & (guessed > 0), guessed, max(sizes.max(), guessed.max()) or 1.0)
    return np.maximum(sizes, 0.01 * np.minimum(units, 1.0))


def averaged(policy: Sequence[Interpolant], weights: Sequence[float], outputs: int) -> Interpolant:
    """Σ weight · interpolant, of the leading `outputs`. Sparse grids that differ are joined."""
    joint: Any = policy[0].grid
    for grid in {id(interpolant.grid): interpolant.grid for interpolant in policy}.values():
        joint = joint if grid is joint else joint | grid
    total = np.zeros((terms_of(joint), outputs))
    for interpolant, weight in zip(policy, weights, strict=True):
        rows = slice(None) if interpolant.grid is joint else joint.locate(interpolant.grid)
        total[rows] += weight * coefficients_of(interpolant)[:, :outputs]
    return interpolant_of(joint, total)


class PolicyGrids:
    """One grid for each discrete state. Their nodes are numbered end to end, and so are their coefficients."""

    def __init__(self, grids: Sequence[Grid]) -> None:
        self.each = list(grids)
        self.ends = np.cumsum([len(grid) for grid in grids])

    @property
    def largest(self) -> int:
        return max(map(len, self.each))

    def split(self, values: NDArray[Any]) -> list[NDArray[Any]]:
        return np.split(values, self.ends[:-1])

    def fit(self, values: Floats) -> list[Interpolant]:
        """From the values of all nodes, one a row."""
        return [grid.fit(own) for grid, own in zip(self.each, self.split(values), strict=True)]

    @cached_property
    def arrays(self) -> dict[str, NDArray[Any]]:
        """The array "grid_of" has the number of each discrete state's grid, and grid N is under "gridN/"."""
        numbers: dict[Grid, int] = {}
        arrays = {"grid_of": np.array([numbers.setdefault(grid, len(numbers)) for grid in self.each])}
        for grid, number in numbers.items():
            arrays |= prefixed(grid.to_arrays(), f"grid{number}/")
        return arrays

    @staticmethod
    def from_arrays(arrays: Arrays) -> "PolicyGrids":
        by_number: dict[str, dict[str, NDArray[Any]]] = {}
        for name, array in part(arrays, "grid").items():
            number, _, key = name.partition("/")
            by_number.setdefault(number, {})[key] = array
        distinct = {number: grid_from(own) for number, own in by_number.items() if number.isdigit()}
        return PolicyGrids([distinct[str(number)] for number in arrays["grid_of"]])


def pack(policy: Sequence[Interpolant]) -> dict[str, NDArray[Any]]:
    """The stored form of a policy: its grids, and "coefficients", with a column for each of the policy's."""
    coefficients = list(map(coefficients_of, policy))
    joined = coefficients[0] if len(policy) == 1 else np.concatenate(coefficients)
    return PolicyGrids([interpolant.grid for interpolant in policy]).arrays | {"coefficients": joined}


def unpack(arrays: Arrays) -> list[Interpolant]:
    grids = PolicyGrids.from_arrays(arrays)
    ends = np.cumsum([terms_of(grid) for grid in grids.each])
    return list(map(interpolant_of, grids.each, np.split(arrays["coefficients"], ends[:-1])))
