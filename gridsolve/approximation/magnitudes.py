"""Values that span many orders of magnitude, as CRRA utility gives where there is almost nothing to consume.

Beside the largest of them, any error in the others looks small.
"""

import numpy as np

from gridsolve.arrays import Floats

_LEEWAY = 100
_ROUNDING = 1e-14
_SWAMPED = 1e-10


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
