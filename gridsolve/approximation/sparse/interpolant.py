"""A function fitted on a sparse grid."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from gridsolve.approximation.sparse import walk
from gridsolve.approximation.sparse.arguments import (
    by_point,
    frozen,
    numbers,
    point_rows,
    require_result,
    some_dimensions,
)
from gridsolve.arrays import Booleans, Floats
from gridsolve.errors import InputError

if TYPE_CHECKING:
    from gridsolve.approximation.sparse.grid import SparseGrid

Indicator = Callable[[Floats], ArrayLike]

_CHUNK = 2**16
"""Factors and sums held at a time: few enough to stay in the cache, and to bound the memory of a long batch."""


class SparseInterpolant:
    """Σ surplus · basis function, over the points of `grid`. `SparseGrid.fit` makes one.

    `surpluses` has a number or a row of outputs for each point. Results have an axis of outputs if it has.
    Outside the box, the outermost basis functions go on along their tangents.
    """

    def __init__(self, grid: "SparseGrid", surpluses: ArrayLike) -> None:
        self._grid, self._surpluses = grid, frozen(by_point(surpluses, len(grid), "surpluses"))

    @property
    def grid(self) -> "SparseGrid":
        return self._grid

    @property
    def surpluses(self) -> Floats:
        return self._surpluses

    @cached_property
    def values(self) -> Floats:
        """At the grid's points."""
        return frozen(self._grid._hierarchy.values(self._surpluses))

    def __repr__(self) -> str:
        return f"<SparseInterpolant: {self._outputs} output{'s' * (self._outputs > 1)} on {self._grid}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return SparseInterpolant, (self._grid, self._surpluses)

    def __call__(self, points: ArrayLike) -> Floats:
        """The values at `points`, whose last axis is the coordinates."""
        return self._derivative(points, "values", ())

    def gradient(self, points: ArrayLike) -> Floats:
        """By point, output and dimension. At a kink, the slope is the one to the right."""
        return self._derivative(points, "gradients", (self._grid.dimensions,))

    def hessian(self, points: ArrayLike) -> Floats:
        """By point, output and two dimensions. Kinks add nothing, so a linear basis has only the mixed terms."""
        return self._derivative(points, "hessians", (self._grid.dimensions,) * 2)

    def integral(self) -> Floats:
        """Over the box."""
        return np.einsum(
            "p,p...->...", self._grid._integrals(), self._surpluses
        )  # not BLAS, whose sums vary by threads

    def evaluate(
        self,
        points: ArrayLike,
        values: Floats | None = None,
        gradients: Floats | None = None,
        hessians: Floats | None = None,
        *,
        dimensions: Sequence[int] | slice = slice(None),
    ) -> None:
        """Fills the arrays given, which may have any strides, from one search of the grid.

        They are values[point, output], gradients[point, output, i] and hessians[point, output, i, j], where i and j
        count through `dimensions`. An array with fewer outputs than the interpolant gets the leading ones.
        """
        grid, tree, strips = self._grid, self._grid._tree, self._strips
        rows, _ = point_rows(points, grid.dimensions)
        chosen = some_dimensions(dimensions, grid.dimensions)
        results = {order: result for order, result in enumerate([values, gradients, hessians]) if result is not None}
        for order, result in results.items():
            require_result(result, (len(rows), self._outputs, *[len(chosen)] * order))

        place = np.full((grid.dimensions, tree.depths), -1)
        place[chosen] = np.arange(len(chosen))[:, None]
        lanes, scale = strips.shape[2], 1.0 / grid._widths[chosen]
        held = 3 * place.size + lanes * sum(len(chosen) ** order for order in results)
        step = walk.BLOCK * max(1, _CHUNK // (walk.BLOCK * held))
        for start in range(0, len(rows), step):
            factors, done = walk.factors_at(tree, grid._in_unit_box(rows[start : start + step])), 0
            for highest in reversed(results):  # Strips that need the same derivatives share a walk.
                if (end := -(-results[highest].shape[1] // lanes)) > done:
                    found = walk.sums(tree, factors, strips[done:end], highest, place.ravel(), len(chosen))
                    for sums, first in zip(found, range(done * lanes, end * lanes, lanes), strict=True):
                        part = slice(start, start + step), slice(first, first + lanes)
                        _unpack(sums, scale, {n: each[part] for n, each in results.items() if first < each.shape[1]})
                    done = end

    def refine(
        self,
        function: Callable[[Floats], ArrayLike],
        threshold: float,
        max_level: int,
        indicator: Indicator | None = None,
    ) -> "SparseInterpolant":
        """Refines until no point below `max_level` with an indicator of `threshold` or more lacks a child.

        `function` is called once a round, at the new points only. `indicator` maps the surpluses to a number for
        each point; by default, that is the largest absolute surplus among the outputs.
        """
        fitted = self
        while (finer := fitted.grid.refine(fitted._matters(threshold, indicator), max_level)) is not fitted.grid:
            fitted = fitted.extend(finer, function)
        return fitted

    def coarsen(self, threshold: float, indicator: Indicator | None = None) -> "SparseInterpolant":
        """Without the points whose indicator is below `threshold`, except for ancestors of those that stay."""
        coarser = self._grid.coarsen(self._matters(threshold, indicator))
        return SparseInterpolant(coarser, self._surpluses[self._grid.locate(coarser)])

    def extend(self, grid: "SparseGrid", values: ArrayLike | Callable[[Floats], ArrayLike]) -> "SparseInterpolant":
        """The fit on another grid, given the values, or their function, at only the points that this one lacks.

        Those are `grid.points[self.grid.locate(grid) < 0]`.
        """
        rows = self._grid.locate(grid)
        merged, new = self.values[rows], rows < 0
        if new.any():
            added = by_point(values(grid.points[new]) if callable(values) else values, int(new.sum()), "values")
            if added.shape[1:] != merged.shape[1:]:
                raise InputError(f"The new values need the shape {merged[new].shape}, not {added.shape}.")
            merged[new] = added
        return grid.fit(merged)

    @property
    def _outputs(self) -> int:
        return self._surpluses.size // len(self._surpluses)

    @cached_property
    def _strips(self) -> Floats:
        return walk.in_strips(self._grid._tree, self._surpluses.reshape(len(self._grid), -1))

    def _derivative(self, points: ArrayLike, name: str, axes: tuple[int, ...]) -> Floats:
        rows, batch = point_rows(points, self._grid.dimensions)
        result = np.empty((len(rows), self._outputs, *axes))
        self.evaluate(rows, **{name: result})  # type: ignore[arg-type]
        return result.reshape(batch + self._surpluses.shape[1:] + axes)[()]

    def _matters(self, threshold: float, indicator: Indicator | None) -> Booleans:
        if not numbers(threshold, "threshold") >= 0:
            raise InputError(f"`threshold` must be 0 or more, not {threshold}.")
        if indicator is None:
            return np.abs(self._surpluses).reshape(len(self._grid), -1).max(axis=1) >= threshold
        sizes = numbers(indicator(self._surpluses), "indicator")
        if sizes.shape != (len(self._grid),) or np.isnan(sizes).any():
            raise InputError(f"`indicator` must give a number, not NaN, for each of the {len(self._grid):,} points.")
        return sizes >= threshold


def _unpack(sums: Floats, scale: Floats, results: dict[int, Floats]) -> None:
    """From the channels of `walk.sums` to the caller's arrays, by order of derivative, in the box's own units."""
    count = len(scale)
    for order, result in results.items():
        channels = sums[:, :, : result.shape[1]].transpose(1, 2, 0)
        if order == 0:
            result[...] = channels[:, :, 0]
        elif order == 1:
            np.multiply(channels[:, :, 1 : 1 + count], scale, out=result)
        else:
            half = channels[:, :, 1 + count :].reshape(result.shape)
            np.multiply(half + half.swapaxes(2, 3), np.outer(scale, scale) * (1 - np.eye(count) / 2), out=result)
