"""Sparse grids against Tasmanian, and against the dense kernel of Scheidegger, Mikushin, Kübler and Schenk (2018).

Tasmanian is optional: without it, its rows give our times alone. docs/sparse-grids.md says how to install it.
"""

import os
import re
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numba import njit
from table import Row, main

from gridsolve import SparseGrid, SparseInterpolant
from gridsolve.approximation.sparse import walk
from gridsolve.arrays import Floats

os.environ["OMP_NUM_THREADS"] = "1"  # Tasmanian reads it as it loads
try:
    import Tasmanian
except (ImportError, OSError):
    Tasmanian = None

# Tasmanian's rule, order, and the level that it calls depth 0.
PEER_BASES = {
    "linear": ("localp", 1, 1),
    "quadratic": ("localp", 2, 1),
    "cubic": ("localp", 3, 1),
    "zero-boundary": ("localp-zero", 1, 1),
    "boundary-points": ("localp-boundary", 1, 0),
}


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


def kinked(x: Floats, outputs: int) -> Floats:
    """Like the policy of a model with a constraint for each pair of coordinates."""
    half = x.shape[1] // 2
    slack = np.maximum(x[:, :half] - 0.8 * x[:, half:] + 0.2 * x.mean(axis=1, keepdims=True) - 0.3, 0)
    return np.hstack([smooth(x, outputs - half), slack])


def uniform(count: int, dimensions: int) -> Floats:
    return np.random.default_rng(1).random((count, dimensions))


def peer_of(grid: SparseGrid, function: Callable[[Floats, int], Floats], outputs: int) -> Any:
    """Tasmanian's fit on the same points."""
    rule, order, first = PEER_BASES[grid.basis]
    level = int(grid.levels[-1])
    regular = len(grid) == SparseGrid.count(grid.dimensions, level, grid.basis)
    peer = Tasmanian.makeLocalPolynomialGrid(grid.dimensions, outputs, level - first if regular else 0, order, rule)
    peer.setDomainTransform(np.array(grid.box))
    if regular:
        peer.loadNeededValues(function(peer.getNeededPoints(), outputs))
    else:
        peer.beginConstruction()
        peer.loadConstructedPoint(np.array(grid.points), function(grid.points, outputs))
        peer.finishConstruction()
    assert peer.getNumLoaded() == len(grid)
    return peer


def against_tasmanian(grid: SparseGrid, function: Callable[[Floats, int], Floats], outputs: int, count: int) -> Row:
    fitted, x = grid.fit(function(grid.points, outputs)), uniform(count, grid.dimensions)
    kind = "adaptive" if function is kinked else "regular"
    title = f"Evaluate, {kind}: {grid.dimensions} dimensions, {len(grid):,} points, {outputs} outputs"
    if Tasmanian is None:
        return Row(title, f"{seconds(lambda: fitted(x))[0] / count * 1e6:.2f} µs a point", "Tasmanian is not installed")
    peer = peer_of(grid, function, outputs)
    ours, theirs = (each / count * 1e6 for each in seconds(lambda: fitted(x), lambda: peer.evaluateBatch(x)))
    gap = abs(fitted(x) - peer.evaluateBatch(x)).max()
    return Row(
        title,
        f"{ours:.2f} µs a point",
        f"Tasmanian: {theirs:.1f} µs; values differ by {gap:.0e}",
        f"{theirs / ours:.1f}",
    )


def agreement() -> Row:
    gap, x = 0.0, uniform(1000, 3)
    for basis in PEER_BASES:
        grid = SparseGrid([(0, 1)] * 3, 7, basis)
        gap = max(gap, abs(grid.fit(smooth(grid.points, 4))(x) - peer_of(grid, smooth, 4).evaluateBatch(x)).max())
    return Row(f"Largest difference from Tasmanian in {len(PEER_BASES)} bases, 3 dimensions, level 7", f"{gap:.0e}")


@njit(fastmath=True)
def dense_kernel(x: Floats, scales: Any, offsets: Any, surpluses: Floats, values: Floats) -> None:
    """The paper's figure 5, right: every point's every dimension, until a factor is zero.

    A factor is 1 - |scale x - offset|, with no branch on the level, and the loop over outputs is vectorised.
    """
    for p in range(len(x)):
        values[p] = 0.0
        for point in range(len(surpluses)):
            weight = 1.0
            for dimension in range(x.shape[1]):
                factor = 1.0 - abs(scales[point, dimension] * x[p, dimension] - offsets[point, dimension])
                if factor <= 0.0:
                    break
                weight *= factor
            else:
                for output in range(values.shape[1]):
                    values[p, output] += weight * surpluses[point, output]


@njit(fastmath=True)
def stream(array: Floats) -> float:
    total = 0.0
    for i in range(len(array)):
        total += array[i]
    return total


def memory_bandwidth() -> float:
    """Bytes a second that one core reads from an array far larger than the caches."""
    array = np.ones(2**26)
    return array.nbytes / seconds(lambda: stream(array))[0]


def against_dense(fitted: SparseInterpolant, count: int, dense_count: int, paper: str) -> Iterator[Row]:
    grid, outputs = fitted.grid, fitted.surpluses.shape[1]
    levels = grid.levels_by_dimension
    scales = np.where(levels > 1, 2 ** (levels - 1), 0).astype(np.uint16)
    offsets = (scales * grid.points).astype(np.uint16)
    x, values, dense = uniform(count, grid.dimensions), np.empty((count, outputs)), np.empty((dense_count, outputs))
    ours, theirs = seconds(
        lambda: fitted.evaluate(x, values),
        lambda: dense_kernel(x[:dense_count], scales, offsets, fitted.surpluses, dense),
    )
    np.testing.assert_allclose(values[:dense_count], dense, rtol=0, atol=1e-12)
    ours, theirs = ours / count, theirs / dense_count
    title = f"{grid.dimensions} dimensions, {len(grid):,} points, {outputs} outputs"
    yield Row(
        f"Evaluate: {title}",
        f"{ours * 1e6:.1f} µs a point",
        f"dense: {theirs * 1e6:.0f} µs",
        f"{theirs / ours:.1f}",
        paper,
    )
    rate, limit = grid.basis_matrix(x[:1]).nnz * outputs * 8 / ours, memory_bandwidth()
    yield Row(
        f"Surpluses read, over 100% through the caches: {title}",
        f"{rate / 1e9:.0f} GB/s",
        f"one core streams {limit / 1e9:.1f} GB/s from memory",
        f"{rate / limit:.0%}",
    )


def with_gradients(fitted: SparseInterpolant, outputs: int, dimensions: int, count: int) -> Row:
    grid, x = fitted.grid, uniform(count, fitted.grid.dimensions)
    values, gradients = np.empty((count, fitted.surpluses.shape[1])), np.empty((count, outputs, dimensions))
    both, alone = seconds(
        lambda: fitted.evaluate(x, values, gradients, dimensions=slice(dimensions)), lambda: fitted.evaluate(x, values)
    )
    return Row(
        f"Values and {outputs} × {dimensions} derivatives: {grid.dimensions} dimensions, {len(grid):,} points",
        f"{both / count * 1e6:.1f} µs a point",
        f"differences: {dimensions + 1} evaluations of {alone / count * 1e6:.1f} µs",
        f"{(dimensions + 1) * alone / both:.1f}",
    )


def vector_instructions() -> Row:
    SparseGrid((0, 1), 1).fit(np.ones((1, 32)))(0.5)
    cached = walk.sum_kernel(32)
    fresh = njit(cached.py_func)  # a kernel from the cache keeps no assembly
    fresh.compile(cached.signatures[0])
    registers = set(re.findall(r"vfmadd\d+pd.*%([yz])mm", fresh.inspect_asm(fresh.signatures[0])))
    found = "AVX-512" if "z" in registers else "AVX2" if registers else "neither AVX2 nor AVX-512"
    return Row("Fused multiply-adds in the evaluation's assembly", found)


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
    if Tasmanian and basis in PEER_BASES:
        peer = peer_of(SparseGrid(box, 1, basis), lambda x, _: ridge(x)[:, None], 1)
        for _ in range(max_level - 1):
            peer.setSurplusRefinement(0.01 / abs(peer.getLoadedValues()).max(), 0, "classic")
            peer.loadNeededValues(ridge(peer.getNeededPoints())[:, None])
        baseline = f"Tasmanian, by the paper's rule: {peer.getNumLoaded():,} points, {errors(peer.evaluateBatch)}"
    else:
        full = SparseGrid(box, max_level, basis)
        baseline = f"regular: {len(full):,} points, {errors(full.fit(ridge))}"
    return Row(f"Adaptive fit of a ridge in {dimensions}D, threshold 0.01", ours, baseline, paper=paper)


def rows(quick: bool) -> list[Row]:
    """Evaluation, fitting and refinement of sparse grids, on one thread."""
    cut = 10 if quick else 1
    result = [
        paper_function(1, 0.01, "modified", 10, "109 points, about 1e-2"),
        paper_function(2, 0.1, "linear", 16, "4,411 points, 1.4e-2"),
        *([agreement()] if Tasmanian else []),
        vector_instructions(),
    ]
    for dimensions, level, outputs, count in [
        (4, 7, 5, 20_000),
        (8, 5, 9, 5000),
        (20, 4, 11, 2000),
        (59, 3, 118, 1000),
    ]:
        result.append(against_tasmanian(SparseGrid([(0, 1)] * dimensions, level), smooth, outputs, count // cut))

    deep = SparseGrid([(0, 1)] * 8, 3).fit(lambda x: kinked(x, 9))
    deep = deep.refine(lambda x: kinked(x, 9), 0.01 if quick else 0.003, max_level=8)
    result.append(against_tasmanian(deep.grid, kinked, 9, 2000 // cut))
    countries = SparseGrid([(0, 1)] * 24, 3).fit(lambda x: smooth(x, 13))
    generations = SparseGrid([(0, 1)] * 59, 3).fit(lambda x: smooth(x, 118))
    result.append(with_gradients(deep, 9, 4, 10_000 // cut))
    result.append(with_gradients(countries, 13, 12, 10_000 // cut))
    result.append(with_gradients(generations, 59, 59, 1000 // cut))
    result += against_dense(generations, 1000, 200 // cut, "197 µs; dense 820 µs")
    if not quick:
        values = smooth(SparseGrid([(0, 1)] * 59, 4).points, 118)
        start = time.perf_counter()
        largest = SparseGrid([(0, 1)] * 59, 4).fit(values)
        largest(largest.grid.points[0])
        title = f"Build, fit and first evaluate: 59 dimensions, {len(values):,} points, 118 outputs"
        result.append(Row(title, f"{time.perf_counter() - start:.1f} s"))
        result += against_dense(largest, 512, 20, "4,251 µs; dense 18,884 µs")
    return result


if __name__ == "__main__":
    main(rows)
