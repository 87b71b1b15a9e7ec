"""Sets of grid points as compressed indices.

A point is a row of entries, one for each dimension in which it is not at node 0. An entry packs the dimension and
the node's number into one integer. A row is sorted and padded with `EMPTY`, so an array is as wide as the most
dimensions that one of its points uses, however many the grid has.
"""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from gridsolve.approximation.sparse.functions import NONE, Family
from gridsolve.arrays import Booleans, Integers
from gridsolve.jit import kernel

_NODE_BITS = 40
MAX_DIMENSIONS = 2**16 - 1
EMPTY = MAX_DIMENSIONS << _NODE_BITS
"""Node 0 of a dimension after the last."""


def pack(dimensions: Integers | int, nodes: Integers) -> Integers:
    return np.where(nodes > 0, dimensions << _NODE_BITS | nodes, EMPTY)


def dimensions_of(entries: Integers) -> Integers:
    return entries >> _NODE_BITS


def nodes_of(entries: Integers) -> Integers:
    return entries & (2**_NODE_BITS - 1)


def rises(family: Family, points: Integers) -> Integers:
    """Each point's levels above the first, summed over the dimensions."""
    return family.rise(nodes_of(points)).sum(axis=1)


def regular(family: Family, dimensions: int, rise: int, most: int = MAX_DIMENSIONS) -> Integers:
    """All points that rise by `rise` or less, and have at `most` so many entries.

    Each round adds an entry, in a later dimension, to the last round's points.
    """
    sizes = np.array([family.size(r) - 1 for r in range(rise + 1)])
    points, free, left = np.empty((1, 0), np.int64), np.zeros(1, np.int64), np.array([rise])
    rounds = [np.full((1, 1), EMPTY)]
    while len(rounds) <= most and (counts := (dimensions - free) * sizes[left]).any():
        source = np.repeat(np.arange(len(points)), counts)
        skip, node = np.divmod(np.arange(len(source)) - (counts.cumsum() - counts)[source], sizes[left][source])
        dimension = free[source] + skip
        points = np.column_stack([points[source], pack(dimension, node + 1)])
        free, left = dimension + 1, left[source] - family.rise(node + 1)
        rounds.append(points)
    return in_order(family, stack(rounds))


def in_order(family: Family, points: Integers) -> Integers:
    """The canonical order: by level, so that parents come first, and then by entries."""
    width = max(1, int((points != EMPTY).any(axis=0).sum()))
    return points[np.lexsort((*points.T[:width][::-1], rises(family, points))), :width]


def stack(sets: Iterable[Integers]) -> Integers:
    sets = list(sets)
    stacked = np.full((sum(map(len, sets)), max(points.shape[1] for points in sets)), EMPTY)
    start = 0
    for points in sets:
        stacked[start : start + len(points), : points.shape[1]] = points
        start += len(points)
    return stacked


def find(points: Integers, wanted: Integers) -> Integers:
    """The row of each wanted point among `points`, or NONE."""
    rows = first_rows(stack([points, wanted]))[len(points) :]
    return np.where(rows < len(points), rows, NONE)


def lacking(points: Integers, wanted: Integers) -> Integers:
    """The wanted points that are not among `points`, once each."""
    rows = first_rows(stack([points, wanted]))[len(points) :]
    return wanted[rows == np.arange(len(points), len(points) + len(wanted))]


def moved(points: Integers, rows: Integers, columns: Integers, nodes: Integers) -> Integers:
    """The points in `rows`, each with the entry in its column moved to another node."""
    result, each = points[rows], np.arange(len(rows))
    result[each, columns] = pack(dimensions_of(result[each, columns]), nodes)
    result.sort(axis=1)
    return result


def parents(family: Family, points: Integers) -> Integers:
    return _relatives(points, family.parents(nodes_of(points)))


def deeper(family: Family, points: Integers) -> Integers:
    """The children in the dimensions that the points use already."""
    return _relatives(points, family.children(nodes_of(points)))


def children(family: Family, points: Integers, dimensions: int) -> Integers:
    found = [deeper(family, points)]
    rows, dimension = np.nonzero(_unused(points, dimensions))
    for node in family.children(np.zeros(1, np.int64)):
        if node[0] != NONE:
            found.append(np.sort(np.column_stack([points[rows], pack(dimension, node)]), axis=1))
    return stack(found)


def closed(family: Family, points: Integers, added: Integers) -> Integers:
    """`points`, which holds all its parents, with `added` and their ancestors, in order."""
    while len(added := lacking(points, added)):
        points, added = stack([points, added]), parents(family, added)
    return in_order(family, points)


def dense(points: Integers, entry_values: np.ndarray, default: ArrayLike, dimensions: int) -> np.ndarray:
    """One column a dimension: each entry's value in its dimension, and the default in the others."""
    result = np.full((len(points), dimensions), default, entry_values.dtype)
    rows, columns = np.nonzero(points != EMPTY)
    result[rows, dimensions_of(points[rows, columns])] = entry_values[rows, columns]
    return result


def _unused(points: Integers, dimensions: int) -> Booleans:
    return dense(points, points == EMPTY, True, dimensions)


def _relatives(points: Integers, choices: list[Integers]) -> Integers:
    """The points that differ from these in one entry, which goes to its node in one of the `choices`."""
    found = []
    for nodes in choices:
        rows, columns = np.nonzero((points != EMPTY) & (nodes != NONE))
        found.append(moved(points, rows, columns, nodes[rows, columns]))
    return stack(found)


def first_rows(points: Integers) -> Integers:
    """For each row, the first one that equals it."""
    first = np.empty(len(points), np.int64)
    _hash_rows(points, np.full(2 << len(points).bit_length(), NONE), first)
    return first


@kernel
def _hash_rows(points: Integers, table: Integers, first: Integers) -> None:
    """Open addressing in `table`, whose length is a power of two."""
    count, width = points.shape
    for row in range(count):
        key = np.uint64(0)
        for column in range(width):
            key = (key ^ np.uint64(points[row, column])) * np.uint64(0x9E3779B97F4A7C15)
            key ^= key >> np.uint64(32)
        place = np.int64(key)
        while True:
            place = (place + 1) & (table.size - 1)
            if table[place] == NONE:
                table[place] = row
            other, equal = table[place], True
            for column in range(width):
                equal &= points[other, column] == points[row, column]
            if equal:
                first[row] = other
                break
