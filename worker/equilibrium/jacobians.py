"""The Jacobians of a batch of nodes, and the linear equations of Newton's method with some unknowns held at a bound."""

import numpy as np

from gridsolve.arrays import Array, Booleans, Floats, Integers

_WORTH_KEEPING = 24
"""With fewer unknowns, to factorise a whole batch again costs less than a call for each node."""


class Jacobians:
    """`matrices` is (nodes, equations, unknowns). Methods take the `places` of some nodes, and a column for each."""

    def __init__(self, matrices: Floats) -> None:
        self.matrices = matrices

    @staticmethod
    def of(matrices: Floats) -> "Jacobians":
        keeps = isinstance(matrices, np.ndarray) and matrices.shape[1] >= _WORTH_KEEPING
        return Factorised(matrices) if keeps else Jacobians(matrices)

    def renew(self, places: Integers, matrices: Floats) -> None:
        self.matrices[places] = matrices

    def at(self, places: Integers) -> Floats:
        """Places are in rising order."""
        return self.matrices if len(places) == len(self.matrices) else self.matrices[places]

    def solve(self, places: Integers, held: Booleans, right: Floats) -> Floats:
        """With a row of the identity for each unknown that is `held`. It is NaN where a slope is not finite."""
        matrices = self.at(places)
        if held.any():
            diagonal = np.cumsum(np.ones_like(right[:, 0]))
            matrices = np.where(held.T[:, :, None], diagonal[:, None] == diagonal, matrices)
        return np.where(np.isfinite(matrices).all(axis=(1, 2)), solve_linear(matrices, right.T).T, np.nan)


class Factorised(Jacobians):
    """Each node keeps its LU factors, until its Jacobian or its set of held unknowns changes."""

    def __init__(self, matrices: Floats) -> None:
        super().__init__(matrices)
        self._factors: dict[int, tuple[Floats, Integers] | None] = {}
        self._held, self._known = np.zeros(matrices.shape[:2], bool), np.zeros(len(matrices), bool)

    def renew(self, places: Integers, matrices: Floats) -> None:
        super().renew(places, matrices)
        self._known[places] = False

    def solve(self, places: Integers, held: Booleans, right: Floats) -> Floats:
        from scipy.linalg.lapack import dgetrf, dgetrs

        stale = ~self._known[places] | (self._held[places] != held.T).any(axis=1)
        self._known[places], self._held[places] = True, held.T
        matrices, (node, unknown) = self.matrices[places[stale]], np.nonzero(held.T[stale])
        matrices[node, unknown], matrices[node, unknown, unknown] = 0.0, 1.0
        sound = np.isfinite(matrices).all(axis=(1, 2)).tolist()
        for place, matrix, is_sound in zip(places[stale].tolist(), matrices, sound, strict=True):
            factors, pivots, singular = dgetrf(matrix.T, 1)  # in place, and of the transpose, as LAPACK stores it
            self._factors[place] = (factors, pivots) if is_sound and not singular else None
        solutions = np.array(right.T, order="C")
        for place, row in zip(places.tolist(), solutions, strict=True):
            row[:] = np.nan if (own := self._factors[place]) is None else dgetrs(*own, row, 1)[0]
        return solutions.T


def solve_linear(matrices: Array, vectors: Array) -> Floats:
    """For each node, matrix⁻¹ vector. It is not finite where the matrix is singular."""
    try:
        return np.linalg.solve(matrices, vectors[:, :, None])[:, :, 0]
    except np.linalg.LinAlgError:  # NumPy's alone, and for the whole batch
        regular = np.isfinite(np.linalg.slogdet(matrices)[1])
        solutions = np.full_like(vectors, np.nan)
        solutions[regular] = np.linalg.solve(matrices[regular], vectors[regular, :, None])[:, :, 0]
        return solutions
