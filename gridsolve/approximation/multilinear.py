"""What the even and the uneven tensor grid share."""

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
