"""Values that span many orders of magnitude, as CRRA utility gives where there is almost nothing to consume.

Beside the largest of them, any error in the others looks small. So does any variation beside a large constant.
"""

import numpy as np

from gridsolve.arrays import Floats

_LEEWAY = 100
_ROUNDING = 1e-14
_SWAMPED = 1e-10
_LEVEL = 2e-6


def local_change(change: Floats, values: Floats) -> float:
    """The largest |change| as a share of 100 times the value at its own node, less the rounding of the largest value.

    A value counts as no smaller than the lowest tenth of them are, since it may pass through 0.
    """
    sizes = np.abs(values)
    rounding = _ROUNDING * sizes.max()
    own = np.maximum(sizes, max(np.quantile(sizes, 0.1), rounding, 1e-300))
    return float(np.max((np.abs(change) - rounding) / own)) / _LEEWAY


def rounding_note(values: Floats) -> str:
    """Says so if the lowest value is so far below 0 that its rounding error swamps most of the others."""
    lowest, typical = values.min(), np.median(np.abs(values))
    if not 0 < typical < -_SWAMPED * lowest:
        return ""
    return (
        "The value's lowest point is over 10 orders of magnitude larger in size than most of it, so the rest may be "
        "lost in rounding. If it falls to minus infinity near a bound, move that bound inward."
    )


def level_note(values: Floats) -> str:
    """Says so if the value varies, but by so little of its size that a search may stop short of the maximum."""
    if not _ROUNDING < np.ptp(values) / (np.abs(values).max() or 1.0) < _LEVEL:
        return ""
    return (
        "The value varies by a few millionths of its size at most, so policies may be inexact. "
        "If the reward has a large constant, take it out."
    )
