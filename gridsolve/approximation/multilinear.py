"""What the even and the uneven tensor grid share."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from gridsolve.approximation.basis import Basis
from gridsolve.arrays import Floats


class Multilinear(Basis):
    """A node at each combination of the knots on its `axes`. Its coefficients are its values."""

    @cached_property
    def points(self) -> Floats:
        return np.stack(np.meshgrid(*self.axes, indexing="ij"), axis=-1).reshape(len(self), -1)

    def fit(self, values: Floats, slopes: Floats | None = None) -> Floats:
        return values

    def at_nodes(self, coefficients: Floats) -> Floats:
        return coefficients

    def function(self, coefficients: Floats) -> Callable[[Floats], Floats]:
        axes = self.axes

        def evaluate(points: Floats) -> Floats:
            rows, weights = [np.zeros(len(points), np.int64)], [np.ones(len(points))]
            for knots, x in zip(axes, points.T, strict=True):
                cell = knots[1:-1].searchsorted(x, "right")
                share = (x - knots[cell]) / (knots[cell + 1] - knots[cell])
                rows = [row * len(knots) + end for row in rows for end in (cell, cell + 1)]
                weights = [weight * own for weight in weights for own in (1 - share, share)]
            result = np.zeros((len(points), coefficients.shape[1]))
            for row, weight in zip(rows, weights, strict=True):
                result += weight[:, None] * coefficients.take(row, axis=0)
            return result

        return evaluate
