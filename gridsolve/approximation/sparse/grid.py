"""A sparse grid, which is a set of points in a box that each have a basis function, and a function fitted on one."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from gridsolve.approximation.sparse import indices, size, walk
from gridsolve.approximation.sparse.arguments import (
    bounds,
    by_point,
    frozen,
    mask,
    numbers,
    point_rows,
    require_result,
    some_dimensions,
)
from gridsolve.approximation.sparse.functions import MAX_RISE, NAMES, Family
from gridsolve.approximation.sparse.hierarchy import Hierarchy
from gridsolve.approximation.sparse.tree import Tree, grow
from gridsolve.arrays import Array, Arrays, Booleans, Floats, Integers
from gridsolve.errors import InputError, whole_number

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Indicator = Callable[[Floats], ArrayLike]

_CHUNK = 2**16
"""Factors and sums held at a time: few enough to stay in the cache, and to bound the memory of a long batch."""

_TERMS = 2**20
"""The most terms that `basis_matrix` makes room for at a time."""


class SparseGrid:
    """The regular sparse grid of `level` in `box`, from which `refine` and `coarsen` make adaptive ones.

    `box` is a (lower, upper) pair for each dimension. `basis` is "linear" (Clenshaw–Curtis), "quadratic", "cubic",
    "modified" or "zero-boundary", whose level 1 is the centre, or "boundary-points", whose level 0 is the corners.

    A grid never changes. It holds every parent of its points, and their order, by level first, depends on the set
    of points alone.
    """

    def __init__(self, box: ArrayLike, level: int, basis: str = "linear") -> None:
        self._box, self._family = bounds(box), Family.named(basis)
        rise = whole_number("level", level, self._family.first_level) - self._family.first_level
        size.require_room_for_level(self._family, self.dimensions, rise)
        self._indices = indices.regular(self._family, self.dimensions, rise)

    @staticmethod
    def count(dimensions: int, level: int, basis: str = "linear") -> int:
        """The number of points of a regular grid, without making it."""
        named = Family.named(basis)
        rise = whole_number("level", level, named.first_level) - named.first_level
        if rise > size.MAX_COUNTED_RISE:
            raise InputError(f"A sparse grid of level {level} has more than 2^{rise} points. Lower `level`.")
        return size.count(named, whole_number("dimensions", dimensions), rise)

    @property
    def box(self) -> Floats:
        """One row of (lower, upper) a dimension."""
        return self._box

    @property
    def dimensions(self) -> int:
        return len(self._box)

    @property
    def basis(self) -> str:
        return NAMES[self._family.kind]

    @cached_property
    def points(self) -> Floats:
        """One row a point."""
        lower, upper = self._box.T
        used = np.minimum(indices.dimensions_of(self._indices), self.dimensions - 1)
        first = self._family.position(np.zeros(1, np.int64))
        coordinates = _between(lower[used], upper[used], self._family.position(indices.nodes_of(self._indices)))
        return frozen(indices.dense(self._indices, coordinates, _between(lower, upper, first), self.dimensions))

    @cached_property
    def levels(self) -> Integers:
        """For each point, the level of the first regular grid that holds it."""
        return frozen(indices.rises(self._family, self._indices) + self._family.first_level)

    @property
    def levels_by_dimension(self) -> Integers:
        """For each point and dimension, the level of that coordinate."""
        rises = self._family.rise(indices.nodes_of(self._indices))
        return indices.dense(self._indices, rises, 0, self.dimensions) + self._family.first_level

    def __len__(self) -> int:
        return len(self._indices)

    def __repr__(self) -> str:
        points = f"{len(self):,} points in {self.dimensions} dimensions"
        return f"<SparseGrid: {points} to level {self.levels[-1]}, {self.basis}>"

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, SparseGrid):
            return NotImplemented
        same_points = np.array_equal(self._box, other._box) and np.array_equal(self._indices, other._indices)
        return same_points and self._family == other._family

    def __hash__(self) -> int:
        return hash((self._family, self.dimensions, len(self)))

    def fit(self, values: ArrayLike | Callable[[Floats], ArrayLike]) -> "SparseInterpolant":
        """The interpolant of `values`, a number or a row of outputs for each point, or of a function of `points`."""
        given = frozen(by_point(values(self.points) if callable(values) else values, len(self), "values"))
        if not (finite := np.isfinite(given).reshape(len(self), -1).all(axis=1)).all():
            raise InputError(
                f"The values are NaN or infinite at {np.sum(~finite):,} of {len(self):,} points, first at "
                f"{self.points[np.argmin(finite)].tolist()}. Shrink the box to where the function is finite."
            )
        fitted = SparseInterpolant(self, frozen(self._hierarchy.surpluses(given)))
        fitted.values = given  # exactly, so that `extend` gives what one fit of all the values would
        return fitted

    def refine(self, where: ArrayLike, max_level: int | None = None) -> "SparseGrid":
        """This grid with the children, up to `max_level`, of the points `where` is true, and any parents they lack."""
        chosen = mask(where, len(self), "where")
        if max_level is not None:
            chosen = chosen & (self.levels < whole_number("max_level", max_level, self._family.first_level))
        size.require_room_to_refine(len(self), int(chosen.sum()), self.dimensions, self._indices.shape[1])
        children = indices.children(self._family, self._indices[chosen], self.dimensions)
        return self._with(indices.closed(self._family, self._indices, children))

    def coarsen(self, keep: ArrayLike) -> "SparseGrid":
        """The grid of the points where `keep` is true, their ancestors, and the first level."""
        first = self._indices[self.levels == self._family.first_level]
        return self._with(indices.closed(self._family, first, self._indices[mask(keep, len(self), "keep")]))

    def __or__(self, other: "SparseGrid") -> "SparseGrid":
        """The grid with the points of both."""
        self._require_alike(other)
        added = indices.lacking(self._indices, other._indices)
        return self._with(indices.in_order(self._family, indices.stack([self._indices, added])))

    def locate(self, other: "SparseGrid") -> Integers:
        """For each point of `other`, its row in this grid, or -1."""
        self._require_alike(other)
        return indices.find(self._indices, other._indices)

    def basis_matrix(self, points: ArrayLike) -> "csr_array":
        """Each basis function (column) at each of `points` (row): times the surpluses, it gives the values there."""
        from scipy.sparse import csr_array, vstack

        x, tree = self._in_unit_box(point_rows(points, self.dimensions)[0]), self._tree
        step = walk.BLOCK * max(1, _TERMS // (walk.BLOCK * len(tree.subspaces)))
        blocks = []
        for part in np.split(x, range(step, len(x), step)):
            weights, *places = walk.terms(tree, walk.factors_at(tree, part))
            blocks.append(csr_array((weights, tuple(places)), shape=(len(part), len(tree.point_of))))
        return vstack(blocks, format="csr")[:, : len(self)]

    def to_arrays(self) -> dict[str, Array]:
        """Arrays to store. Point i is at node `nodes[i, j]` in dimension `dimensions[i, j]`, and else at node 0."""
        nodes = indices.nodes_of(self._indices)
        dimensions = np.where(nodes > 0, indices.dimensions_of(self._indices), 0)
        return {
            "box": self._box,
            "basis": np.array([self._family.kind]),
            "dimensions": dimensions.astype(np.uint16),
            "nodes": nodes.astype(np.min_scalar_type(nodes.max())),
        }

    @staticmethod
    def from_arrays(arrays: Arrays) -> "SparseGrid":
        """The grid that gave these arrays. Others beside them are ignored."""
        if missing := {"box", "basis", "dimensions", "nodes"} - set(arrays):
            raise InputError(f"These arrays are not a sparse grid's: they lack {', '.join(sorted(missing))}.")
        grid = object.__new__(SparseGrid)
        grid._box, grid._family = bounds(arrays["box"]), Family(int(arrays["basis"].item()))
        if not 0 <= grid._family.kind < len(NAMES):
            raise InputError("This sparse grid has a basis that this release does not know. Upgrade gridsolve.")
        dimensions, nodes = arrays["dimensions"].astype(np.int64), arrays["nodes"].astype(np.int64)
        # The kernels do not check their indices.
        if not (
            nodes.ndim == 2
            and nodes.size
            and nodes.shape == dimensions.shape
            and 0 <= dimensions.min() <= dimensions.max() < grid.dimensions
            and 0 <= nodes.min() <= nodes.max() < grid._family.size(MAX_RISE)
            and ((nodes[:, 1:] == 0) | (nodes[:, :-1] > 0) & (np.diff(dimensions) > 0)).all()
        ):
            raise InputError("These arrays are not a sparse grid's: their indices do not fit its box and basis.")
        grid._indices = indices.pack(dimensions, nodes)
        return grid

    def __reduce__(self) -> tuple[object, ...]:
        return SparseGrid.from_arrays, (self.to_arrays(),)

    @cached_property
    def _tree(self) -> Tree:
        return grow(self._family, self._indices, self.dimensions)

    @cached_property
    def _hierarchy(self) -> Hierarchy:
        return Hierarchy(self._family, self._indices)

    @cached_property
    def _widths(self) -> Floats:
        return self._box[:, 1] - self._box[:, 0]

    def _integrals(self) -> Floats:
        """Of each basis function over the box."""
        first = self._family.integral(np.zeros(1, np.int64))
        return np.prod(first * self._widths) * np.prod(
            self._family.integral(indices.nodes_of(self._indices)) / first, 1
        )

    def _in_unit_box(self, rows: Floats) -> Floats:
        unit = np.subtract(rows, self._box[:, 0], order="C")
        unit /= self._widths
        return unit

    def _with(self, points: Integers) -> "SparseGrid":
        if np.array_equal(points, self._indices):
            return self  # with the tables that it has made
        grid = object.__new__(SparseGrid)
        grid._box, grid._family, grid._indices = self._box, self._family, points
        return grid

    def _require_alike(self, other: "SparseGrid") -> None:
        if self._family != other._family or not np.array_equal(self._box, other._box):
            raise InputError(
                f"{self} and {other} differ in their box or basis. Evaluate at the other's `points` instead."
            )


def _between(lower: Floats, upper: Floats, share: Floats) -> Floats:
    """Exactly the bounds at the shares 0 and 1."""
    return (1.0 - share) * lower + share * upper


class SparseInterpolant:
    """Σ surplus · basis function, over the points of `grid`. `SparseGrid.fit` makes one.

    `surpluses` has a number or a row of outputs for each point. Results have an axis of outputs if it has.
    Outside the box, the outermost basis functions go on along their tangents.
    """

    def __init__(self, grid: SparseGrid, surpluses: ArrayLike) -> None:
        self._grid, self._surpluses = grid, frozen(by_point(surpluses, len(grid), "surpluses"))

    @property
    def grid(self) -> SparseGrid:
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

    def __reduce__(self) -> tuple[object, ...]:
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
        # Not by BLAS, whose sums vary with the number of threads.
        return np.einsum("p,p...->...", self._grid._integrals(), self._surpluses)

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
            x = grid._in_unit_box(rows[start : start + step])
            factors, done = walk.factors_at(tree, walk.in_whole_blocks(x)), 0
            for highest in reversed(results):  # Strips that need the same derivatives share a walk.
                if (end := -(-results[highest].shape[1] // lanes)) > done:
                    found = walk.sums(tree, factors, strips[done:end], highest, place.ravel(), len(chosen))
                    for order, result in results.items():
                        _unpack(
                            found[:, :, : len(x)],
                            scale,
                            order,
                            result[start : start + step, done * lanes : end * lanes],
                        )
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
        while (
            finer := fitted.grid.refine(fitted._above_threshold(threshold, indicator), max_level)
        ) is not fitted.grid:
            fitted = fitted.extend(finer, function)
        return fitted

    def coarsen(self, threshold: float, indicator: Indicator | None = None) -> "SparseInterpolant":
        """Without the points whose indicator is below `threshold`, except for ancestors of those that stay."""
        coarser = self._grid.coarsen(self._above_threshold(threshold, indicator))
        return SparseInterpolant(coarser, self._surpluses[self._grid.locate(coarser)])

    def extend(self, grid: SparseGrid, values: ArrayLike | Callable[[Floats], ArrayLike]) -> "SparseInterpolant":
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

    def _above_threshold(self, threshold: float, indicator: Indicator | None) -> Booleans:
        if not numbers(threshold, "threshold") >= 0:
            raise InputError(f"`threshold` must be 0 or more, not {threshold}.")
        if indicator is None:
            return np.abs(self._surpluses).reshape(len(self._grid), -1).max(axis=1) >= threshold
        sizes = numbers(indicator(self._surpluses), "indicator")
        if sizes.shape != (len(self._grid),) or np.isnan(sizes).any():
            raise InputError(f"`indicator` must give a number, not NaN, for each of the {len(self._grid):,} points.")
        return sizes >= threshold


def _unpack(sums: Floats, scale: Floats, order: int, result: Floats) -> None:
    """From the channels of `walk.sums` to the caller's array of derivatives of one order, in the box's own units."""
    count, lanes = len(scale), sums.shape[3]
    whole, rest = divmod(result.shape[1], lanes)
    for first, strips, width in (0, whole, lanes), (whole, 1, rest):
        if not strips * width:
            continue
        channels = sums[first : first + strips, :, :, :width].transpose(2, 0, 3, 1)
        outputs = result[:, first * lanes : first * lanes + strips * width]
        own = outputs.reshape(*channels.shape[:3], *result.shape[2:])  # Splitting an axis makes no copy.
        if order == 0:
            own[...] = channels[..., 0]
        elif order == 1:
            np.multiply(channels[..., 1 : 1 + count], scale, out=own)
        else:
            half = channels[..., 1 + count :].reshape(own.shape)
            np.multiply(half + half.swapaxes(3, 4), np.outer(scale, scale) * (1 - np.eye(count) / 2), out=own)
