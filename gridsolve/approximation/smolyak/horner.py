"""Evaluates Smolyak polynomials by Horner's rule on the tree of tree.py, at a vector of points at a time.

A pass down the tree finds each stem's product of factors. A pass back up finds what multiplies that product, and with
it the derivatives, as in reverse differentiation. So a term costs one multiplication for each order of derivative,
however many dimensions there are. The loops read tables, and are compiled once for all bases.
"""

import ctypes
from collections.abc import Callable
from functools import cache

import numpy as np
from numba import carray, types

from gridsolve.approximation.smolyak.tree import (
    AXES,
    AXIS,
    BRANCH,
    BRANCHES,
    DEPTH,
    DIMENSIONS,
    END_BRANCH,
    END_TERM,
    FIRST_BRANCH,
    FIRST_TERM,
    HEADER,
    HEIGHT,
    PARENT,
    SLOT,
    STEMS,
    TERMS,
)
from gridsolve.approximation.sparse.vectors import add, add_product, broadcast, load, multiply, pointer, store
from gridsolve.arrays import Booleans, Floats, Integers
from gridsolve.jit import c_function, kernel

ADDRESSES = 3
"""A kernel's call begins with those of the packed tree, the frame, and the coefficients by column and term."""

_BATCH = 16
"""The points in a vector outside kernels. With fewer, reading the tables takes longer than the arithmetic."""

_ANY_LENGTH = 2**40
_LINE = 8
"""The doubles in a cache line."""


@kernel
def results_of(dimensions: int, order: int) -> int:
    """For one column: the value, then the gradient, then the Hessian's lower triangle by rows."""
    return 1 + (order > 0) * dimensions + (order > 1) * dimensions * (dimensions + 1) // 2


@kernel
def _room(tree: Integers, order: int, lanes: int) -> Floats:
    """For `_sum`. It starts on a cache line."""
    slots, stems = tree[HEADER + tree[DIMENSIONS]], tree[STEMS]
    room = np.empty((3 * slots + 2 * stems + 3 + (order > 1) * stems * tree[HEIGHT]) * lanes + _LINE)
    return room[-np.int64(room.ctypes.data // 8) % _LINE :]


@kernel
def _tabulate(tree: Integers, frame: Floats, x: Floats, room: Floats, lanes: int) -> None:
    """Rows 3 s, 3 s + 1 and 3 s + 2 get slot s's polynomial and its two derivatives, and two more rows are used."""
    d = tree[DIMENSIONS]
    spare, zero, minus = 3 * tree[HEADER + d], broadcast(0.0, lanes), broadcast(-1.0, lanes)
    for j in range(d):
        centre, scale, lower, upper = frame[j], frame[d + j], frame[2 * d + j], frame[3 * d + j]
        for lane in range(lanes):
            own = x[j * lanes + lane]
            edge = lower if own < lower else upper if upper < own else own
            room[spare * lanes + lane] = (edge - centre) * scale
            room[(spare + 1) * lanes + lane] = own - edge
            room[(spare + 2) * lanes + lane] = own == edge
        value, beyond, inside = load(room, spare, lanes), load(room, spare + 1, lanes), load(room, spare + 2, lanes)
        double, slope, curve = add(value, value), broadcast(scale, lanes), zero
        less_value, less_slope, less_curve = minus, zero, zero  # of the degree before, negated
        twice_scale = add(slope, slope)
        for slot in range(tree[HEADER + j], tree[HEADER + j + 1]):
            store(room, 3 * slot, add_product(value, slope, beyond))
            store(room, 3 * slot + 1, slope)
            store(room, 3 * slot + 2, multiply(curve, inside))
            next_value = add_product(less_value, double, value)
            next_slope = add_product(add_product(less_slope, twice_scale, value), double, slope)
            next_curve = add_product(add_product(less_curve, twice_scale, add(slope, slope)), double, curve)
            less_value, less_slope, less_curve = multiply(minus, value), multiply(minus, slope), multiply(minus, curve)
            value, slope, curve = next_value, next_slope, next_curve


@kernel
def _sum(
    tree: Integers, coefficients: Floats, columns: int, order: int, wanted: Booleans, room: Floats, out: Floats,
    lanes: int,
) -> None:  # fmt: skip
    """After `_tabulate`, fills `out` with each column's results. Derivatives are taken along the `wanted` axes."""
    d, count, height, width = tree[DIMENSIONS], tree[STEMS], tree[HEIGHT], AXES + tree[HEIGHT]
    stems = np.uint64(HEADER + d + 1)
    branches = stems + np.uint64(count * width)
    numbers = branches + np.uint64(BRANCH * tree[BRANCHES])
    products = 3 * tree[HEADER + d]
    cofactors = products + count
    partials = cofactors + count + 1
    zero, results = broadcast(0.0, lanes), results_of(d, order)

    store(room, products, broadcast(1.0, lanes))
    store(room, cofactors + count, zero)
    for s in range(1, count if order else 1):
        stem = stems + np.uint64(s * width)
        parent, slot = _at(tree, stem, PARENT), _at(tree, stem, SLOT)
        above, factor = load(room, products + parent, lanes), load(room, 3 * slot, lanes)
        store(room, products + s, multiply(above, factor))
        if order > 1:
            last = _at(tree, stem, DEPTH) - 1
            for k in range(last):
                store(
                    room, partials + s * height + k, multiply(load(room, partials + parent * height + k, lanes), factor)
                )
            store(room, partials + s * height + last, multiply(above, load(room, 3 * slot + 1, lanes)))

    for column in range(columns):
        top, own = column * results, np.uint64(column * tree[TERMS])
        for row in range(top, top + results):
            store(out, row, zero)
        for s in range(count - 1, -1, -1):
            stem, total = stems + np.uint64(s * width), zero
            for b in range(_at(tree, stem, FIRST_BRANCH), _at(tree, stem, END_BRANCH)):
                branch = branches + np.uint64(BRANCH * b)
                j, first, end = _at(tree, branch, AXIS), _at(tree, branch, FIRST_TERM), _at(tree, branch, END_TERM)
                row, slope, curve = 3 * _at(tree, HEADER, j), zero, zero
                differentiates = order > 0 and wanted[np.uint64(j)]
                for term in range(first, end):
                    weight, number = broadcast(_at(coefficients, own, term), lanes), _at(tree, numbers, term)
                    if number < count:
                        weight = add(weight, load(room, cofactors + number, lanes))
                    total = add_product(total, weight, load(room, row, lanes))
                    if differentiates:
                        slope = add_product(slope, weight, load(room, row + 1, lanes))
                        if order > 1:
                            curve = add_product(curve, weight, load(room, row + 2, lanes))
                    row += 3
                if differentiates:
                    product = load(room, products + s, lanes)
                    store(out, top + 1 + j, add_product(load(out, top + 1 + j, lanes), product, slope))
                    if order > 1:
                        line = top + 1 + d + j * (j + 1) // 2
                        store(out, line + j, add_product(load(out, line + j, lanes), product, curve))
                        for k in range(_at(tree, stem, DEPTH)):
                            entry, partial = line + _at(tree, stem, AXES + k), partials + s * height + k
                            store(out, entry, add_product(load(out, entry, lanes), load(room, partial, lanes), slope))
            store(room, cofactors + s, total)
        store(out, top, add(broadcast(coefficients[own], lanes), load(room, cofactors, lanes)))


@kernel
def _at(table: Integers, start: int, offset: int) -> int:
    """Numba checks no unsigned index for being negative."""
    return table[np.uint64(start) + np.uint64(offset)]


@kernel
def evaluate(
    tree: Integers, frame: Floats, coefficients: Floats, x: Floats, axes: Integers, values: Floats, gradients: Floats
) -> None:
    """At the columns of x, fills values[column, point] and gradients[column, i, point], the slopes along axes[i]."""
    (d, points), columns, order = x.shape, max(len(values), len(gradients)), np.int64(gradients.size > 0)
    wanted, results = np.zeros(d, np.bool_), results_of(d, order)
    for j in axes:
        wanted[j] = True
    room, some, out = _room(tree, order, _BATCH), np.empty(d * _BATCH), np.empty(columns * results * _BATCH)
    for first in range(0, points, _BATCH):
        count = min(_BATCH, points - first)
        for j in range(d):
            for lane in range(_BATCH):
                some[j * _BATCH + lane] = x[j, first + min(lane, count - 1)]
        _tabulate(tree, frame, some, room, _BATCH)
        _sum(tree, coefficients, columns, order, wanted, room, out, _BATCH)
        for column in range(len(values)):
            for lane in range(count):
                values[column, first + lane] = out[column * results * _BATCH + lane]
        for column in range(len(gradients)):
            for i, j in enumerate(axes):
                for lane in range(count):
                    gradients[column, i, first + lane] = out[(column * results + 1 + j) * _BATCH + lane]


@cache
def for_kernels(lanes: int) -> Callable[[Floats], Floats]:
    """A C function whose arguments are the `ADDRESSES`, the order and the point, with a double for each lane.

    Lanes may have different functions. The sum is then taken once for each, and each lane keeps its own.
    """

    def call(given: "ctypes._Pointer", arguments: int, taken: "ctypes._Pointer", results: int, _: int) -> None:
        x, out, d = carray(given, arguments * lanes), carray(taken, results * lanes), arguments - ADDRESSES - 1
        order, wanted, done = np.int64(x[ADDRESSES * lanes]), np.ones(d, np.bool_), 0
        for lane in range(lanes):
            if done >> lane & 1:
                continue
            tree = carray(pointer(np.int64(x[lane])), _ANY_LENGTH, np.int64)
            frame = carray(pointer(np.int64(x[lanes + lane])), 4 * d, np.float64)
            coefficients = carray(pointer(np.int64(x[2 * lanes + lane])), _ANY_LENGTH, np.float64)
            room, found = _room(tree, order, lanes), np.empty(results * lanes) if lane else out
            _tabulate(tree, frame, x[(ADDRESSES + 1) * lanes :], room, lanes)
            _sum(tree, coefficients, results // results_of(d, order), order, wanted, room, found, lanes)
            for other in range(lane, lanes):
                if x[2 * lanes + other] == x[2 * lanes + lane]:
                    done |= 1 << other
                    for row in range(results if lane else 0):
                        out[row * lanes + other] = found[row * lanes + other]

    doubles = types.CPointer(types.float64)
    return c_function(call, types.void(doubles, types.int64, doubles, types.int64, types.int64))
