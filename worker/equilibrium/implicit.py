"""Next period's states as expressions, also where they solve x' = T(u, P(x')) with next period's policy P.

Newton's method for that equation is written out step by step, so that it runs inside the kernel for each outcome.
The slopes along the controls come from the implicit function theorem, and not from those steps.
"""

from collections.abc import Callable, Sequence

import numpy as np

from gridsolve.problems.equilibrium import IMPLICIT_STEPS
from gridsolve.problems.formulas import Formulas
from gridsolve.symbolic.derivatives import jacobian
from gridsolve.symbolic.expression import Value, known
from gridsolve.symbolic.structure import entries
from gridsolve.symbolic.traced import where

_SETTLED = 1e-5
"""A last step that is longer than this share of the state's size leaves the state NaN."""


def next_states(formulas: Formulas, policy: Callable[[Sequence[Value], int], list[Value]]) -> list[Value]:
    """`policy(x, order)` gives next period's, with derivatives up to that order."""
    x, u, y = formulas.symbols["x"], formulas.symbols["u"], list(formulas.expression("transition"))
    if not (implicit := [k for k, state in enumerate(y) if entries([state], "u_next")]):
        return y
    y = [
        known(state, [], []) if k in implicit else state for k, state in enumerate(_moved(formulas, policy(list(x), 0)))
    ]
    for _ in range(IMPLICIT_STEPS):
        unknown, image = [y[k] for k in implicit], _moved(formulas, policy(y, 1))
        slopes = jacobian([image[k] for k in implicit], [*unknown, *u])
        gaps = [[image[k] - y[k], *row[len(implicit) :]] for k, row in zip(implicit, slopes, strict=True)]
        solved = _eliminated((np.eye(len(implicit)) - slopes[:, : len(implicit)]).tolist(), gaps)
        for k, (step, *_) in zip(implicit, solved, strict=True):
            y[k] = known(y[k] + step, [], [])
    for k, (step, *by_controls) in zip(implicit, solved, strict=True):
        y[k] = known(where(abs(step) <= _SETTLED * (abs(y[k]) + abs(x[k]) + _SETTLED), y[k], np.nan), u, by_controls)
    return y


def _moved(formulas: Formulas, policy: list[Value]) -> list[Value]:
    return list(formulas.expression("transition", u_next=policy))


def _eliminated(matrix: list[list[Value]], right: list[list[Value]]) -> list[list[Value]]:
    """matrix⁻¹ right, by Gauss and Jordan's method. The matrix is near the identity, so rows keep their order."""
    rows = [[*left, *own] for left, own in zip(matrix, right, strict=True)]
    for k in range(len(rows)):
        pivot = [entry / rows[k][k] for entry in rows[k]]
        rows = [[a - row[k] * b for a, b in zip(row, pivot, strict=True)] for row in rows]
        rows[k] = pivot
    return [row[len(rows) :] for row in rows]
