"""A sparse grid's interpolant on a GPU: the host's side of cuda.cu."""

from collections.abc import Callable, Sequence
from importlib.resources import files
from types import ModuleType
from typing import Self

import numpy as np

from gridsolve.approximation.sparse import SparseInterpolant
from gridsolve.approximation.sparse.arguments import require_result, some_dimensions
from gridsolve.arrays import Floats

_FACTORS_AT_ONCE = 2**23
"""Bounds the memory that a long batch takes."""


class CudaInterpolant:
    """A copy of an interpolant, in the tables that the kernels read."""

    def __init__(
        self, interpolant: SparseInterpolant, cupy: ModuleType, launcher: Callable[[str, str], Callable[..., None]]
    ) -> None:
        grid, coefficients = interpolant.grid, interpolant.surpluses
        tree, frame, self._kind = grid._tree, np.array([grid.box[:, 0], grid._widths]), grid._tree.kind
        coefficients = coefficients.reshape(len(coefficients), -1)
        self._cupy, self._depths, self._dimensions = cupy, tree.depths, frame.shape[1]
        self._outputs = coefficients.shape[1]
        self._lanes = 1 if self._outputs == 1 else 4

        by_vertex = np.zeros((len(tree.point_of), self._padded(self._outputs)))
        by_vertex[np.argsort(tree.point_of)[: len(coefficients)], : self._outputs] = coefficients
        tables = (tree.subspaces, tree.children, tree.factor_slots, by_vertex)
        self._tables = (len(tree.subspaces), *(cupy.asarray(table, order="C") for table in tables), by_vertex.shape[1])
        self._frame, self._places = cupy.asarray(frame, order="C"), dict[tuple[int, ...], Floats]()
        height = 32 * -(-tree.height // 32)  # rounded, so that a grid that is refined needs no new code
        source = f"#define LANES {self._lanes}\n#define MAX_HEIGHT {height}\n"
        source += files(__package__).joinpath("cuda.cu").read_text("utf-8")
        self._tabulate, self._sum = launcher(source, "sparse_factors"), launcher(source, "sum_terms")

    def on_gpu(self, cupy: ModuleType, launcher: Callable[[str, str], Callable[..., None]]) -> Self:
        return self

    def evaluate(
        self,
        points: Floats,
        values: Floats | None = None,
        gradients: Floats | None = None,
        *,
        dimensions: Sequence[int] | slice = slice(None),
    ) -> None:
        """As `SparseInterpolant.evaluate`, with all arrays on the device."""
        chosen = () if gradients is None else tuple(some_dimensions(dimensions, self._dimensions).tolist())
        if points.shape[1:] != (self._dimensions,) or points.dtype != np.float64:
            raise ValueError(f"points must be rows of {self._dimensions} doubles, not {points.dtype} {points.shape}")
        results = {order: result for order, result in enumerate([values, gradients]) if result is not None}
        for order, result in results.items():
            require_result(result, (len(points), self._outputs, *[len(chosen)] * order))
        outputs = self._padded(max((result.shape[1] for result in results.values()), default=0))
        step = max(1, _FACTORS_AT_ONCE // (self._dimensions * self._depths))
        for start in range(0, len(points), step):
            sums, slopes = self._sums(points[start : start + step].T, outputs, chosen)
            for order, result in results.items():
                result[start : start + step] = (slopes.transpose(2, 0, 1) if order else sums.T)[:, : result.shape[1]]

    def _padded(self, outputs: int) -> int:
        return self._lanes * -(-outputs // self._lanes)

    def _sums(self, x: Floats, outputs: int, chosen: tuple[int, ...]) -> tuple[Floats, Floats]:
        empty, count = self._cupy.empty, x.shape[1]
        shape = self._dimensions * self._depths, count
        factors = empty(shape), empty(shape), empty(shape, np.uint8)
        self._tabulate(x.size, count, self._depths, x, self._frame, *factors, self._kind)
        results = empty((outputs, count)), empty((outputs, len(chosen), count))
        threads = outputs // self._lanes * count
        self._sum(threads, count, *self._tables, *factors, self._place(chosen), len(chosen), *results)
        return results

    def _place(self, chosen: tuple[int, ...]) -> Floats:
        if chosen not in self._places:
            place = np.full((self._dimensions, self._depths), -1, np.int64)
            place[list(chosen)] = np.arange(len(chosen))[:, None]
            self._places[chosen] = self._cupy.asarray(place)
        return self._places[chosen]
