"""Evaluation of sparse grids against Tasmanian, on the same points and on one thread each.

Both evaluate one batch of uniform points with all outputs, and the best of five turns counts. The script is skipped
unless Tasmanian is installed, as the manual's page on sparse grids describes.
"""

import os
from collections.abc import Callable
from typing import Any

import numpy as np
from sparse_grids import seconds, smooth, uniform
from table import Row, Skipped, main

from gridsolve import SparseGrid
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


def kinked(x: Floats, outputs: int) -> Floats:
    """Like the policy of a model with a constraint for each pair of coordinates."""
    half = x.shape[1] // 2
    slack = np.maximum(x[:, :half] - 0.8 * x[:, half:] + 0.2 * x.mean(axis=1, keepdims=True) - 0.3, 0)
    return np.hstack([smooth(x, outputs - half), slack])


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
    peer = peer_of(grid, function, outputs)
    ours, theirs = (each / count * 1e6 for each in seconds(lambda: fitted(x), lambda: peer.evaluateBatch(x)))
    gap = abs(fitted(x) - peer.evaluateBatch(x)).max()
    return Row(
        title,
        f"{ours:.2f} µs a point",
        f"Tasmanian: {theirs:.1f} µs; values differ by {gap:.0e}",
        f"{theirs / ours:.1f}",
        label=f"{kind}: {grid.dimensions} dimensions, {len(grid):,} points, against Tasmanian",
        speedup=theirs / ours,
    )


def agreement() -> Row:
    gap, x = 0.0, uniform(1000, 3)
    for basis in PEER_BASES:
        grid = SparseGrid([(0, 1)] * 3, 7, basis)
        gap = max(gap, abs(grid.fit(smooth(grid.points, 4))(x) - peer_of(grid, smooth, 4).evaluateBatch(x)).max())
    return Row(f"Largest difference from Tasmanian in {len(PEER_BASES)} bases, 3 dimensions, level 7", f"{gap:.0e}")


def rows(quick: bool) -> list[Row]:
    """Evaluation of sparse grids against Tasmanian."""
    if Tasmanian is None:
        raise Skipped("Tasmanian is not installed.")
    cut, result = 10 if quick else 1, [agreement()]
    for dimensions, level, outputs, count in (4, 7, 5, 20_000), (8, 5, 9, 5000), (20, 4, 11, 2000), (59, 3, 118, 1000):
        result.append(against_tasmanian(SparseGrid([(0, 1)] * dimensions, level), smooth, outputs, count // cut))
    deep = SparseGrid([(0, 1)] * 8, 3).fit(lambda x: kinked(x, 9))
    deep = deep.refine(lambda x: kinked(x, 9), 0.01 if quick else 0.003, max_level=8)
    return [*result, against_tasmanian(deep.grid, kinked, 9, 2000 // cut)]


if __name__ == "__main__":
    main(rows)
