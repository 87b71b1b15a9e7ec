"""Howard's step: the value of a fixed policy, as the fixed point of its Bellman operator on the coefficients."""

from typing import NamedTuple

import numpy as np

from gridsolve.approximation.anderson import mixture
from gridsolve.approximation.value_function import ValueFunction
from gridsolve.arrays import Floats

_MOST_ROUNDS = 150
_REDUCTION = 1e-6
_MOST_NUMBERS = 2 * 10**7


class HowardStep(NamedTuple):
    """Anderson's method, which needs tens of rounds where plain iteration needs some 14/(1 - beta)."""

    trial: Floats
    """The coefficients to apply the operator to next or, when `finished`, the best that were found."""

    images: Floats
    residuals: Floats
    best: Floats
    sizes: Floats
    """The residual's norm in each round."""

    @staticmethod
    def begin(coefficients: Floats) -> "HowardStep":
        none = np.empty((0, coefficients.size))
        return HowardStep(coefficients, none, none, coefficients, np.empty(0))

    @property
    @np.errstate(over="ignore")
    def finished(self) -> bool:
        if not len(self.sizes):
            return False
        enough = max(_REDUCTION * self.sizes[0], 1e-14 * np.linalg.norm(self.best))
        stalled = len(self.sizes) - self.sizes.argmin() > 15
        return bool(not enough < self.sizes[-1] < np.inf or stalled or len(self.sizes) >= _MOST_ROUNDS)

    @np.errstate(over="ignore", invalid="ignore")
    def advanced_by(self, start: ValueFunction, periods: float, values: Floats) -> "HowardStep":
        """Given the operator's result at `trial`, as values at the nodes.

        The policy holds for `periods` on average, and then the value is `start` (Bertsekas and Ioffe, 1996).
        """
        if not np.isfinite(values).all():
            return self.advanced(None)
        image = ValueFunction.fitted(start.grid, values).coefficients
        return self.advanced(image + (start.coefficients - image) / periods)

    @np.errstate(over="ignore", invalid="ignore")
    def advanced(self, image: Floats | None) -> "HowardStep":
        """Given the operator's result at `trial`, or None if that was not finite."""
        if image is None:
            return self._replace(trial=self.best, sizes=np.append(self.sizes, np.inf))
        residual = (image - self.trial).ravel()
        size = np.linalg.norm(residual)
        kept = int(np.clip(_MOST_NUMBERS // image.size, 3, 30))
        images, residuals = (
            np.vstack([self.images, image.ravel()])[-kept:],
            np.vstack([self.residuals, residual])[-kept:],
        )
        best = image if size <= self.sizes.min(initial=np.inf) else self.best
        later = HowardStep(best, images, residuals, best, np.append(self.sizes, size))
        return later if later.finished else later._replace(trial=(mixture(residuals) @ images).reshape(image.shape))
