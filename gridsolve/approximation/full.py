"""The full tensor grid, with evenly spaced points and multilinear interpolation. Its coefficients are its values."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from gridsolve.approximation.basis import GridSettings
from gridsolve.approximation.multilinear import Multilinear
from gridsolve.arrays import Arrays, Floats, Integers

_FEWEST = 3
_COARSEST = 8
"""The longest side is not halved to fewer cells."""


def _sides(dimensions: int, settings: GridSettings) -> list[int]:
    return settings.sides or [2 ** min(settings.level, 64) + 1] * dimensions


class Full(Multilinear):
    """The last dimension runs fastest. Outside the box a function goes on linearly."""

    def __init__(self, box: Floats, sides: Sequence[int]) -> None:
        self.box, self.sides = box, np.array(sides, np.int64)

    @classmethod
    def regular(cls, box: Floats, settings: GridSettings) -> Self:
        return cls(box, _sides(len(box), settings))

    @classmethod
    def count(cls, dimensions: int, settings: GridSettings) -> int:
        return math.prod(_sides(dimensions, settings))

    @classmethod
    def coarser(cls, settings: GridSettings) -> GridSettings | None:
        if max(_sides(1, settings)) <= 2 * _COARSEST:
            return None
        sides = settings.sides and [max(_FEWEST, (side + 1) // 2) for side in settings.sides]
        return replace(settings, level=settings.level - 1, sides=sides)

    @classmethod
    def finer(cls, settings: GridSettings) -> GridSettings:
        return replace(settings, level=settings.level + 1, sides=settings.sides and [2 * n - 1 for n in settings.sides])

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        return cls(arrays["box"], list(arrays["sides"]))

    def to_arrays(self) -> Arrays:
        return {"box": self.box, "sides": self.sides}

    def describe(self) -> str:
        return "full"

    def __len__(self) -> int:
        return int(self.sides.prod())

    @property
    def axes(self) -> list[Floats]:
        return [np.linspace(lower, upper, side) for (lower, upper), side in zip(self.box, self.sides, strict=True)]

    def with_axes(self, axes: Sequence[Floats]) -> Self:
        return type(self)(np.array([[knots[0], knots[-1]] for knots in axes]), list(map(len, axes)))

    def truncated(self, coefficients: Floats, steps: int) -> Floats:
        coarse = type(self)(self.box, np.maximum((self.sides - 1) // 2**steps + 1, 2).tolist())
        return coarse.function(self.function(coefficients)(coarse.points))(self.points)

    @property
    def finest_cells(self) -> Integers:
        return self.sides - 1
