"""Evaluation at clusters of points: the sum at the centre, and for each point the change in the terms that it moves.

A subspace involves few dimensions, so a point that differs in one of d coordinates moves about one in d of the terms.
A function that is 0 at x has only descendants that are, so the walk also skips what lies below a coordinate that is on
a coarser grid line, as most of a node's are.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from gridsolve.approximation.clusters import Cluster
from gridsolve.approximation.sparse.functions import basis_function
from gridsolve.approximation.sparse.tree import ABSENT, END_FACTOR, FIRST_FACTOR, HEIGHT, SHIFT, SKIP, SLOT, Tree
from gridsolve.approximation.sparse.vectors import add_scaled, load, store
from gridsolve.arrays import Floats, Integers
from gridsolve.jit import kernel

# The columns of `Visits.table`.
_SUBSPACE, _PARENT, _SKIP = range(3)


class Visits(NamedTuple):
    """The subspaces that are walked for the centre, which is pass 0, and for each point of a cluster after it."""

    table: Integers
    """A subspace; its parent, or -1 if this pass has visited that too; and the next visit that is not below it."""

    ends: Integers
    """Of each pass in `table`, after a 0."""

    rows: Integers
    dimensions: Integers
    dimension_ends: Integers
    """The row that each pass reads, and the dimensions that it takes from there."""


def visits(tree: Tree, cluster: Cluster) -> Visits:
    count, heights = len(tree.subspaces), tree.subspaces[:, HEIGHT]
    parents = np.zeros(count, np.int64)
    for height in range(2, tree.height + 1):
        above, own = np.flatnonzero(heights == height - 1), np.flatnonzero(heights == height)
        parents[own] = above[np.searchsorted(above, own) - 1]
    owners = np.repeat(np.arange(count), tree.subspaces[:, END_FACTOR] - tree.subspaces[:, FIRST_FACTOR])
    involved = tree.factor_slots // tree.depths
    tables, ends = [], [0]
    for changed in (None, *cluster.changed):
        moves = np.full(count, changed is None)
        if changed is not None:
            moves[owners[changed[involved]]] = True
        own = np.flatnonzero(moves)
        skips = ends[-1] + np.searchsorted(own, tree.subspaces[own, SKIP])
        tables.append(np.column_stack([own, np.where(moves[parents[own]], -1, parents[own]), skips]))
        ends.append(ends[-1] + len(own))
    read = np.vstack([np.ones_like(cluster.changed[0]), cluster.changed])
    dimensions = np.ascontiguousarray(np.nonzero(read)[1]), np.r_[0, read.sum(axis=1).cumsum()]
    return Visits(np.concatenate(tables), np.array(ends), np.r_[0, cluster.row_of], *dimensions)


def sums(tree: Tree, passes: Visits, x: Floats, strips: Floats) -> Floats:
    """From x[cluster, row, dimension] in the unit box, a row of all the strips' lanes for each cluster and point."""
    (count, _, lanes), slots, subspaces = strips.shape, x.shape[2] * tree.depths, len(tree.subspaces)
    result = np.empty((len(x) * (len(passes.rows) - 1), count * lanes))
    room = _Room(
        np.zeros((2, slots)),
        np.zeros((2, slots), np.int64),
        np.zeros(tree.height + 1, np.int64),
        np.empty(subspaces, np.int64),
        np.empty(subspaces),
        np.empty(2 * subspaces, np.int64),
        np.empty(2 * subspaces),
        np.empty(count * lanes),
    )
    _sum_kernel(lanes)(tree, passes, x, strips, room, result)
    return result


class _Room(NamedTuple):
    factors: Floats
    sides: Integers
    """By slot: at the point in hand, and then at the centre."""

    path: Integers
    centre_vertices: Integers
    centre_weights: Floats
    vertices: Integers
    weights: Floats
    """The terms that the pass adds."""

    centre_sum: Floats


@cache
def _sum_kernel(lanes: int) -> Callable[..., None]:
    @kernel
    def add_changes(tree: Tree, passes: Visits, x: Floats, strips: Floats, room: _Room, result: Floats) -> None:
        factors, sides, path, centre_vertices, centre_weights, vertices, weights, centre_sum = room
        table, subspaces, children, factor_slots = passes.table, tree.subspaces, tree.children, tree.factor_slots
        depths, points = tree.depths, len(passes.rows) - 1
        for cluster in range(len(x)):
            for s in range(len(subspaces)):
                centre_vertices[s] = ABSENT
            for column in range(len(centre_sum)):
                centre_sum[column] = 0.0
            for number in range(points + 1):
                first, end = passes.dimension_ends[number], passes.dimension_ends[number + 1]
                for k in range(first, end):
                    dimension = passes.dimensions[k]
                    for depth in range(1, depths):
                        node, value, _, _ = basis_function(tree.kind, depth, x[cluster, passes.rows[number], dimension])
                        factors[0, dimension * depths + depth], sides[0, dimension * depths + depth] = value, node & 1

                visit, last, terms = np.uint64(passes.ends[number]), np.uint64(passes.ends[number + 1]), np.uint64(0)
                while visit < last:
                    own, parent = np.uint64(table[visit, _SUBSPACE]), table[visit, _PARENT]
                    height, old = np.uint64(subspaces[own, HEIGHT]), centre_vertices[own]
                    new = path[height - np.uint64(1)] if parent < 0 else centre_vertices[np.uint64(parent)]
                    weight = 1.0
                    if new != ABSENT:
                        side = sides[0, np.uint64(subspaces[own, SLOT])]
                        new = np.int64(children[np.uint64(subspaces[own, SHIFT] + 2 * new + side)])
                        for f in range(np.uint64(subspaces[own, FIRST_FACTOR]), np.uint64(subspaces[own, END_FACTOR])):
                            weight *= factors[0, factor_slots[f]]
                        new = ABSENT if weight == 0.0 else new
                    if new == ABSENT and old == ABSENT:
                        visit = np.uint64(table[visit, _SKIP])
                        continue
                    path[height] = new
                    if number == 0:
                        centre_vertices[own], centre_weights[own] = new, weight
                    elif new == old:
                        weight -= centre_weights[own]
                    elif old != ABSENT:
                        vertices[terms], weights[terms] = old, -centre_weights[own]
                        terms += np.uint64(1)
                    vertices[terms], weights[terms] = new, weight
                    terms += np.uint64(new != ABSENT)
                    visit += np.uint64(1)

                for strip in range(len(strips)):
                    total, top = load(centre_sum, strip, lanes), strip * strips.shape[1]
                    for term in range(terms):
                        total = add_scaled(total, weights[term], load(strips, top + vertices[term], lanes))
                    if number == 0:
                        store(centre_sum, strip, total)
                    else:
                        store(result, (cluster * points + number - 1) * len(strips) + strip, total)

                source = 1 if number else 0  # The centre's factors are saved, and put back after each point.
                for k in range(first, end):
                    for slot in range(passes.dimensions[k] * depths, (passes.dimensions[k] + 1) * depths):
                        factors[1 - source, slot], sides[1 - source, slot] = factors[source, slot], sides[source, slot]

    return add_changes
