"""The tensor grid with uneven knots and multilinear interpolation. Its coefficients are its values.

The level fixes how many cells it has in all. Where they lie follows from a solution: see grading.py.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from gridsolve.approximation.basis import GridSettings
from gridsolve.approximation.multilinear import Multilinear
from gridsolve.arrays import Arrays, Floats, Integers


class Graded(Multilinear):
    """The last dimension runs fastest. Outside the box a function goes on linearly."""

    is_graded = True

    def __init__(self, axes: Sequence[Floats]) -> None:
        self._axes, self.box = list(axes), np.array([[knots[0], knots[-1]] for knots in axes])
        self._sides = tuple(map(len, axes))

    @classmethod
    def regular(cls, box: Floats, settings: GridSettings) -> Self:
        return cls([np.linspace(lower, upper, 2**settings.level + 1) for lower, upper in box])

    @classmethod
    def count(cls, dimensions: int, settings: GridSettings) -> int:
        return (2**settings.level + 1) ** dimensions

    @classmethod
    def coarser(cls, settings: GridSettings) -> None:
        return None

    @classmethod
    def finer(cls, settings: GridSettings) -> GridSettings:
        return replace(settings, level=settings.level + 1)

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        return cls(np.split(arrays["axes"], np.cumsum(arrays["lengths"])[:-1]))

    def to_arrays(self) -> Arrays:
        return {"axes": np.concatenate(self._axes), "lengths": np.array(self._sides)}

    def describe(self) -> str:
        return "full, with uneven steps"

    def __len__(self) -> int:
        return math.prod(self._sides)

    @property
    def axes(self) -> list[Floats]:
        return self._axes

    def with_axes(self, axes: Sequence[Floats]) -> Self:
        return type(self)(axes)

    def truncated(self, coefficients: Floats, steps: int) -> Floats:
        coarse = type(self)([np.append(knots[: -1 : 2**steps], knots[-1]) for knots in self._axes])
        return coarse.function(self.function(coefficients)(coarse.points))(self.points)

    @property
    def finest_cells(self) -> Integers:
        return np.array(self._sides) - 1
