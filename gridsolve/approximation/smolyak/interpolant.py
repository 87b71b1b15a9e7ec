"""A Smolyak polynomial on whole batches of points, on the CPU or on a GPU, where it is the host's side of cuda.cu."""

from collections.abc import Callable, Sequence
from importlib.resources import files
from types import ModuleType
from typing import Self

import numpy as np

from gridsolve.approximation.smolyak import horner
from gridsolve.approximation.smolyak.terms import Terms
from gridsolve.approximation.smolyak.tree import first_slots, tree_of
from gridsolve.arrays import Floats

Launcher = Callable[[str, str], Callable[..., None]]

_FACTORS_AT_ONCE = 2**23
"""Bounds the GPU's memory that a long batch takes."""


class Polynomial:
    """An `Interpolant`. `frame` has the rows centre, scale, lower and upper."""

    def __init__(self, terms: Terms, frame: Floats, coefficients: Floats) -> None:
        self.terms, self.frame, self.coefficients, self._tree = terms, frame, coefficients, tree_of(terms)
        self._by_column = coefficients[self._tree.order].T.flatten()

    def __call__(self, points: Floats) -> Floats:
        values = np.empty((self.coefficients.shape[1], len(points))).T
        self.evaluate(points, values)
        return values

    def evaluate(
        self, points: Floats, values: Floats, gradients: Floats | None = None, *, dimensions: Sequence[int] = ()
    ) -> None:
        wanted = values.T, np.empty((0, 0, len(points))) if gradients is None else gradients.transpose(1, 2, 0)
        found = [np.ascontiguousarray(own) for own in wanted]
        x, axes = np.require(points.T, float, ["C", "W"]), np.array(dimensions, np.int64)
        horner.evaluate(self._tree.packed, self.frame.ravel(), self._by_column, x, axes, *found)
        for target, own in zip(wanted, found, strict=True):
            if own is not target:
                target[...] = own

    def on_gpu(self, cupy: ModuleType, launcher: Launcher) -> "CudaPolynomial":
        return CudaPolynomial(self, cupy, launcher)


class CudaPolynomial:
    """A copy of a polynomial, whose `evaluate` takes arrays on the device."""

    def __init__(self, polynomial: Polynomial, cupy: ModuleType, launcher: Launcher) -> None:
        degrees, firsts = polynomial.terms.degrees, first_slots(polynomial.terms)
        term, axis = np.nonzero(degrees)
        starts, slots = np.searchsorted(term, np.arange(len(degrees) + 1)), firsts[axis] + degrees[term, axis] - 1
        self._cupy, self._slot_counts, self._slots = cupy, np.diff(firsts), int(firsts[-1])
        self._firsts, self._frame = cupy.asarray(firsts), cupy.asarray(polynomial.frame, order="C")
        tables = starts, slots, polynomial.coefficients.T
        self._tables = len(degrees), *(cupy.asarray(table, order="C") for table in tables)
        source = files(__package__).joinpath("cuda.cu").read_text("utf-8")
        self._tabulate, self._sum = launcher(source, "smolyak_factors"), launcher(source, "smolyak_sums")

    def on_gpu(self, cupy: ModuleType, launcher: Launcher) -> Self:
        return self

    def evaluate(
        self, points: Floats, values: Floats, gradients: Floats | None = None, *, dimensions: Sequence[int] = ()
    ) -> None:
        chosen, empty = [] if gradients is None else list(dimensions), self._cupy.empty
        columns = max(values.shape[1], 0 if gradients is None else gradients.shape[1])
        by_axis = np.full(len(self._slot_counts), -1)
        by_axis[chosen] = np.arange(len(chosen))
        place = self._cupy.asarray(np.repeat(by_axis, self._slot_counts))
        step = max(1, _FACTORS_AT_ONCE // max(self._slots, 1))
        for rows in (slice(first, first + step) for first in range(0, len(points), step)):
            x = points[rows].T
            count = x.shape[1]
            factors = empty((self._slots, count)), empty((self._slots, count))
            self._tabulate(x.size, count, self._firsts, x, self._frame, *factors)
            sums, slopes = empty((columns, count)), empty((columns, len(chosen), count))
            self._sum(columns * count, count, *self._tables, *factors, place, len(chosen), sums, slopes)
            values[rows] = sums.T[:, : values.shape[1]]
            if gradients is not None:
                gradients[rows] = slopes.transpose(2, 0, 1)[:, : gradients.shape[1]]
