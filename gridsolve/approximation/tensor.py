"""The full tensor grid, with evenly spaced points and multilinear interpolation."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gridsolve.arrays import Floats


class TensorGrid:
    """The last dimension runs fastest."""

    def __init__(self, box: Floats, sides: Sequence[int]) -> None:
        self.box, self.sides = box, np.array(sides, np.int64)

    def __len__(self) -> int:
        return int(self.sides.prod())

    @cached_property
    def points(self) -> Floats:
        axes = [np.linspace(lower, upper, side) for (lower, upper), side in zip(self.box, self.sides, strict=True)]
        return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(len(self), -1)

    def fit(self, values: Floats) -> "TensorInterpolant":
        """From a row of outputs for each point."""
        return TensorInterpolant(self, values)

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        return {"box": self.box, "sides": self.sides}


@dataclass(frozen=True, eq=False)
class TensorInterpolant:
    """Outside the box it goes on linearly."""

    grid: TensorGrid
    values: Floats

    def __call__(self, points: Floats) -> Floats:
        (lower, upper), sides = self.grid.box.T, self.grid.sides
        place = (points - lower) / (upper - lower) * (sides - 1)
        cell = np.clip(np.floor(place).astype(np.int64), 0, sides - 2)
        result = np.zeros((len(points), self.values.shape[1]))
        for corner in np.ndindex((2,) * len(sides)):
            weight = np.where(corner, place - cell, 1 - (place - cell)).prod(axis=1)
            result += weight[:, None] * self.values[np.ravel_multi_index(tuple((cell + corner).T), tuple(sides))]
        return result
