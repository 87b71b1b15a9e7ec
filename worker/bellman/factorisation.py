"""The Newton system of an optimisation, solved in straight-line code so that zeros cost nothing."""

from collections.abc import Sequence

import numpy as np

from gridsolve.symbolic.expression import Value
from gridsolve.symbolic.traced import Traced, vector, where

_ROUNDING, _ROUNDING_OF_SUM = 1e-15, 1e-14
"""A pivot below this share of its diagonal entry, or for an equality of the terms that made it, is rounding error."""

_CLEARLY_NEGATIVE = 1e3
"""A pivot of H counts as negative when it is this many times its least size below 0."""

TINY = 1e-300
"""Added to a divisor that may be 0."""


class Factorisation:
    """L D Lᵀ of [[H, Jᵀ], [J, 0]] with no pivoting, changed where it must be so that a step goes downhill.

    `floors` holds the least size of each of H's pivots. With `definite`, a negative one among them is mirrored.
    """

    def __init__(self, hessian: np.ndarray, jacobian: np.ndarray, floors: Sequence[Value], definite: bool) -> None:
        n, m = len(hessian), len(jacobian)
        rows = [list(hessian[i][: i + 1]) for i in range(n)] + [[*jacobian[i], *[0.0] * (i + 1)] for i in range(m)]
        self.inverses: list[Value] = []
        self.negatives: Value = 0.0
        """How many pivots were clearly negative. At a minimum there is one for each equality."""

        for i, row in enumerate(rows):
            scaled: list[Value] = []
            for j in range(i):
                scaled.append(row[j] - sum(scaled[k] * rows[j][k] for k in range(j)))
                row[j] = scaled[j] * self.inverses[j]
            terms = [scaled[k] * row[k] for k in range(i)]
            pivot = row[i] - sum(terms)
            floor = floors[i] + _ROUNDING * abs(row[i]) if i < n else _ROUNDING_OF_SUM * sum(map(abs, terms)) + TINY
            size = where(abs(pivot) < floor, floor, abs(pivot))
            negative = pivot < -_CLEARLY_NEGATIVE * floor if i < n else pivot < floor
            self.negatives = self.negatives + negative
            signed = (size if i < n else -size) if definite else where(negative, -size, size)
            self.inverses.append(1 / signed)
        self.rows = rows

    def solve(self, right: Traced) -> Traced:
        values = list(right)
        for i, row in enumerate(self.rows):
            values[i] = values[i] - sum(row[k] * values[k] for k in range(i))
        for i in reversed(range(len(values))):
            below = sum(self.rows[k][i] * values[k] for k in range(i + 1, len(values)))
            values[i] = values[i] * self.inverses[i] - below
        return vector(values)


class NewtonSystem:
    """The true system where its inertia is that of a minimum, and a definite one elsewhere."""

    def __init__(self, hessian: np.ndarray, jacobian: np.ndarray, floors: Sequence[Value]) -> None:
        self.definite = Factorisation(hessian, jacobian, floors, definite=True)
        # With equalities, H may be indefinite at a minimum, and mirroring it there would slow the last steps.
        self.true = Factorisation(hessian, jacobian, floors, definite=False) if len(jacobian) else self.definite
        self.convex = self.true.negatives == len(jacobian)

    def solve(self, right: Traced) -> np.ndarray:
        safe = self.definite.solve(right)
        return safe if self.true is self.definite else np.where(self.convex, self.true.solve(right), safe)
