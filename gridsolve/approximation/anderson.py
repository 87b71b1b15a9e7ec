"""Anderson's acceleration of a fixed-point iteration v -> g(v), with a history that fits in a checkpoint.

The next iterate is the mix of past images g(v) whose residuals g(v) - v mix to the least. On a linear map this is GMRES
(Walker and Ni, 2011). The weights need only a sample of each residual, and the images only their differences.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridsolve.arrays import Arrays, Floats

_SAMPLE = 12_000
_FEWEST = 3


class Memory(NamedTuple):
    """How much of the past is kept. It is written with each checkpoint, so a large iterate keeps less."""

    depth: int
    size: float
    """In bytes."""

    precision: type[np.floating]
    cutoff: float
    """Directions whose singular value is below this share of the largest are left out, as rounding errors."""

    def depth_for(self, iterate: Floats) -> int:
        fits = int(self.size / (np.dtype(self.precision).itemsize * iterate.size))
        return min(max(fits, _FEWEST), self.depth)


def sampled(residual: NDArray[np.floating]) -> NDArray[np.floating]:
    """Evenly spaced rows, which are nodes. The step is odd, so that it keeps to no one side of the box."""
    return residual[:: residual.size // _SAMPLE | 1]


@dataclass(frozen=True)
class History:
    image: Floats
    """The latest."""

    residuals: Floats
    """A sample of each image's."""

    differences: tuple[NDArray[np.floating], ...] = ()
    """From each image to the next."""

    @staticmethod
    def after(earlier: "History | None", image: Floats, residual: Floats, memory: Memory) -> "History":
        """The earlier history, if there is one, with one more image."""
        sample = np.array(sampled(residual), float)[None]
        if earlier is None:
            return History(image, sample)
        depth = memory.depth_for(image)
        difference = np.subtract(image, earlier.image, out=np.empty(image.shape, memory.precision), casting="same_kind")
        residuals = np.concatenate([earlier.residuals[-depth:], sample])
        return History(image, residuals, (*earlier.differences, difference)[-depth:])

    def gain(self, scale: Floats) -> list[float]:
        """|Δv| / |Δ(g(v) - v)| over the last iteration, if there is one. On a contraction it tends to 1/(1 - rate)."""
        if not self.differences:
            return []
        change = (self.residuals[-1] - self.residuals[-2]) / scale
        size = np.linalg.norm(change)
        return [float(np.linalg.norm(sampled(self.differences[-1]) / scale - change) / size)] if size else []

    def jump(self, scale: Floats | float, memory: Memory) -> NDArray[np.floating]:
        """From the latest image to the mix. `scale` has a typical size for each column."""
        residuals = (self.residuals / scale).reshape(len(self.residuals), -1)
        changes = residuals[:-1] - residuals[-1]
        lengths = np.sqrt(np.einsum("ij,ij->i", changes, changes)) + 1e-300
        weights = np.linalg.lstsq((changes / lengths[:, None]).T, -residuals[-1], rcond=memory.cutoff)[0] / lengths
        jump = np.zeros(self.image.shape, memory.precision)
        for weight, difference in zip(np.cumsum(weights).astype(memory.precision), self.differences, strict=True):
            jump -= weight * difference
        return jump

    def to_arrays(self) -> Arrays:
        differences = {f"difference{k}": difference for k, difference in enumerate(self.differences)}
        return {"image": self.image, "residuals": self.residuals, **differences}

    @staticmethod
    def from_arrays(arrays: Arrays) -> "History":
        count = len(arrays["residuals"]) - 1
        return History(arrays["image"], arrays["residuals"], tuple(arrays[f"difference{k}"] for k in range(count)))
