"""The name under which release 0.1 pickled an interpolant, as a stored run of an untraced model may hold one."""

from gridsolve.approximation.sparse.grid import SparseInterpolant as SparseInterpolant
