"""A sparse grid behind the solvers' one interface. Its coefficients are surpluses."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from types import ModuleType
from typing import ClassVar, Self

import numpy as np

from gridsolve.approximation.basis import Basis, Derivatives, GridSettings, Interpolant, Tables
from gridsolve.approximation.clusters import Cluster
from gridsolve.approximation.sparse import SparseGrid, SparseInterpolant, indices, interactions, nearby, pointwise, size
from gridsolve.approximation.sparse.cuda import CudaInterpolant
from gridsolve.approximation.sparse.functions import ZERO_BOUNDARY, Family
from gridsolve.arrays import Arrays, Floats, Integers
from gridsolve.symbolic.expression import Value, call
from gridsolve.symbolic.graph import Functions
from gridsolve.symbolic.traced import symbols

_DEEPEST = 24


class Sparse(Basis):
    adapts = True

    def __init__(self, grid: SparseGrid) -> None:
        self.grid, self.box = grid, grid.box

    @classmethod
    def regular(cls, box: Floats, settings: GridSettings) -> Self:
        if (most := settings.interactions) is None:
            return cls(SparseGrid(box, settings.level, settings.basis))
        centre, rise = SparseGrid(box, 1, settings.basis), settings.level - 1
        size.require_room_for_level(centre._family, len(box), rise, most)
        return cls(centre._with(indices.regular(centre._family, len(box), rise, most)))

    @classmethod
    def count(cls, dimensions: int, settings: GridSettings) -> int:
        whole, most = SparseGrid.count(dimensions, settings.level, settings.basis), settings.interactions
        return whole if most is None else size.count(Family.named(settings.basis), dimensions, settings.level - 1, most)

    @classmethod
    def coarser(cls, settings: GridSettings) -> GridSettings | None:
        lowest = 1 if settings.basis == "boundary-points" else 2
        return replace(settings, level=settings.level - 1) if settings.level > lowest else None

    @classmethod
    def finer(cls, settings: GridSettings) -> GridSettings:
        if settings.threshold is None:
            return replace(settings, level=settings.level + 1)
        most = settings.max_points and 2 * settings.max_points
        return replace(settings, threshold=settings.threshold / 4, max_level=settings.finest_level + 1, max_points=most)

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        return cls(SparseGrid.from_arrays(arrays))

    def to_arrays(self) -> Arrays:
        return self._arrays

    @cached_property
    def _arrays(self) -> Arrays:
        return self.grid.to_arrays()

    def describe(self) -> str:
        (first, last), most = self.grid.levels[[0, -1]].tolist(), self.grid._indices.shape[1]
        is_limited = first == 1 and most < min(last - 1, self.dimensions)
        if is_limited and len(self) == size.count(self.grid._family, self.dimensions, last - 1, most):
            return f"sparse-{most} of level {last}"
        is_regular = last < first + 30 and len(self) == SparseGrid.count(self.dimensions, last, self.grid.basis)
        return f"sparse of level {last}" if is_regular else f"adaptive sparse up to level {last}"

    def __len__(self) -> int:
        return len(self.grid)

    @property
    def points(self) -> Floats:
        return self.grid.points

    def fit(self, values: Floats, slopes: Floats | None = None) -> Floats:
        return self.grid._hierarchy.surpluses(values)

    def at_nodes(self, coefficients: Floats) -> Floats:
        return self.grid._hierarchy.values(coefficients)

    def function(self, coefficients: Floats) -> Callable[[Floats], Floats]:
        return SparseInterpolant(self.grid, coefficients)

    def surpluses(self, coefficients: Floats) -> Floats:
        return coefficients[:, None]

    def refined(self, excess: Floats, settings: GridSettings) -> Self:
        grid, active, finest = self.grid, excess[:, 0] >= 1, _DEEPEST if settings.relative else settings.finest_level
        if (most := settings.interactions) is None:
            finer = grid.refine(active, finest)
        else:
            family, points, chosen = grid._family, grid._indices, active & (grid.levels < finest)
            added = interactions.children(family, points, chosen, active, self.dimensions, most)
            finer = grid._with(indices.closed(family, points, added))
        return self if finer is grid else type(self)(finer)

    def pruned(self, excess: Floats) -> Self:
        return type(self)(self.grid.coarsen(excess >= 1))

    def locate(self, finer: Self) -> Integers:
        return self.grid.locate(finer.grid)

    def joined(self, other: Self) -> Self:
        return type(self)(self.grid | other.grid)

    def truncated(self, coefficients: Floats, steps: int) -> Floats:
        """Without the points that have no children, `steps` times over."""
        kept = self.grid
        for _ in range(steps):
            kept = kept.coarsen(kept._hierarchy.is_parent())
        return coefficients * (kept.locate(self.grid) >= 0)[:, None]

    @property
    def formula(self) -> "_Walk":
        return _Walk()

    @cached_property
    def _header(self) -> pointwise.Header:
        return pointwise.Header(self.box, self.grid._tree)

    def tables(self, coefficients: Floats) -> Tables:
        point_of = self.grid._tree.point_of
        by_vertex = np.ascontiguousarray(coefficients.take(point_of, axis=1, mode="clip"))
        by_vertex[:, point_of >= len(self)] = 0.0
        addresses = by_vertex.ctypes.data + by_vertex[0].nbytes * np.arange(len(by_vertex))
        rows = np.column_stack([np.full(len(addresses), self._header.address), addresses]).astype(float)
        return Tables({}, {"addresses": rows}, (self._header, by_vertex))

    def cost(self, columns: int) -> float:
        """It grows as the subspaces do: those of the regular grid of its finest level, or fewer if it adapts."""
        rise = int(self.grid.levels[-1] - self.grid.levels[0])
        return 300 + min(math.comb(rise + self.dimensions, self.dimensions), len(self) ** 0.8) * (20 + columns / 2)

    def interpolant(self, coefficients: Floats) -> Interpolant:
        fitted = SparseInterpolant(self.grid, coefficients)
        starts_constant = self.grid._family.kind < ZERO_BOUNDARY  # Otherwise each term has every dimension.
        return _InClusters(fitted, self._visits) if starts_constant else _InBatches(fitted)

    @cached_property
    def _visits(self) -> Callable[[Cluster], nearby.Visits]:
        return cache(partial(nearby.visits, self.grid._tree))

    @property
    def finest_cells(self) -> Integers:
        return 2 ** self.grid.levels_by_dimension.max(axis=0)

    @property
    def is_full(self) -> bool:
        return self.dimensions == 1

    @property
    def overlap(self) -> float:
        """With boundary points, a coordinate of level l > 0 lies under l + 2 functions."""
        levels = self.grid.levels_by_dimension
        return 0.0 if self.is_full else float(np.where(levels, levels + 2.0, 1).prod(axis=1).sum())

    @classmethod
    def regular_overlap(cls, dimensions: int, settings: GridSettings) -> float:
        by_level, totals = [2.0] + [2.0 ** (l - 1) * (l + 2) for l in range(1, min(settings.level, 64) + 1)], np.ones(1)
        for _ in range(dimensions):
            totals = np.convolve(totals, by_level)[: settings.level + 1]
        return float(totals.sum()) if dimensions > 1 else 0.0

    def terms_at(self, x: Floats, along: int | None = None) -> tuple[Integers, Floats]:
        return np.arange(len(self))[None], self.grid.basis_matrix(x).toarray()


@dataclass(frozen=True)
class _Walk:
    """The kernel calls a C function, which walks the grid at the addresses in its table."""

    order: ClassVar[int] = 1
    is_portable: ClassVar[bool] = False

    @property
    def functions(self) -> Functions:
        return {"sparse grid": pointwise.value_and_gradient()}

    def derivatives(self, x: Sequence[Value], columns: int, order: int) -> list[Derivatives]:
        keys = [(), *((axis,) for axis in range(len(x)))]
        results = iter(call("sparse grid", [*symbols("addresses", 2), *x], columns * len(keys)))
        return [{key: next(results) for key in keys} for _ in range(columns)]


class _InBatches:
    def __init__(self, interpolant: SparseInterpolant) -> None:
        self._interpolant = interpolant

    def evaluate(
        self, points: Floats, values: Floats, gradients: Floats | None = None, *, dimensions: Sequence[int] = ()
    ) -> None:
        self._interpolant.evaluate(points, values, gradients, dimensions=dimensions)

    def on_gpu(self, cupy: ModuleType, launcher: Callable[[str, str], Callable[..., None]]) -> Interpolant:
        return CudaInterpolant(self._interpolant, cupy, launcher)


class _InClusters(_InBatches):
    def __init__(self, interpolant: SparseInterpolant, visits: Callable[[Cluster], nearby.Visits]) -> None:
        super().__init__(interpolant)
        self._visits = visits

    def on_clusters(self, cluster: Cluster, rows: Floats, outputs: int) -> Floats:
        grid, strips = self._interpolant.grid, self._interpolant._strips
        leading = strips[: -(-outputs // strips.shape[2])]
        return nearby.sums(grid._tree, self._visits(cluster), grid._in_unit_box(rows), leading)
