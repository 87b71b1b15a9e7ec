"""An incomplete LU factorisation that drops small entries: Saad's ILUT, with no pivoting."""

import numpy as np
from scipy.sparse import csr_array

from gridsolve.arrays import Array, Floats, Integers
from gridsolve.jit import kernel

_SHIFT = 4
"""The row at work is searched in blocks of 2^_SHIFT columns, and a block that nothing has touched is passed over."""


class IncompleteLU:
    """Entries below `drop` times their row's diagonal are left out."""

    def __init__(self, matrix: csr_array, drop: float) -> None:
        self._factors = _factorise(matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32), matrix.data, drop)

    def solve(self, b: Floats) -> Floats:
        return _substitute(*self._factors, b)


@kernel
def _factorise(indptr: Integers, indices: Integers, data: Floats, drop: float) -> tuple[Array, ...]:
    """L and U in one matrix by rows. Row i begins at starts[i], and has its diagonal at pivots[i]."""
    n = len(indptr) - 1
    starts, pivots = np.zeros(n + 1, np.int64), np.zeros(n, np.int64)
    columns, entries = np.empty(len(data) + n, np.uint32), np.empty(len(data) + n)  # unsigned indices are faster
    row, touched, used = np.zeros(n + (1 << _SHIFT)), np.zeros((n >> _SHIFT) + 1, np.bool_), 0
    for i in range(n):
        if used + n > len(entries):
            columns, entries = np.concatenate((columns, columns)), np.concatenate((entries, entries))
        block = last = i >> _SHIFT
        touched[block] = True
        for e in range(indptr[i], indptr[i + 1]):
            k = indices[e]
            row[k], touched[k >> _SHIFT] = data[e], True
            block, last = min(block, k >> _SHIFT), max(last, k >> _SHIFT)
        small = drop * abs(row[i])
        while block <= last:
            for k in range(block << _SHIFT, (block + touched[block]) << _SHIFT):
                entry, row[k] = row[k], 0.0
                if k == i:
                    pivots[i] = used
                elif not abs(entry) > small:
                    continue
                elif k < i:
                    entry /= entries[pivots[k]]
                    for e in range(pivots[k] + 1, starts[k + 1]):
                        row[columns[e]] -= entry * entries[e]
                        touched[columns[e] >> _SHIFT] = True
                    last = max(last, int(np.int64(columns[starts[k + 1] - 1])) >> _SHIFT)
                columns[used], entries[used] = k, entry
                used += 1
            touched[block] = False
            block += 1
        starts[i + 1] = used
    return starts, pivots, columns[:used].copy(), entries[:used].copy()


@kernel
def _substitute(starts: Integers, pivots: Integers, columns: Integers, entries: Floats, b: Floats) -> Floats:
    x = np.empty(len(b))
    for i in range(len(b)):
        total = b[i]
        for e in range(starts[i], pivots[i]):
            total -= entries[e] * x[columns[e]]
        x[i] = total
    for i in range(len(b) - 1, -1, -1):
        total = x[i]
        for e in range(pivots[i] + 1, starts[i + 1]):
            total -= entries[e] * x[columns[e]]
        x[i] = total / entries[pivots[i]]
    return x
