"""Places the knots of a tensor grid so that every cell makes about the same relative error: equidistribution.

For a method of second order, a cell's error grows with the square of its width. So the square root of that error,
called the cell's weight, is the share of the knots that the cell deserves. Nothing here has units.
"""

import math
from collections.abc import Sequence

import numpy as np

from gridsolve.arrays import Booleans, Floats

_EVEN_SHARE = 0.25
"""This much weight, for each unit that the errors give, is spread evenly, lest a smooth stretch be left bare."""

_HEAVIEST = 8.0
"""The most weight that a cell gets, over the mean. One solution cannot tell of much narrower cells."""

_GROWTH = 0.25
"""How much wider than its neighbour a cell may be. Richardson's extrapolation needs widths that change slowly."""

_POWER = 4
"""Of the mean that joins the weights of the cells which share their knots. It leans toward the largest."""

_JUMP_CELLS, _LEAST_JUMP, _STEEPER = 3, 0.02, 6.0
"""A jump is spread over so many cells, is at least this share of the function's size, and is so many times as steep as
the cells on both sides."""

_SMOOTHED_CELLS, _SMOOTHED_SHARE = 3, 1 / 32
"""How far a cell's width is averaged. Rough widths would make the next solution rough, and its widths rougher."""

_TINY = 1e-9
_PIECES = 4
_FEWEST_CELLS = 4


def cell_weights(axes: Sequence[Floats], table: Floats, sizes: Floats, jumps: Sequence[Booleans]) -> list[Floats]:
    """For each axis. `table` has an axis for each of the grid's and one of columns, and errors count against `sizes`.

    A cell's error is its change of slope times its width, as in interpolation, plus the square of its relative change,
    which is what extrapolation leaves of a first difference's error. Cells with `jumps` count for nothing, as no width
    would cure them. A column that needs far more knots than the others does not get them all.
    """
    by_column = []
    for axis, knots in enumerate(axes):
        values, size = lines(table, axis), lines(sizes, axis)
        widths, steps, size = np.diff(knots)[:, None, None], np.diff(values, axis=0), np.maximum(size[1:], size[:-1])
        bends = np.abs(np.diff(steps / widths, axis=0)) / (widths[1:] + widths[:-1])
        bends = np.concatenate([bends[:1], bends]) + np.concatenate([bends, bends[-1:]])
        errors = np.nan_to_num(np.minimum(bends * widths**2 / size + (steps / size) ** 2, 1.0))
        errors[jumps[axis]] = 0.0
        by_column.append(np.mean(errors ** (_POWER / 2), axis=1) ** (1 / _POWER))
    needs = np.concatenate(by_column).sum(axis=0) + _TINY
    return [(own * np.sqrt(needs.max() / needs)).max(axis=1) for own in by_column]


def lines(table: Floats, axis: int) -> Floats:
    """The table by the knots of one axis, the lines along it, and columns."""
    return np.moveaxis(table, axis, 0).reshape(table.shape[axis], -1, table.shape[-1])


def beside_jumps(knots: Floats, values: Floats, sizes: Floats, anywhere: bool) -> Booleans:
    """For each cell of these `lines`, whether a later column jumps in it or next to it.

    Unless it may jump `anywhere`, it does so only where the first column has a convex kink.
    """
    n, slopes = _JUMP_CELLS, np.diff(values, axis=0) / np.diff(knots)[:, None, None]
    found = np.zeros(slopes.shape[:2], bool)
    if len(slopes) < n + 2:
        return found
    before, after, first, last = slopes[: -n - 1], slopes[n + 1 :], slice(1, -n - 1), slice(n + 1, -1)
    across = np.abs(values[last] - values[first])
    outside = np.maximum(np.abs(before), np.abs(after)) * (knots[last] - knots[first])[:, None, None]
    jumps = ((across > _STEEPER * outside) & (across > _LEAST_JUMP * sizes[first]))[..., 1:].any(axis=2)
    jumps &= anywhere | (after[..., 0] - before[..., 0] > _LEAST_JUMP * np.abs(before[..., 0]))
    for shift in range(n + 2):
        found[shift : shift + len(jumps)] |= jumps
    return found


def cell_counts(weights: Sequence[Floats], total: float, least: Sequence[float]) -> list[int]:
    """Even numbers whose product is about `total`, in proportion to the axes' weights unless that is below `least`."""
    sums, fewest = np.array([own.sum() for own in weights]) + _TINY, np.maximum(least, _FEWEST_CELLS)
    counts, free = fewest.astype(float), np.ones(len(sums), bool)
    while free.any():
        wanted = sums * (total / counts[~free].prod() / sums[free].prod()) ** (1 / free.sum())
        if not (short := free & (wanted < fewest)).any():
            counts[free] = wanted[free]
            break
        free &= ~short
    return [2 * math.floor(count / 2 + 0.5) for count in counts]


def equidistributed(knots: Floats, weights: Floats, cells: int, narrowest: float) -> Floats:
    """The knots of so many cells. None is much narrower than the share `narrowest` of the whole axis."""
    widths, length = np.diff(knots), knots[-1] - knots[0]
    weights = weights + (_EVEN_SHARE * weights.sum() + _TINY) * widths / length
    weights = np.minimum(weights, _HEAVIEST * weights.mean())
    x = np.interp(np.arange(_PIECES * len(widths) + 1) / _PIECES, np.arange(len(knots)), knots)
    middles, pieces = (x[1:] + x[:-1]) / 2 - x[0], np.diff(x)
    logs = np.log(widths / weights)
    reach = max(_SMOOTHED_CELLS, int(_SMOOTHED_SHARE * len(logs)))
    window = np.hanning(2 * reach + 3)[1:-1]
    logs = np.convolve(np.pad(logs, reach, "edge"), window / window.sum(), "valid")
    wanted = np.exp(np.interp(middles, (knots[1:] + knots[:-1]) / 2 - x[0], logs))
    count = np.sum(pieces / wanted)
    for _ in range(_PIECES):  # The two limits change the count, and so the scale at which they apply.
        wanted = wanted * count / cells
        limited = np.maximum(wanted, narrowest * length)
        limited = np.minimum.accumulate(limited - _GROWTH * middles) + _GROWTH * middles
        limited = np.minimum.accumulate((limited + _GROWTH * middles)[::-1])[::-1] - _GROWTH * middles
        count = np.sum(pieces / limited)
    passed = np.append(0.0, np.cumsum(pieces / limited))
    return np.interp(np.linspace(0, passed[-1], cells + 1), passed, x)


def through(knots: Floats, points: Floats) -> Floats:
    """The knots shifted smoothly, so that one with an even number lies on each of these points, where there is room."""
    numbers = np.arange(len(knots))
    places = np.interp(points, knots, numbers)
    nearest, first = np.unique(np.clip(2 * np.rint(places / 2), 2, len(knots) - 3).astype(int), return_index=True)
    shifted = np.interp(numbers, [0, *nearest, numbers[-1]], [0, *places[first], numbers[-1]])
    knots = np.interp(shifted, numbers, knots)
    knots[nearest] = points[first]
    return knots


def crowding(knots: Floats, new: Floats) -> float:
    """The most by which the new knots are closer than the old, anywhere."""
    middles = (new[1:] + new[:-1]) / 2
    return float(np.max(np.diff(knots)[np.searchsorted(knots, middles) - 1] / np.diff(new)))


def doubled(table: Floats, axes: Sequence[Floats], faces: bool = True) -> Floats:
    """A table on every other knot of these axes, interpolated to all of them.

    Without `faces`, the entries on a face tell nothing of their neighbours, which are extrapolated from inside.
    """
    for axis, knots in enumerate(axes):
        coarse = np.moveaxis(table, axis, -1)
        fine = np.empty((*coarse.shape[:-1], len(knots)))
        share = (knots[1::2] - knots[:-1:2]) / np.diff(knots[::2])
        fine[..., ::2], fine[..., 1::2] = coarse, coarse[..., :-1] + share * np.diff(coarse)
        for edge, near, far in ((1, 2, 4), (-2, -3, -5)) if not faces and len(knots) > 2 * _FEWEST_CELLS else ():
            beyond = (knots[edge] - knots[near]) / (knots[near] - knots[far])
            fine[..., edge] = fine[..., near] + beyond * (fine[..., near] - fine[..., far])
        table = np.moveaxis(fine, -1, axis)
    return table
