"""Howard's step by iteration: the value of a fixed policy, as the fixed point of its Bellman operator.

The policy holds for `periods` on average, and then the value is the one that it started from (Bertsekas and Ioffe,
1996). Coefficients have a row for each term and a column for each discrete state.
"""

from dataclasses import dataclass, replace

import numpy as np

from gridsolve.approximation.anderson import History, Memory
from gridsolve.approximation.basis import Basis
from gridsolve.arrays import Floats

_MOST_ROUNDS = 150
_MOST_IDLE = 15
_REDUCTION, _ROUNDING = 1e-6, 1e-14
_MEMORY = Memory(depth=29, size=1.6e8, precision=np.float64, cutoff=1e-12)


@dataclass(frozen=True)
class Rounds:
    """Anderson's method, which needs tens of rounds where plain iteration needs some 14/(1 - beta)."""

    trial: Floats
    """The coefficients to apply the operator to next or, when `finished`, the best that were found."""

    best: Floats
    sizes: list[float]
    """The residual's norm in each round."""

    history: History | None = None

    @staticmethod
    def begin(coefficients: Floats) -> "Rounds":
        return Rounds(coefficients, coefficients, [])

    @property
    @np.errstate(over="ignore")
    def finished(self) -> bool:
        if not self.sizes:
            return False
        enough = max(_REDUCTION * self.sizes[0], _ROUNDING * np.linalg.norm(self.best))
        stalled = len(self.sizes) - np.argmin(self.sizes) > _MOST_IDLE
        return bool(not enough < self.sizes[-1] < np.inf or stalled or len(self.sizes) >= _MOST_ROUNDS)

    @np.errstate(over="ignore", invalid="ignore")
    def advanced_by(self, basis: Basis, start: Floats, periods: float, values: Floats) -> "Rounds":
        """Given the operator's result at `trial`, as values at the nodes. Any slopes of `start` are only corrected."""
        if not np.isfinite(values).all():
            return replace(self, trial=self.best, sizes=[*self.sizes, np.inf])
        refitted = basis.fit(basis.at_nodes(start)) if basis.has_slopes else start
        return self.advanced(start + (basis.fit(values) - refitted) * (1 - 1 / periods))

    @np.errstate(over="ignore", invalid="ignore")
    def advanced(self, image: Floats) -> "Rounds":
        residual = image - self.trial
        size = float(np.linalg.norm(residual))
        best = image if size <= min(self.sizes, default=np.inf) else self.best
        later = Rounds(best, best, [*self.sizes, size], History.after(self.history, image, residual, _MEMORY))
        assert later.history
        return later if later.finished else replace(later, trial=image + later.history.jump(1.0, _MEMORY))
