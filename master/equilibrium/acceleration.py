"""Anderson's acceleration of time iteration, with a history that fits in a checkpoint.

With the iterate v and its image g(v), the next iterate is the mix of past images whose residuals g(v) - v mix to
the least. The weights need only a sample of each residual, and the images only their differences in single precision.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gridsolve.approximation.anderson import mixture
from gridsolve.arrays import Arrays, Floats

_SAMPLE = 12_000
_LONGEST_JUMP = 0.01
_CUTOFF = 1e-5
"""Well above the rounding of single precision, which larger weights would magnify."""

_DEPTHS = 3, 15
_BYTES = 16e6
"""The history is written with each checkpoint, so a large policy keeps a short one."""


def depth_for(values: Floats) -> int:
    return int(np.clip(_BYTES / (4 * values.size), *_DEPTHS))


def sampled(residual: NDArray[Any]) -> NDArray[Any]:
    """Evenly spaced rows, which are nodes. The step is odd, so that it keeps to no one side of the box."""
    return residual[:: residual.size // _SAMPLE | 1]


@dataclass(frozen=True)
class History:
    image: Floats | None = None
    """The latest."""

    differences: tuple[NDArray[np.float32], ...] = ()
    """From each image to the next."""

    residuals: tuple[Floats, ...] = ()
    """A sample of each image's."""

    def extended(self, image: Floats, residual: Floats, depth: int) -> "History":
        """With one more image, and at most `depth` before it."""
        if self.image is None:
            return History(image, (), (residual,))
        difference = np.subtract(image, self.image, out=np.empty(image.shape, np.float32), casting="same_kind")
        return History(image, (*self.differences, difference)[-depth:], (*self.residuals, residual)[-depth - 1 :])

    def gain(self, scale: Floats) -> list[float]:
        """|Δv| / |Δ(g(v) - v)| over the last iteration, if there is one. On a contraction it tends to 1/(1 - rate)."""
        if not self.differences:
            return []
        change = (self.residuals[-1] - self.residuals[-2]) / scale
        size = np.linalg.norm(change)
        return [float(np.linalg.norm(sampled(self.differences[-1]) / scale - change) / size)] if size else []

    def mixed(self, scale: Floats) -> Floats | None:
        """The next iterate, or None if the image is safer. `scale` has a typical size for each column.

        A mix seeks any fixed point, also an explosive one that plain iteration would leave. So it must not go against
        the residual, nor far.
        """
        if self.image is None or not self.differences:
            return None
        weights = mixture((np.array(self.residuals) / scale).reshape(len(self.residuals), -1), _CUTOFF)
        back = np.zeros(self.image.shape, np.float32)
        for weight, difference in zip(np.cumsum(weights), self.differences, strict=False):
            back += np.float32(weight) * difference
        residual, jump = self.residuals[-1] / scale, -sampled(back) / scale
        if not np.sum((residual + jump) * residual) > 0:
            return None
        if (length := np.abs(jump).max()) > _LONGEST_JUMP:
            back *= np.float32(_LONGEST_JUMP / length)
        return self.image - back

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        if self.image is None:
            return {}
        differences = {f"difference{k}": difference for k, difference in enumerate(self.differences)}
        return {"image": self.image, "residuals": np.array(self.residuals), **differences}

    @staticmethod
    def from_arrays(arrays: Arrays) -> "History":
        if "image" not in arrays:
            return History()
        residuals = tuple(arrays["residuals"])
        return History(arrays["image"], tuple(arrays[f"difference{k}"] for k in range(len(residuals) - 1)), residuals)
