"""Sparse grids on their own, on one thread: adaptive fits, and the speed of evaluation.

The ridges are the test functions of Brumm and Scheidegger (2017). The errors that they print match the largest relative
error, though their formula is the absolute one. The dense baseline is the kernel of Scheidegger, Mikushin, Kübler and
Schenk (2018), which visits every point of the grid. Like ours, it is compiled for this processor and vectorised over
the outputs, and it is given the same points. The best of five turns counts.
"""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import njit
from peak import peak_flops
from table import Row, main

from gridsolve import SparseGrid, SparseInterpolant
from gridsolve.arrays import Floats

_BLOCK = 64
"""The dense kernel takes so many points at a time, as ours does, so that a row of surpluses is fetched once for all."""


def seconds(*calls: Callable[[], Any], repeats: int = 5) -> list[float]:
    """The best time of each call. They take turns, so that a busy moment does not fall on one alone."""
    best = [np.inf] * len(calls)
    for _ in range(repeats):
        for i, call in enumerate(calls):
            start = time.perf_counter()
            call()
            best[i] = min(best[i], time.perf_counter() - start)
    return best


def smooth(x: Floats, outputs: int) -> Floats:
    """Not a sum of functions of a few coordinates, so that no surplus is zero."""
    return np.cos(x @ np.random.default_rng(0).uniform(0, 4 / x.shape[1], (x.shape[1], outputs)))


def uniform(count: int, dimensions: int) -> Floats:
    return np.random.default_rng(1).random((count, dimensions))


@njit(fastmath=True)
def dense_kernel(x: Floats, scales: Any, offsets: Any, surpluses: Floats, values: Floats) -> None:
    """The paper's figure 5, right: every point's every dimension, until a factor is zero.

    A factor is 1 - |scale x - offset|, with no branch on the level, and the loop over outputs is vectorised.
    """
    values[:] = 0.0
    for first in range(0, len(x), _BLOCK):
        for point in range(len(surpluses)):
            for p in range(first, min(first + _BLOCK, len(x))):
                weight = 1.0
                for dimension in range(x.shape[1]):
                    factor = 1.0 - abs(scales[point, dimension] * x[p, dimension] - offsets[point, dimension])
                    if factor <= 0.0:
                        break
                    weight *= factor
                else:
                    for output in range(values.shape[1]):
                        values[p, output] += weight * surpluses[point, output]


def against_dense(fitted: SparseInterpolant, count: int, paper: str) -> list[Row]:
    grid, outputs = fitted.grid, fitted.surpluses.shape[1]
    levels = grid.levels_by_dimension
    scales = np.where(levels > 1, 2 ** (levels - 1), 0).astype(np.uint16)
    offsets = (scales * grid.points).astype(np.uint16)
    x, values, dense = uniform(count, grid.dimensions), np.empty((count, outputs)), np.empty((count, outputs))
    times = seconds(
        lambda: fitted.evaluate(x, values), lambda: dense_kernel(x, scales, offsets, fitted.surpluses, dense)
    )
    np.testing.assert_allclose(values, dense, rtol=0, atol=1e-12)
    ours, theirs = (each / count for each in times)
    title, rate = (
        f"{grid.dimensions} dimensions, {len(grid):,} points",
        2 * grid.basis_matrix(x[:1]).nnz * outputs / ours,
    )
    return [
        Row(
            f"Evaluate: {title}, {outputs} outputs",
            f"{ours * 1e6:.1f} µs a point",
            f"dense: {theirs * 1e6:.0f} µs",
            f"{theirs / ours:.1f}",
            paper,
            label=f"{title}, against a dense kernel",
            speedup=theirs / ours,
        ),
        Row(
            f"Its arithmetic: {title}",
            f"{rate / 1e9:.1f} GFLOP/s",
            f"peak: {peak_flops() / 1e9:.0f} GFLOP/s",
            f"{rate / peak_flops():.0%}",
        ),
    ]


def paper_function(dimensions: int, offset: float, basis: str, max_level: int, paper: str) -> Row:
    """Brumm and Scheidegger's equations 35 and 36. The errors that they print are the relative ones."""

    def ridge(x: Floats) -> Floats:
        return 1 / (abs(0.5 - (x**4).sum(axis=1)) + offset)

    def errors(fit: Callable[[Floats], Floats]) -> str:
        """The largest among 1,000 points, as in the paper; the median of 41 such samples."""
        x = uniform(41_000, dimensions)
        gaps = abs(fit(x).ravel() - ridge(x))
        relative, absolute = (np.median(each.reshape(41, -1).max(axis=1)) for each in (gaps / ridge(x), gaps))
        return f"error {relative:.1e} relative, {absolute:.1e} absolute"

    box = [(0, 1)] * dimensions
    refined = SparseGrid(box, 1, basis).fit(ridge).refine(ridge, 0.01, max_level)
    fitted = refined.coarsen(0.01)
    ours = f"{len(fitted.grid):,} points ({len(refined.grid):,} before coarsening), {errors(fitted)}"
    full = SparseGrid(box, max_level, basis)
    baseline = f"regular: {len(full):,} points, {errors(full.fit(ridge))}"
    return Row(f"Adaptive fit of a ridge in {dimensions}D, threshold 0.01", ours, baseline, paper=paper)


def rows(quick: bool) -> list[Row]:
    """Evaluation, fitting and refinement of sparse grids, on one thread."""
    generations = SparseGrid([(0, 1)] * 59, 3).fit(lambda x: smooth(x, 118))
    result = [
        paper_function(1, 0.01, "modified", 10, "109 points, about 1e-2"),
        paper_function(2, 0.1, "linear", 10 if quick else 16, "4,411 points, 1.4e-2"),
        *against_dense(generations, 64 if quick else 1024, "197 µs; dense 820 µs"),
    ]
    if not quick:
        values = smooth(SparseGrid([(0, 1)] * 59, 4).points, 118)
        start = time.perf_counter()
        largest = SparseGrid([(0, 1)] * 59, 4).fit(values)
        largest(largest.grid.points[0])
        title = f"Build, fit and first evaluate: 59 dimensions, {len(values):,} points, 118 outputs"
        result.append(Row(title, f"{time.perf_counter() - start:.1f} s"))
        result += against_dense(largest, 64, "4,251 µs; dense 18,884 µs")
    return result


if __name__ == "__main__":
    main(rows)
