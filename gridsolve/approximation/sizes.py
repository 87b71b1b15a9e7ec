"""What changes and errors are measured against, so that no test depends on the model's units.

A value may span many orders of magnitude, as CRRA utility does where there is almost nothing to consume. Beside the
largest, any error in the others looks small. So does any variation beside a large constant.
"""

import numpy as np

from gridsolve.arrays import Floats

_LEEWAY = 100
_ROUNDING = 1e-14
_SWAMPED = 1e-10
_FLAT = 2e-6
_TENTH = 0.1
ZERO = 1e-6
"""A policy counts as 0 within this share of its scale."""


def own_sizes(values: Floats, zero: Floats | float = 0.0) -> Floats:
    """What an error in each entry counts against: its own size, in a column that keeps its sign.

    A column that crosses 0, or comes within `zero` of it, counts as at least a tenth of its typical size.
    """
    sizes = np.abs(values)
    for column in np.flatnonzero((values.min(axis=0) <= zero) & (values.max(axis=0) >= -zero)):
        least = np.broadcast_to(zero, values.shape[1])[column]
        others = np.sort(sizes[sizes[:, column] > least, column])
        typical = others[len(others) // 2] if len(others) else 0.0
        sizes[:, column] = np.maximum(sizes[:, column], max(_TENTH * typical, _LEEWAY * least, 1e-300))
    return sizes


def column_scales(values: Floats, guessed: Floats) -> Floats:
    """One size for each column of a policy, for its changes and steps. `guessed` has its size in the first guess.

    A column may be 0 but for rounding, as a multiplier is, or on its way to 0. So it counts as at least 0.01 of a unit.
    That is 1, unless the whole policy is smaller, or the column keeps one sign and was guessed smaller.
    """
    lowest, highest = values.min(axis=0), values.max(axis=0)
    sizes = np.maximum(highest, -lowest)
    units = np.where(((lowest > 0) | (highest < 0)) & (guessed > 0), guessed, max(sizes.max(), guessed.max()) or 1.0)
    return np.maximum(sizes, np.minimum(units, 1.0) / _LEEWAY)


def local_change(change: Floats, values: Floats) -> float:
    """The largest |change| as a share of 100 times the value at its own node, less the rounding of the largest value.

    A value counts as no smaller than the lowest tenth of them are, since it may pass through 0.
    """
    sizes = np.abs(values)
    rounding = _ROUNDING * sizes.max()
    rank = sizes.size // 10
    own = np.maximum(sizes, max(np.partition(sizes, rank, axis=None)[rank], rounding, 1e-300))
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


def flatness_note(values: Floats) -> str:
    """Says so if the value varies, but by so little of its size that a search may stop short of the maximum."""
    if not _ROUNDING < np.ptp(values) / (np.abs(values).max() or 1.0) < _FLAT:
        return ""
    return (
        "The value varies by a few millionths of its size at most, so policies may be inexact. "
        "If the reward has a large constant, take it out."
    )
