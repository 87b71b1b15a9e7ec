"""Adaptive sparse grids with local hierarchical bases.

`functions` defines one dimension, `indices` sets of points in many, and `grid` is what callers use.
Fitting is in `hierarchy`. Evaluation is a `walk` through the `tree` of subspaces.
"""

from gridsolve.approximation.sparse.grid import SparseGrid, SparseInterpolant

__all__ = ["SparseGrid", "SparseInterpolant"]
