"""The chain rule of staged conditions for a single outcome, on the CPU, one node at a time.

    dF/du = F_u + F_E (H_u + H_p P_x T_u)

Only P_x is dense. Each row of the result is finished while it is in the cache, where whole-array operations would pass
over memory a dozen times.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridsolve.arrays import Floats
from gridsolve.jit import kernel


class SparseRows(NamedTuple):
    """A sparse matrix at each node, in compressed rows. Entry k is values[node, numbers[k]], in column columns[k]."""

    ends: NDArray[np.uint64]
    columns: NDArray[np.uint64]
    numbers: NDArray[np.uint64]
    values: Floats


@kernel
def fill_jacobians(
    F_u: SparseRows,
    F_E: SparseRows,
    H_u: SparseRows,
    H_p: SparseRows,
    P_x: Floats,
    T_u: SparseRows,
    by_next: Floats,
    result: Floats,
) -> None:
    """P_x is by node, policy and next state. T_u has a row for each unknown. `by_next` is room for one row of P_x."""
    for node in range(len(result)):
        for row in range(result.shape[1]):
            for state in range(len(by_next)):
                by_next[state] = 0.0
            for k in range(F_E.ends[row], F_E.ends[row + 1]):
                for m in range(H_p.ends[F_E.columns[k]], H_p.ends[F_E.columns[k] + np.uint64(1)]):
                    factor, policy = F_E.values[node, F_E.numbers[k]] * H_p.values[node, H_p.numbers[m]], H_p.columns[m]
                    for state in range(len(by_next)):
                        by_next[state] += factor * P_x[node, policy, state]
            for unknown in range(result.shape[2]):
                total = 0.0
                for m in range(T_u.ends[unknown], T_u.ends[unknown + 1]):
                    total += T_u.values[node, T_u.numbers[m]] * by_next[T_u.columns[m]]
                result[node, row, unknown] = total
            for k in range(F_E.ends[row], F_E.ends[row + 1]):
                factor = F_E.values[node, F_E.numbers[k]]
                for m in range(H_u.ends[F_E.columns[k]], H_u.ends[F_E.columns[k] + np.uint64(1)]):
                    result[node, row, H_u.columns[m]] += factor * H_u.values[node, H_u.numbers[m]]
            for k in range(F_u.ends[row], F_u.ends[row + 1]):
                result[node, row, F_u.columns[k]] += F_u.values[node, F_u.numbers[k]]
