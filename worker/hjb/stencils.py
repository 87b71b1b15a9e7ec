"""The differences of the value at every node, and their weighted sums as a matrix.

A node is a point with a discrete state, which runs fastest. The rows of a table of differences are the value itself,
its forward and its backward difference in each dimension, and its second difference in each that diffuses.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, eye_array, kron, vstack

from gridsolve.approximation.differences import Differences
from gridsolve.arrays import Floats, Integers


def _by_rows(entries: Floats, columns: Integers, width: int) -> csr_array:
    """Both arrays are (entries of a row, rows). Entries in one place add up."""
    count, size = columns.shape
    return csr_array((entries.T.ravel(), columns.T.ravel(), np.arange(size + 1) * count), shape=(size, width))


class FullStencil:
    """On a full grid the coefficients are the values, and a difference reads only a node's neighbours."""

    sweeps: Sequence[csr_array] = ()

    def __init__(self, differences: Differences, states: int, diffusing: list[int]) -> None:
        ahead, behind, spacings = zip(*map(differences.neighbours, range(len(differences.cells))), strict=True)
        sides = ahead + behind
        self._nodes = (np.array([side.points for side in sides])[..., None] * states + np.arange(states)).reshape(
            len(sides), -1
        )
        nearness = [side.nearness for side in ahead] + [-side.nearness for side in behind]
        self._factors = np.repeat(nearness, states, axis=1)
        self._spacings = np.repeat(np.array(spacings)[diffusing], states, axis=1)
        self._ahead, self._behind = np.array(diffusing, int), np.array(diffusing, int) + len(ahead)

    @cached_property
    def values(self) -> csr_array:
        return eye_array(self._nodes.shape[1], format="csr")

    def table(self, coefficients: Floats) -> Floats:
        slopes = (coefficients[self._nodes] - coefficients) * self._factors
        return np.concatenate([[coefficients], slopes, (slopes[self._ahead] - slopes[self._behind]) / self._spacings])

    def matrix(self, weights: Floats, targets: Integers, rates: Floats) -> csr_array:
        """The table's rows by their weights, less the values at the targets by their rates."""
        count, size = self._nodes.shape
        slopes, bends = weights[1 : 1 + count].copy(), weights[1 + count :] / self._spacings
        slopes[self._ahead] += bends
        slopes[self._behind] -= bends
        slopes *= self._factors
        entries = np.concatenate([weights[:1] - slopes.sum(axis=0), slopes, -rates])
        return _by_rows(entries, np.concatenate([[np.arange(size)], self._nodes, targets]), size)


class SparseStencil:
    """On a sparse grid the coefficients are surpluses, and each row of the table has a sparse matrix."""

    def __init__(self, differences: Differences, states: int, diffusing: list[int]) -> None:
        def for_each_state(matrix: csr_array) -> csr_array:
            return kron(matrix, eye_array(states), format="csr") if states > 1 else matrix

        every = range(len(differences.cells))
        operators = [differences.values(), *map(differences.forward, every), *map(differences.backward, every)]
        operators += map(differences.second, diffusing)
        self._operators = vstack(list(map(for_each_state, operators)), format="csr")
        self._size = self._operators.shape[1]
        self.sweeps: Sequence[csr_array] = [for_each_state(sweep) for sweep in differences.sweeps()]

    @cached_property
    def values(self) -> csr_array:
        return self._operators[: self._size]

    def table(self, coefficients: Floats) -> Floats:
        return (self._operators @ coefficients).reshape(-1, self._size)

    def matrix(self, weights: Floats, targets: Integers, rates: Floats) -> csr_array:
        """The table's rows by their weights, less the values at the targets by their rates."""
        columns = np.vstack([np.arange(weights.size).reshape(weights.shape), targets])
        return _by_rows(np.vstack([weights, -rates]), columns, weights.size) @ self._operators
