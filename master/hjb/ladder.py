"""The grids of an HJB run: coarse ones that lead up to the one asked for, and then its refinements."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from gridsolve.approximation.grids import Grid, finest_level
from gridsolve.approximation.sparse import SparseGrid
from gridsolve.approximation.tensor import TensorGrid
from gridsolve.arrays import Floats
from gridsolve.errors import InputError
from gridsolve.memory import require_memory
from gridsolve.modelling.hjb import DEEPEST_LEVEL
from gridsolve.modelling.states import StateSpace

_BASIS = "boundary-points"
_FEW_POINTS = 100
"""A grid of no more points needs no coarser one to start from."""

_FIRST_THRESHOLD = 0.01


class Ladder:
    def __init__(self, meta: Mapping[str, Any], space: StateSpace) -> None:
        self._settings, self._space, self._weights = meta["settings"], space, np.array(meta["weights"])
        self._box, level = space.box, self._settings["level"]
        self._full = self._settings["approximation"] == "full"
        self._sides = meta["sides"] or [2 ** min(level, 64) + 1] * space.dimensions
        self.threshold = self._settings["threshold"] or (_FIRST_THRESHOLD if self._settings["max_points"] else None)
        fix = "Lower `level` or `points`, or set approximation=sparse" if self._full else "Lower `level`"
        self.bytes = self._memory(self._count(0), self._entries(level), fix)
        """What a task on the finest regular grid needs."""

        if (most := self._settings["max_points"]) and most < self._count(0):
            raise InputError(
                f"max_points={most} is below the {self._count(0):,} points of level {level}. Lower `level`."
            )

    def rungs(self) -> list[int]:
        """The regular grids to solve in turn, each as how many times its step is doubled. Each has far more points."""
        rungs = [0]
        for halvings in range(1, max(self._sides).bit_length() - 2 if self._full else self._settings["level"]):
            if self._count(rungs[0]) > max(_FEW_POINTS, 3.5 * self._count(halvings)):
                rungs.insert(0, halvings)
        return rungs

    def regular(self, halvings: int) -> Grid:
        if self._full:
            return TensorGrid(self._box, self._halved(halvings))
        return SparseGrid(self._box, self._settings["level"] - halvings, _BASIS)

    def adapted(self, grid: SparseGrid, functions: Floats, threshold: float, first: bool) -> tuple[SparseGrid, float]:
        """The next grid and threshold, from the value and policy as (points, discrete states, functions).

        The grid is the same object if there is no more to do. With `max_points`, the threshold is halved until it adds
        a point, and the last refinement takes as many of the largest surpluses as there is room for.
        """
        surpluses = grid.fit(functions.reshape(len(grid), -1)).surpluses.reshape(functions.shape)
        ranges = np.maximum(np.ptp(functions, axis=(0, 1)), 1e-9 * np.abs(functions).max(axis=(0, 1)) + 1e-300)
        sizes = np.abs(surpluses).max(axis=1) / ranges
        combine: Any = {"or": np.max, "and": np.min, "sum": np.sum}[self._settings["combine"]]
        indicator = combine((sizes * self._weights)[:, self._weights > 0], axis=1)
        most = self._settings["max_points"]
        max_level = self._settings["max_level"] or (
            DEEPEST_LEVEL if most else min(finest_level(self._settings), DEEPEST_LEVEL)
        )

        def at(threshold: float) -> SparseGrid:
            marked = indicator > threshold
            kept = grid.coarsen(marked | (sizes[:, 0] > threshold / 10))  # by the value, whatever refines
            new = kept.refine(marked[grid.locate(kept)], max_level)
            # After the first round a grid must grow, or points could come and go for ever.
            return (
                new if len(new) > len(grid) or (first and not most and new != grid) else grid.refine(marked, max_level)
            )

        while (new := at(threshold)) is grid and most and threshold > 1e-14:
            threshold /= 2
        if most and len(new) > most:
            new, low, high = grid, threshold, indicator.max()
            for _ in range(12):
                middle = math.sqrt(low * high)
                new, low, high = (tried, low, middle) if len(tried := at(middle)) <= most else (new, middle, high)
        levels = new.levels_by_dimension
        self._memory(
            len(new), np.where(levels, levels + 2.0, 1).prod(axis=1).sum(), "Raise `threshold`, or lower `max_level`"
        )
        return new, threshold

    def _halved(self, halvings: int) -> list[int]:
        return [max(3, ((side - 1) >> halvings) + 1) for side in self._sides]

    def _count(self, halvings: int) -> int:
        if self._full:
            return math.prod(self._halved(halvings))
        return SparseGrid.count(self._space.dimensions, self._settings["level"] - halvings, _BASIS)

    def _entries(self, level: int) -> float:
        """Of the matrix that turns surpluses into values. A point of level l > 0 lies under l + 2 functions."""
        by_level = [2.0] + [2.0 ** (l - 1) * (l + 2) for l in range(1, min(level, 64) + 1)]
        totals = np.ones(1)
        for _ in range(self._space.dimensions):
            totals = np.convolve(totals, by_level)[: level + 1]
        return float(totals.sum())

    def _memory(self, points: int, entries: float, fix: str) -> float:
        """For the differences and the linear system. A grid that cannot fit is refused."""
        d, count = self._space.dimensions, self._space.discrete_count
        nodal = self._full or d == 1
        size = count * (500.0 * (d + 1) * min(points, 10**300) + (0 if nodal else 90 * (d + 2) * entries))
        shown = f"{points:,}" if points < 10**12 else f"about 1e{math.log10(points):.0f}"
        require_memory(size, f"The differences on a grid of {shown} points in {d} dimensions", f"{fix}.")
        return size
