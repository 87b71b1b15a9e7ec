"""Counting a grid's points without making them, so that one that cannot fit is refused at once."""

import math

from gridsolve.approximation.sparse.functions import BOUNDARY_POINTS, Family
from gridsolve.approximation.sparse.indices import MAX_DIMENSIONS
from gridsolve.errors import InputError
from gridsolve.memory import physical_memory

_MAX_POINTS = 2**31 - 1  # the evaluation's tables have 32-bit rows
MAX_COUNTED_RISE = 200
_WORDS_PER_ENTRY = 24  # at the peak of a fit, for each entry of a point's index


def count(family: Family, dimensions: int, rise: int, most: int = MAX_DIMENSIONS) -> int:
    """The regular grid's size: the coefficients up to t^rise of (Σ_r nodes that rise by r · t^r)^dimensions.

    With at `most` so many coordinates off the centre, it is the sum over each number of them.
    """
    nodes = [family.size(r) - (family.size(r - 1) if r else 0) for r in range(rise + 1)]
    if most < min(dimensions, rise):
        total, ways = 1, [1] + [0] * rise
        for off_centre in range(1, most + 1):
            ways = [sum(nodes[k] * ways[n - k] for k in range(1, n + 1)) for n in range(rise + 1)]
            total += math.comb(dimensions, off_centre) * sum(ways)
        return total
    power = [nodes[0] ** dimensions]
    for n in range(1, rise + 1):  # Miller's recurrence for the power of a series
        terms = ((k * (dimensions + 1) - n) * nodes[k] * power[n - k] for k in range(1, n + 1))
        power.append(sum(terms) // (n * nodes[0]))
    return sum(power)


def require_room_for_level(family: Family, dimensions: int, rise: int, most: int = MAX_DIMENSIONS) -> None:
    def fits(rise: int) -> bool:
        width = dimensions if family.kind == BOUNDARY_POINTS else min(rise, most)
        return _fits(count(family, dimensions, rise, most), dimensions, width)

    counted = min(rise, MAX_COUNTED_RISE)
    if fits(counted):
        return
    largest = next(r for r in range(counted + 1) if not fits(r)) - 1
    if largest < 0:
        advice = "Boundary points take every corner of the box: use the `linear` basis, which starts from the centre."
    else:
        points = count(family, dimensions, largest, most)
        advice = (
            f"Level {largest + family.first_level}, with {points:,} points, is the most that fits. "
            "For finer detail, start from a low `level`, and refine with `threshold` and `max_level`."
        )
    raise InputError(
        f"A sparse grid of level {rise + family.first_level} in {dimensions} dimensions has "
        f"{'more than ' if counted < rise else ''}{_rounded(count(family, dimensions, counted, most))} points, "
        f"too many for {physical_memory() / 1e9:.0f} GB of memory. {advice}"
    )


def require_room_to_refine(points: int, chosen: int, dimensions: int, width: int) -> None:
    if not _fits(most := points + 2 * dimensions * chosen, dimensions, width + 1):
        raise InputError(
            f"Refining {chosen:,} points in {dimensions} dimensions can make a grid of {_rounded(most)} points, too "
            f"many for {physical_memory() / 1e9:.0f} GB of memory. Raise `threshold`, or lower `max_level`."
        )


def _fits(points: int, dimensions: int, width: int) -> bool:
    words = dimensions + _WORDS_PER_ENTRY * min(width, dimensions)
    return points <= _MAX_POINTS and 8 * points * words <= physical_memory()


def _rounded(number: int) -> str:
    if number < 10**12:
        return f"{number:,}"
    exponent, fraction = divmod(math.log10(number), 1)
    return f"{10**fraction:.1f}e{exponent:.0f}"
