"""Sparse Jacobians of a model's functions, as kernels give them and as the chain rule uses them."""

import numpy as np

from gridsolve.arrays import Floats
from gridsolve.symbolic.graph import Graph
from gridsolve.symbolic.traced import Traced
from gridsolve.worker.kernels.device import Device


class Pattern:
    """Where a matrix of expressions is not 0, in layers that each have one entry for every row (the ELLPACK form).

    A kernel outputs the distinct `entries`, which are few where all unknowns act through one sum, as through total
    capital. Methods take their numbers as (entries, nodes).
    """

    def __init__(self, matrix: Traced, device: Device) -> None:
        self.rows = len(matrix)
        flat = [0.0, *matrix.ravel()]  # 0 pads the layers
        _, first, number = np.unique(Graph.of(flat=flat).outputs["flat"], return_index=True, return_inverse=True)
        self.entries = [flat[k] for k in first]
        numbers = number[1:].reshape(matrix.shape)
        used = numbers != number[0]
        columns = np.argsort(~used, axis=1, kind="stable")[:, : used.sum(axis=1).max(initial=0)]
        self._layers = device.put(np.array([columns.T, np.take_along_axis(numbers, columns, axis=1).T]))
        self._places = device.put(np.array([*np.nonzero(used), numbers[used]]))
        ends = np.r_[0, used.sum(axis=1).cumsum()]
        self.compressed = ends.astype(np.uint64), np.nonzero(used)[1].astype(np.uint64), numbers[used].astype(np.uint64)
        """In compressed rows: where each row ends, and each entry's column and number. Unsigned indices are quicker."""
        self._numbers = device.put(numbers) if 2 * used.sum() > used.size else None

    def add_to(self, result: Floats, entries: Floats) -> None:
        """result += matrix, where result is (rows, columns, nodes)."""
        if self._numbers is not None:
            result += entries[self._numbers]
        else:
            i, j, numbers = self._places
            result[i, j] += entries[numbers]

    def times(self, entries: Floats, dense: Floats, plus: Floats | None = None) -> Floats:
        """matrix @ dense at each node, where dense is (columns, any, nodes). It is added in place to any `plus`."""
        for columns, numbers in zip(*self._layers, strict=True):
            term = dense[columns]
            term *= entries[numbers][:, None]
            plus = term if plus is None else np.add(plus, term, out=plus)
        return np.zeros_like(dense, shape=(self.rows, *dense.shape[1:]), order="C") if plus is None else plus
