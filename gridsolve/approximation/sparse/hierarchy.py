"""From values at the points to hierarchical surpluses and back, one dimension at a time."""

import numpy as np

from gridsolve.approximation.sparse import indices
from gridsolve.approximation.sparse.functions import NONE, Family, basis_function
from gridsolve.arrays import Booleans, Floats, Integers
from gridsolve.jit import kernel


class Hierarchy:
    """In one dimension, a point's surplus is its value less what its ancestors' functions give there.

    A sweep of that rule along each dimension in turn is exact on any grid that holds all its parents.
    """

    def __init__(self, family: Family, points: Integers) -> None:
        rows, columns = np.nonzero(points != indices.EMPTY)
        order = np.argsort(indices.dimensions_of(points[rows, columns]).astype(np.uint16), kind="stable")
        rows, columns = rows[order], columns[order]
        nodes = indices.nodes_of(points[rows, columns])
        self._kind = family.kind
        self._above = np.full(points.shape, NONE)
        self._above[rows, columns] = indices.find(points, indices.moved(points, rows, columns, family.above(nodes)))
        self._steps = np.column_stack([rows, columns, family.depth(nodes)])
        self._positions = family.position(nodes)

    def surpluses(self, values: Floats) -> Floats:
        return self._swept(values, -1)

    def values(self, surpluses: Floats) -> Floats:
        return self._swept(surpluses, 1)

    def is_parent(self) -> Booleans:
        return np.isin(np.arange(len(self._above)), self._above)

    def _swept(self, array: Floats, sign: int) -> Floats:
        result = np.array(array, np.float64, order="C")
        _sweep(self._kind, self._steps, self._positions, self._above, sign, result.reshape(len(result), -1))
        return result


@kernel
def _sweep(kind: int, steps: Integers, positions: Floats, above: Integers, sign: int, table: Floats) -> None:
    """table[point] += sign Σ_ancestors φ_ancestor(point) table[ancestor]: parents first to subtract, last to add."""
    for i in range(len(steps)):
        step = i if sign < 0 else len(steps) - 1 - i
        point, column, depth = steps[step, 0], steps[step, 1], steps[step, 2]
        ancestor = above[point, column]
        while depth > 0 and ancestor != NONE:
            depth -= 1
            weight = sign * basis_function(kind, depth, positions[step])[1]
            for output in range(table.shape[1]):
                table[point, output] += weight * table[ancestor, output]
            ancestor = above[ancestor, column]
