"""Whether a fitted policy jumps, as a portfolio may from one bound to the other."""

import numpy as np

from gridsolve.approximation.fitted import Fitted
from gridsolve.approximation.sizes import column_scales
from gridsolve.arrays import Floats

_HEIGHT, _WIDTH = 0.8, 0.02
"""A jump covers this share of a policy's range within this share of the box."""

_LEAST = 0.01
"""Its least size, as a share of the policy's."""

_MARGIN = 0.05
"""A policy that is steep this near to a face has a pole, and no jump."""

_STEPS, _MOST_DIMENSIONS = 4, 3


def has_jump(function: Fitted, box: Floats, guessed: Floats) -> bool:
    """It is looked for along each axis, through the centre of the box, in a few discrete states."""
    count, shares = len(function.grids.each), np.arange(_MARGIN, 1 - _MARGIN, _WIDTH / _STEPS)
    for axis, (lower, upper) in enumerate(box if len(box) <= _MOST_DIMENSIONS else ()):
        line = np.tile(box.mean(axis=1), (len(shares), 1))
        line[:, axis] = lower + shares * (upper - lower)
        for values in (function(line, state) for state in {0, count // 2, count - 1}):
            rises, ranges = np.abs(values[_STEPS:] - values[:-_STEPS]), np.ptp(values, axis=0)
            steep = rises.max(axis=0) > _HEIGHT * ranges + _LEAST * column_scales(values, guessed)
            if np.any(steep & (rises[[0, -1]].max(axis=0) < (1 - _HEIGHT) * ranges)):
                return True
    return False
