"""The LU factors of a matrix whose entries lie near its diagonal, as those of one continuous state do."""

import numpy as np
from scipy.linalg.lapack import dgbtrf, dgbtrs

from gridsolve.arrays import Floats, Integers

_NARROW, _SMALL = 64, 2_000_000
"""A band may have so many diagonals, or else so many entries in all. Beyond that, sparse methods do less work."""


class BandedLU:
    """No rows are exchanged if each diagonal entry outweighs the rest of its column."""

    def __init__(self, factors: Floats, below: int, above: int, pivots: Integers) -> None:
        self._factors, self._below, self._above, self._pivots = factors, below, above, pivots

    @staticmethod
    def of(rows: Integers, columns: Integers, entries: Floats, size: int) -> "BandedLU | None":
        """None if the band is too wide. Entries in one place add up."""
        offsets = rows - columns
        below, above = int(offsets.max(initial=0)), -int(offsets.min(initial=0))
        height = 2 * below + above + 1  # LAPACK's layout has room for exchanges of rows.
        if height > _NARROW and size * height > _SMALL:
            return None
        band = np.bincount(columns * height + (offsets + (below + above)), entries, size * height)
        factors, pivots, _ = dgbtrf(band.reshape(size, height).T, below, above, overwrite_ab=True)
        return BandedLU(factors, below, above, pivots)

    def solve(self, b: Floats, transposed: bool = False) -> Floats:
        """It is not finite if the matrix is singular."""
        return dgbtrs(self._factors, self._below, self._above, b, self._pivots, trans=transposed)[0]
