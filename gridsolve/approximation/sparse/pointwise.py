"""Evaluation one point at a time, as a C function that a generated kernel calls from inside its own loops.

A search takes a hundred passes over a few nodes, and going back to Python for each would cost far more than the sums.
"""

import ctypes
from collections.abc import Callable
from functools import cache

import numpy as np
from numba import carray, types

from gridsolve.approximation.sparse.functions import basis_function
from gridsolve.approximation.sparse.tree import ABSENT, END_FACTOR, FIRST_FACTOR, HEIGHT, SHIFT, SKIP, SLOT, Tree
from gridsolve.approximation.sparse.vectors import pointer
from gridsolve.arrays import Floats
from gridsolve.jit import c_function

_ANY_LENGTH = 2**40


class Header:
    """The `address` of a grid's tables, which is valid for as long as this object lives."""

    def __init__(self, box: Floats, tree: Tree) -> None:
        self._arrays = [
            np.ascontiguousarray(table) for table in (box, tree.subspaces, tree.children, tree.factor_slots)
        ]
        sizes = tree.kind, tree.depths, tree.height, len(tree.subspaces)
        self._header = np.array([*sizes, *(array.ctypes.data for array in self._arrays)], np.int64)
        self.address = self._header.ctypes.data


@cache
def value_and_gradient() -> Callable[[Floats], Floats]:
    """The arguments are the addresses of a `Header` and of surpluses by vertex and output, and then the point.

    The results are each output's value and gradient. All are doubles, with one for each lane.
    """
    doubles = types.CPointer(types.float64)
    return c_function(_value_and_gradient, types.void(doubles, types.int64, doubles, types.int64, types.int64))


def _value_and_gradient(
    given: "ctypes._Pointer", arguments: int, taken: "ctypes._Pointer", results: int, lanes: int
) -> None:
    """The walk in the docstring of `Tree`."""
    x, out, dimensions = carray(given, (arguments, lanes)), carray(taken, (results, lanes)), arguments - 2
    outputs, slots, height = results // (1 + dimensions), 0, 0
    for lane in range(lanes):
        header = carray(pointer(np.int64(x[0, lane])), 8, np.int64)
        slots, height = max(slots, dimensions * header[1]), max(height, header[2])
    numbers, integers = np.empty(2 * slots + dimensions), np.zeros(2 * slots + height + 1, np.int64)
    values, slopes, before = numbers[:slots], numbers[slots : 2 * slots], numbers[2 * slots :]
    sides, row_of, vertices = integers[:slots], integers[slots : 2 * slots], integers[2 * slots :]
    for lane in range(lanes):
        header = carray(pointer(np.int64(x[0, lane])), 8, np.int64)
        kind, depths, count = header[0], header[1], header[3]
        box = carray(pointer(header[4]), (dimensions, 2), np.float64)
        subspaces = carray(pointer(header[5]), (count, 6), np.int64)
        children = carray(pointer(header[6]), _ANY_LENGTH, np.uint32)
        factor_slots = carray(pointer(header[7]), _ANY_LENGTH, np.uint32)
        surpluses = carray(pointer(np.int64(x[1, lane])), _ANY_LENGTH, np.float64)
        start = 0.0
        for j in range(dimensions):
            start += 0.0 * x[2 + j, lane]  # NaN unless the point is finite
            width = box[j, 1] - box[j, 0]
            unit = (x[2 + j, lane] - box[j, 0]) / width
            for depth in range(depths):
                node, value, slope, _ = basis_function(kind, depth, unit)
                slot = j * depths + depth
                values[slot], slopes[slot], sides[slot], row_of[slot] = value, slope / width, node & 1, 1 + j
        for row in range(results):
            out[row, lane] = start
        s = 0
        while s < count:
            here = subspaces[s, HEIGHT]
            vertex = children[subspaces[s, SHIFT] + 2 * vertices[here - 1] + sides[subspaces[s, SLOT]]]
            if vertex == ABSENT:
                s = subspaces[s, SKIP]
                continue
            vertices[here] = vertex
            first, end = subspaces[s, FIRST_FACTOR], subspaces[s, END_FACTOR]
            for output in range(outputs):
                product, top = surpluses[vertex * outputs + output], output * (1 + dimensions)
                for k in range(first, end):
                    before[k - first] = product
                    product *= values[factor_slots[k]]
                out[top, lane] += product
                after = 1.0
                for k in range(end - 1, first - 1, -1):
                    slot = factor_slots[k]
                    out[top + row_of[slot], lane] += before[k - first] * slopes[slot] * after
                    after *= values[slot]
            s += 1
