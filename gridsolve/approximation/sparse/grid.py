"""A sparse grid: a set of points in a box, each with a basis function."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gridsolve.approximation.sparse import indices, size, walk
from gridsolve.approximation.sparse.arguments import bounds, by_point, frozen, mask, point_rows
from gridsolve.approximation.sparse.basis import MAX_RISE, NAMES, Basis
from gridsolve.approximation.sparse.hierarchy import Hierarchy
from gridsolve.approximation.sparse.interpolant import SparseInterpolant
from gridsolve.approximation.sparse.tree import Tree, grow
from gridsolve.arrays import Floats, Integers
from gridsolve.errors import InputError, whole_number

if TYPE_CHECKING:
    from scipy.sparse import csr_array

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
        self._box, self._basis = bounds(box), Basis.named(basis)
        rise = whole_number("level", level, self._basis.first_level) - self._basis.first_level
        size.require_room_for_level(self._basis, self.dimensions, rise)
        self._indices = indices.regular(self._basis, self.dimensions, rise)

    @staticmethod
    def count(dimensions: int, level: int, basis: str = "linear") -> int:
        """The number of points of a regular grid, without making it."""
        named = Basis.named(basis)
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
        return NAMES[self._basis.kind]

    @cached_property
    def points(self) -> Floats:
        """One row a point."""
        lower, upper = self._box.T
        used = np.minimum(indices.dimensions_of(self._indices), self.dimensions - 1)
        first = self._basis.position(np.zeros(1, np.int64))
        coordinates = _between(lower[used], upper[used], self._basis.position(indices.nodes_of(self._indices)))
        return frozen(indices.dense(self._indices, coordinates, _between(lower, upper, first), self.dimensions))

    @cached_property
    def levels(self) -> Integers:
        """For each point, the level of the first regular grid that holds it."""
        return frozen(indices.rises(self._basis, self._indices) + self._basis.first_level)

    @property
    def levels_by_dimension(self) -> Integers:
        """For each point and dimension, the level of that coordinate."""
        rises = self._basis.rise(indices.nodes_of(self._indices))
        return indices.dense(self._indices, rises, 0, self.dimensions) + self._basis.first_level

    def __len__(self) -> int:
        return len(self._indices)

    def __repr__(self) -> str:
        points = f"{len(self):,} points in {self.dimensions} dimensions"
        return f"<SparseGrid: {points} to level {self.levels[-1]}, {self.basis}>"

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, SparseGrid):
            return NotImplemented
        same_points = np.array_equal(self._box, other._box) and np.array_equal(self._indices, other._indices)
        return same_points and self._basis == other._basis

    def __hash__(self) -> int:
        return hash((self._basis, self.dimensions, len(self)))

    def fit(self, values: ArrayLike | Callable[[Floats], ArrayLike]) -> SparseInterpolant:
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
            chosen = chosen & (self.levels < whole_number("max_level", max_level, self._basis.first_level))
        size.require_room_to_refine(len(self), int(chosen.sum()), self.dimensions, self._indices.shape[1])
        children = indices.children(self._basis, self._indices[chosen], self.dimensions)
        return self._with(indices.closed(self._basis, self._indices, children))

    def coarsen(self, keep: ArrayLike) -> "SparseGrid":
        """The grid of the points where `keep` is true, their ancestors, and the first level."""
        first = self._indices[self.levels == self._basis.first_level]
        return self._with(indices.closed(self._basis, first, self._indices[mask(keep, len(self), "keep")]))

    def __or__(self, other: "SparseGrid") -> "SparseGrid":
        """The grid with the points of both."""
        self._require_alike(other)
        added = indices.lacking(self._indices, other._indices)
        return self._with(indices.in_order(self._basis, indices.stack([self._indices, added])))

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

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        """Arrays to store. Point i is at node `nodes[i, j]` in dimension `dimensions[i, j]`, and else at node 0."""
        nodes = indices.nodes_of(self._indices)
        dimensions = np.where(nodes > 0, indices.dimensions_of(self._indices), 0)
        return {
            "box": self._box,
            "basis": np.array([self._basis.kind]),
            "dimensions": dimensions.astype(np.uint16),
            "nodes": nodes.astype(np.min_scalar_type(nodes.max())),
        }

    @staticmethod
    def from_arrays(arrays: Mapping[str, NDArray[Any]]) -> "SparseGrid":
        """The grid that gave these arrays. Others beside them are ignored."""
        if missing := {"box", "basis", "dimensions", "nodes"} - set(arrays):
            raise InputError(f"These arrays are not a sparse grid's: they lack {', '.join(sorted(missing))}.")
        grid = object.__new__(SparseGrid)
        grid._box, grid._basis = bounds(arrays["box"]), Basis(int(arrays["basis"].item()))
        if not 0 <= grid._basis.kind < len(NAMES):
            raise InputError("This sparse grid has a basis that this release does not know. Upgrade gridsolve.")
        dimensions, nodes = arrays["dimensions"].astype(np.int64), arrays["nodes"].astype(np.int64)
        # The kernels do not check their indices.
        if not (
            nodes.ndim == 2
            and nodes.size
            and nodes.shape == dimensions.shape
            and 0 <= dimensions.min() <= dimensions.max() < grid.dimensions
            and 0 <= nodes.min() <= nodes.max() < grid._basis.size(MAX_RISE)
            and ((nodes[:, 1:] == 0) | (nodes[:, :-1] > 0) & (np.diff(dimensions) > 0)).all()
        ):
            raise InputError("These arrays are not a sparse grid's: their indices do not fit its box and basis.")
        grid._indices = indices.pack(dimensions, nodes)
        return grid

    def __reduce__(self) -> tuple[Any, ...]:
        return SparseGrid.from_arrays, (self.to_arrays(),)

    @cached_property
    def _tree(self) -> Tree:
        return grow(self._basis, self._indices, self.dimensions)

    @cached_property
    def _hierarchy(self) -> Hierarchy:
        return Hierarchy(self._basis, self._indices)

    @cached_property
    def _widths(self) -> Floats:
        return self._box[:, 1] - self._box[:, 0]

    def _integrals(self) -> Floats:
        """Of each basis function over the box."""
        first = self._basis.integral(np.zeros(1, np.int64))
        return np.prod(first * self._widths) * np.prod(self._basis.integral(indices.nodes_of(self._indices)) / first, 1)

    def _in_unit_box(self, rows: Floats) -> Floats:
        unit = np.subtract(rows, self._box[:, 0], order="C")
        unit /= self._widths
        return unit

    def _with(self, points: Integers) -> "SparseGrid":
        if np.array_equal(points, self._indices):
            return self  # with the tables that it has made
        grid = object.__new__(SparseGrid)
        grid._box, grid._basis, grid._indices = self._box, self._basis, points
        return grid

    def _require_alike(self, other: "SparseGrid") -> None:
        if self._basis != other._basis or not np.array_equal(self._box, other._box):
            raise InputError(
                f"{self} and {other} differ in their box or basis. Evaluate at the other's `points` instead."
            )


def _between(lower: Floats, upper: Floats, share: Floats) -> Floats:
    """Exactly the bounds at the shares 0 and 1."""
    return (1.0 - share) * lower + share * upper
