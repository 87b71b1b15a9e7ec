"""The linear system of an implicit step.

In one dimension it is banded. In more, BiCGSTAB solves it with an incomplete factorisation that is reused, or else LU.
"""

from contextlib import suppress

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator, bicgstab, splu

from gridsolve.approximation.banded import BandedLU
from gridsolve.arrays import Floats
from gridsolve.worker.hjb.ilu import IncompleteLU
from gridsolve.worker.hjb.scheme import Scheme

_ACCURACY = 1e-4
"""Of the residual. The unknown is a correction, so what one step leaves the next removes."""

_DROPS = (1e-2, 1e-3, 1e-4)
_MOST_ITERATIONS = 30

_LARGEST_DIRECT = 20_000
"""On a sparse grid LU fills in much of the matrix, so beyond this many nodes a smaller step is the better way out."""


class LinearSolver:
    """It factorises the system with its equations hierarchised, as its unknowns are.

    Most entries are then negligible. With equations by node, the factors would have to hold the whole change of basis.
    """

    def __init__(self, scheme: Scheme) -> None:
        self._scheme, self._drops = scheme, list(_DROPS)
        self._factors: IncompleteLU | None = None
        # In order of position a drift leads to near neighbours, and there is less fill than in order of level.
        self._order = np.lexsort(scheme.places)

    def solve(self, matrix: csr_array, b: Floats) -> Floats:
        """NaN if it cannot be solved."""
        if not np.isfinite(b).all():
            return b
        if self._scheme.is_monotone:
            if len(self._scheme.places) == 1 and (x := self._banded(matrix, b)) is not None:
                return x
            matrix.sum_duplicates()
            matrix.eliminate_zeros()
        if self._scheme.is_graded:  # The equations of narrow cells would swamp the others in the residual.
            diagonal = np.abs(matrix.diagonal())
            matrix.data /= np.repeat(diagonal, np.diff(matrix.indptr))
            b = b / diagonal
        if self._factors is not None and (x := self._iterate(matrix, b)) is not None:
            return x
        while self._drops and len(self._scheme.places) > 1:  # in one dimension LU has no fill
            self._factors = IncompleteLU(self._scheme.coefficients(matrix)[self._order][:, self._order], self._drops[0])
            if (x := self._iterate(matrix, b)) is not None:
                return x
            del self._drops[0]
        self._factors, self._drops = None, list(_DROPS)
        if self._scheme.is_monotone or len(b) <= _LARGEST_DIRECT:
            with suppress(RuntimeError):  # a singular matrix
                # A monotone scheme needs no pivoting, which would mix the rounding of large values into small ones.
                return splu(matrix.tocsc(), diag_pivot_thresh=0.0 if self._scheme.is_graded else None).solve(b)
        return np.full(len(b), np.nan)

    def _banded(self, matrix: csr_array, b: Floats) -> Floats | None:
        """By the transpose, whose diagonal outweighs its columns, so that no rows are exchanged."""
        rank = np.empty_like(self._order)
        rank[self._order] = np.arange(len(b))
        factors = BandedLU.of(rank[matrix.indices], np.repeat(rank, np.diff(matrix.indptr)), matrix.data, len(b))
        return None if factors is None else factors.solve(b[self._order], transposed=True)[rank]

    def _iterate(self, matrix: csr_array, b: Floats) -> Floats | None:
        def precondition(residual: Floats) -> Floats:
            assert self._factors is not None
            x = np.empty(len(residual))
            x[self._order] = self._factors.solve(self._scheme.coefficients(residual)[self._order])
            return x

        size = np.abs(b).max() or 1.0  # SciPy's test for a breakdown is absolute
        inverse = LinearOperator(matrix.shape, precondition, dtype=float)
        x, failed = bicgstab(matrix, b / size, M=inverse, rtol=_ACCURACY, maxiter=_MOST_ITERATIONS)
        return None if failed else x * size
