"""Evaluation: one walk through the tree of subspaces for each block of 64 points, all in the unit box.

A bit mask says which of the block's points still have a function in the current subspace, so work goes to those
alone, with no branch that depends on one point. The subspace's surpluses are fetched once for the whole block, and
outputs are cut into strips of a few vector registers, which share the walk. Each sum is made in the tree's order,
whatever the batch.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from numba import njit
from numpy.typing import NDArray

from gridsolve.approximation.sparse.functions import ZERO_BOUNDARY, basis_function
from gridsolve.approximation.sparse.tree import ABSENT, END_FACTOR, FIRST_FACTOR, HEIGHT, SHIFT, SKIP, SLOT, Tree
from gridsolve.approximation.sparse.vectors import Vector, add_scaled, aligned_zeros, load, lowest_bit, multiply, store
from gridsolve.arrays import Floats, Integers
from gridsolve.jit import kernel
from gridsolve.processor import vector_doubles

BLOCK = 64
_MAX_LANES = 8 * vector_doubles()
_RUN = 8
"""Subspaces that are added up in registers between a load and a store of the sum."""

# Masks and the inner loops' indices are unsigned, which also spares Numba its test for a negative index.
_ONE, _ALL = np.uint64(1), ~np.uint64(0)


class Factors(NamedTuple):
    """The one-dimensional functions at a batch of points."""

    points: int
    table: Floats
    """By block, slot, order of the derivative (0 to 2) and point. The last slot is the constant 1."""

    sides: NDArray[np.uint64]
    """By block and slot: a bit for each point, set where the node there has an odd number."""


class _Path(NamedTuple):
    """For each height on the way from the root: which points of the block have a vertex there, and their vertices."""

    masks: NDArray[np.uint64]
    vertices: NDArray[np.uint32]


class _Queue(NamedTuple):
    """For each channel, up to _RUN subspaces that wait to be added: how many, and each point's vertex and weight."""

    lengths: Integers
    vertices: NDArray[np.uint32]
    weights: Floats


def in_strips(tree: Tree, surpluses: Floats) -> Floats:
    """The surpluses by strip, vertex and lane, padded with zeros."""
    points, outputs = surpluses.shape
    count, unit = -(-outputs // _MAX_LANES), 1 if outputs == 1 else 4 if outputs <= 16 else 8
    lanes = unit * -(-outputs // (unit * count))
    strips = aligned_zeros(count, len(tree.point_of), lanes)
    vertex_of = np.argsort(tree.point_of)[:points]
    for strip, first in zip(strips, range(0, outputs, lanes), strict=True):
        strip[vertex_of, : outputs - first] = surpluses[:, first : first + lanes]
    return strips


def in_whole_blocks(x: Floats) -> Floats:
    """A last block that is over half full is filled with copies of its last point, since a whole one is quicker."""
    missing = -len(x) % BLOCK
    return np.vstack([x, np.repeat(x[-1:], missing, axis=0)]) if 0 < missing < BLOCK // 2 else x


def factors_at(tree: Tree, x: Floats) -> Factors:
    blocks, slots = -(-len(x) // BLOCK), x.shape[1] * tree.depths
    factors = Factors(len(x), aligned_zeros(blocks, slots + 1, 3, BLOCK), np.zeros((blocks, slots), np.uint64))
    factors.table[:, -1, 0] = 1.0
    _fill_factors(tree.kind, tree.depths, x, factors.table, factors.sides)
    return factors


def sums(tree: Tree, factors: Factors, strips: Floats, order: int, place: Integers, chosen: int) -> Floats:
    """The derivatives up to `order`, by strip, channel, point and lane.

    `place` gives each slot's place among the `chosen` dimensions of the derivatives, or -1. Channel 0 is the value,
    1 + a the slope along a, and 1 + chosen (1 + a) + b the second derivative; a mixed one is at (a, b) or at (b, a).
    """
    channels, (count, _, lanes) = sum(chosen**each for each in range(order + 1)), strips.shape
    result = aligned_zeros(count, channels, factors.points + 1, lanes)  # an odd row spreads them over the cache's sets
    room = channels * _RUN, BLOCK
    queue = _Queue(np.zeros(channels, np.int64), np.empty(room, np.uint32), aligned_zeros(*room))
    sum_kernel(lanes)(tree, factors, strips, order, place, chosen, _path(tree), queue, result)
    return result[:, :, :-1]


def terms(tree: Tree, factors: Factors) -> tuple[Floats, Integers, Integers]:
    """The basis functions that are not zero: their values, the rows of x, and their own rows in the grid."""
    room = factors.points * len(tree.subspaces)
    weights, rows, vertices = np.empty(room), np.empty(room, np.int64), np.empty(room, np.int64)
    count = _list_terms(tree, factors, _path(tree), weights, rows, vertices)
    return weights[:count], rows[:count], tree.point_of[vertices[:count]]


def _path(tree: Tree) -> _Path:
    return _Path(np.zeros(tree.height + 1, np.uint64), np.zeros((tree.height + 1, BLOCK), np.uint32))


@kernel
def _fill_factors(kind: int, depths: int, x: Floats, table: Floats, sides: NDArray[np.uint64]) -> None:
    for block in range(len(table)):
        for dimension in range(x.shape[1]):
            for depth in range(1 if kind < ZERO_BOUNDARY else 0, depths):  # a constant is never a factor
                slot, odd = dimension * depths + depth, 0
                for p in range(min(BLOCK, len(x) - block * BLOCK)):
                    node, value, slope, curvature = basis_function(kind, depth, x[block * BLOCK + p, dimension])
                    odd |= (node & 1) << p
                    table[block, slot, 0, p] = value
                    table[block, slot, 1, p] = slope
                    table[block, slot, 2, p] = curvature
                sides[block, slot] = odd


@njit(inline="always")  # a call would pass some 60 words for each subspace
def _descend(tree: Tree, s: int, factors: Factors, block: int, path: _Path) -> np.uint64:
    """Moves the block's points from the parent of subspace s into it. Returns the mask of those that have a vertex.

    A local name for one of the arrays would cost an atomic reference count for each subspace.
    """
    height, shift = np.uint64(tree.subspaces[s, HEIGHT]), tree.subspaces[s, SHIFT]
    sides, above = factors.sides[block, tree.subspaces[s, SLOT]], height - _ONE
    todo = path.masks[above] if s else _ALL >> np.uint64(max(0, (block + 1) * BLOCK - factors.points))
    found = np.uint64(0)
    if todo == _ALL:  # quicker in two loops of known length
        for p in range(np.uint64(BLOCK)):
            child = tree.children[np.uint64(shift + 2 * path.vertices[above, p]) + (sides >> p & _ONE)]
            path.vertices[height, p] = child
        for p in range(np.uint64(BLOCK)):
            found |= np.uint64(path.vertices[height, p] != ABSENT) << p
        todo = np.uint64(0)
    while todo:
        p = lowest_bit(todo)
        child = tree.children[np.uint64(shift + 2 * path.vertices[above, p]) + (sides >> p & _ONE)]
        path.vertices[height, p] = child
        found |= np.uint64(child != ABSENT) << p
        todo &= todo - _ONE
    path.masks[height] = found
    return found


@cache
def sum_kernel(lanes: int) -> Callable[..., None]:
    @kernel
    def add_sums(
        tree: Tree,
        factors: Factors,
        strips: Floats,
        order: int,
        place: Integers,
        chosen: int,
        path: _Path,
        queue: _Queue,
        result: Floats,
    ) -> None:
        """result[:, channel, p] += surplus · Π factors, with factors i and j differentiated unless `none`."""

        def add_term(total: Vector, top: np.uint64, job: np.uint64 | int, p: int) -> Vector:
            return add_scaled(total, queue.weights[job, p], load(strips, top + queue.vertices[job, p], lanes))

        def flush(channel: int, block: int, last_mask: np.uint64) -> None:
            """Every subspace in the queue but the last holds all 64 points."""
            start = np.uint64(channel * _RUN)
            end = start + np.uint64(queue.lengths[channel])
            for strip in range(len(strips)):
                top = np.uint64(strip * strips.shape[1])
                first = np.uint64((strip * result.shape[1] + channel) * result.shape[2] + block * BLOCK)
                if queue.lengths[channel] == _RUN and last_mask == _ALL:
                    for p in range(np.uint64(BLOCK)):
                        total = load(result, first + p, lanes)
                        for n in range(np.uint64(_RUN)):
                            total = add_term(total, top, start + n, p)
                        store(result, first + p, total)
                    continue
                for job in range(start, end):
                    todo = last_mask if job + _ONE == end else _ALL
                    while todo:
                        p = lowest_bit(todo)
                        store(result, first + p, add_term(load(result, first + p, lanes), top, job, p))
                        todo &= todo - _ONE
            queue.lengths[channel] = 0

        subspaces, slots = tree.subspaces, factors.table.shape[1]
        for block in range(len(factors.table)):
            s = 0
            while s < len(subspaces):
                found = _descend(tree, s, factors, block, path)
                if not found:
                    s = subspaces[s, SKIP]
                    continue
                none, end = subspaces[s, FIRST_FACTOR] - 1, subspaces[s, END_FACTOR]
                for i in range(none, end if order > 0 else none + 1):
                    for j in range(none, i + 1 if order > 1 else none + 1):
                        a = place[tree.factor_slots[i]] if i > none else 0
                        b = place[tree.factor_slots[j]] if j > none else 0
                        if a < 0 or b < 0:
                            continue
                        product = load(factors.table, 3 * (block * slots + slots - 1), BLOCK)
                        for k in range(none + 1, end):
                            row = 3 * (block * slots + tree.factor_slots[k]) + (k == i) + (k == j)
                            product = multiply(product, load(factors.table, row, BLOCK))

                        channel = 0 if i == none else 1 + a if j == none else 1 + chosen * (1 + a) + b
                        job = channel * _RUN + queue.lengths[channel]
                        store(queue.weights, job, product)
                        store(queue.vertices, job, load(path.vertices, subspaces[s, HEIGHT], BLOCK))
                        queue.lengths[channel] += 1
                        if queue.lengths[channel] == _RUN or found != _ALL:
                            flush(channel, block, found)
                s += 1
            for channel in range(result.shape[1]):
                flush(channel, block, _ALL)

    return add_sums


@kernel
def _list_terms(tree: Tree, factors: Factors, path: _Path, weights: Floats, rows: Integers, vertices: Integers) -> int:
    count = 0
    for block in range(len(factors.table)):
        for s in range(len(tree.subspaces)):
            todo = _descend(tree, s, factors, block, path)
            while todo:
                p, weight = np.int64(lowest_bit(todo)), 1.0
                for k in range(tree.subspaces[s, FIRST_FACTOR], tree.subspaces[s, END_FACTOR]):
                    weight *= factors.table[block, tree.factor_slots[k], 0, p]
                weights[count], rows[count] = weight, block * BLOCK + p
                vertices[count] = path.vertices[tree.subspaces[s, HEIGHT], p]
                count += weight != 0.0
                todo &= todo - _ONE
    return count
