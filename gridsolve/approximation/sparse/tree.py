"""The flat tables that evaluation reads: a grid's subspaces as a tree.

A subspace is the points with the same depth in each dimension. Their functions do not overlap, so at most one is
not zero at x. The subspace's parent is one depth less in its last dimension, and the function at x is one of the two
children of the parent's. Where the grid lacks that child, it lacks all below it too, and a walk skips the branch.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridsolve.approximation.sparse import indices
from gridsolve.approximation.sparse.functions import ZERO_BOUNDARY, Family
from gridsolve.arrays import Integers

ABSENT = 2**32 - 1

# The columns of `Tree.subspaces`.
HEIGHT, SLOT, SHIFT, SKIP, FIRST_FACTOR, END_FACTOR = range(6)


class Tree(NamedTuple):
    """A slot, dimension * depths + depth, names a factor: the one-dimensional function of that depth at x.

    Vertices are the grid's points, subspace by subspace. With boundary points a few more, whose surplus is zero,
    lead to right ends whose left end the grid lacks. One point x is evaluated like this:

        vertex[0], s = 0, 0
        while s < len(subspaces):
            height, slot, shift, skip, first, end = subspaces[s]
            vertex[height] = children[shift + 2 * vertex[height - 1] + (the number of slot's node at x) % 2]
            if vertex[height] == ABSENT:
                s = skip
            else:
                value += surplus[vertex[height]] * product(factor[slot] for slot in factor_slots[first:end])
                s += 1
    """

    kind: int
    depths: int
    height: int
    subspaces: Integers
    """Depth first, from the root, whose height is 1."""

    children: NDArray[np.uint32]
    factor_slots: NDArray[np.uint32]
    """Each subspace's factors, except those that are always 1."""

    point_of: Integers
    """Each vertex's row in the grid, or a number past the last row."""


def grow(family: Family, points: Integers, dimensions: int) -> Tree:
    points, parent = _with_parents(family, points)
    used, nodes = points != indices.EMPTY, indices.nodes_of(points)
    depth = family.depth(nodes)
    depths = int(depth.max()) + 1
    slots = np.where(used, indices.dimensions_of(points) * depths + depth, 0)

    point_of = np.lexsort(slots.T[::-1])  # as in a dictionary, which is depth first
    vertex_of = np.argsort(point_of)
    opens = np.r_[True, np.diff(slots[point_of], axis=0).any(axis=1)]
    first_vertex, subspace_of = np.flatnonzero(opens), (opens.cumsum() - 1)[vertex_of]
    leader = point_of[first_vertex]

    # Each subspace has two places in `children` for each vertex of its parent.
    above = subspace_of[parent[leader]]
    places = 2 * np.bincount(subspace_of)[above]
    shift = places.cumsum() - places - 2 * first_vertex[above]
    side = nodes[np.arange(len(points)), used.sum(axis=1) - 1] & 1
    children = np.full(places.sum(), ABSENT, np.uint32)
    children[shift[subspace_of] + 2 * vertex_of[parent] + side] = vertex_of

    if family.kind < ZERO_BOUNDARY:
        counts, factor_slots = used[leader].sum(axis=1), slots[leader][used[leader]]
    else:  # the function of depth 0 is not constant
        every_slot = indices.dense(points[leader], depth[leader], 0, dimensions) + np.arange(dimensions) * depths
        counts, factor_slots = np.full(len(leader), dimensions), every_slot.ravel()
    height, end = depth[leader].sum(axis=1) + 1, counts.cumsum()
    subspaces = np.column_stack([height, slots[leader].max(axis=1), shift, _branch_ends(height), end - counts, end])
    return Tree(family.kind, depths, int(height.max()), subspaces, children, factor_slots.astype(np.uint32), point_of)


def _with_parents(family: Family, points: Integers) -> tuple[Integers, Integers]:
    """The vertices, and the row of each one's parent in the tree. The root is its own."""
    while True:
        rows, last = np.arange(len(points)), (points != indices.EMPTY).sum(axis=1) - 1
        parents = indices.moved(points, rows, last, family.above(indices.nodes_of(points[rows, last])))
        parent = indices.find(points, parents)
        if parent.min() >= 0:
            return points, parent
        points = indices.stack([points, indices.lacking(points, parents)])


def _branch_ends(height: Integers) -> Integers:
    """For each subspace, the next one that is not below it."""
    ends = np.empty_like(height)
    for each in range(1, height.max() + 1):
        stops = np.r_[np.flatnonzero(height <= each), len(height)]
        ends[height == each] = stops[1:][height[stops[:-1]] == each]
    return ends
