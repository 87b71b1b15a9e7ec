"""The hierarchical bases in one dimension, on [0, 1].

Nodes are numbered from 0, level by level and from left to right. The numbers are part of the stored format.

    number                     0     1     2     3     4     5     6     7
    zero-boundary, modified    1/2 | 1/4   3/4 | 1/8   3/8   5/8   7/8 | 1/16
    linear, quadratic, cubic   1/2 | 0     1   | 1/4   3/4 | 1/8   3/8   5/8
    boundary-points            0     1   | 1/2 | 1/4   3/4 | 1/8   3/8   5/8

Functions of one `depth` do not overlap. Depth counts the levels above the first, except that with boundary
points the two ends, which do overlap, take a depth each.
"""

from dataclasses import dataclass

import numpy as np

from gridsolve.arrays import Floats, Integers
from gridsolve.errors import InputError, did_you_mean
from gridsolve.jit import kernel

# A basis is stored as its position here, so new ones go at the end.
NAMES = ("linear", "quadratic", "cubic", "modified", "zero-boundary", "boundary-points")
LINEAR, QUADRATIC, CUBIC, MODIFIED, ZERO_BOUNDARY, BOUNDARY_POINTS = range(len(NAMES))

NONE = -1
"""In place of a node or a point that does not exist."""

MAX_RISE = 38
"""The most levels above the first in one dimension, where neighbours lie 4e-12 of the box apart."""


@kernel
def basis_function(kind: int, depth: int, x: float) -> tuple[int, float, float, float]:
    """The node of this depth whose support holds x, and its function's value, slope and curvature there.

    Beyond [0, 1], the outermost function goes on along its tangent. At a kink, the slope is the one to the right.
    """
    if depth == 0 and kind < ZERO_BOUNDARY:
        return 0, 1.0, 0.0, 0.0
    if depth < 2 and kind == BOUNDARY_POINTS:
        return (0, 1.0 - x, -1.0, 0.0) if depth == 0 else (1, x, 1.0, 0.0)
    if depth == 1 and kind <= CUBIC:
        return 1 + (x >= 0.5), abs(2.0 * x - 1.0), 4.0 * (x >= 0.5) - 2.0, 0.0

    interior = MODIFIED <= kind <= ZERO_BOUNDARY
    cells = 1 << (depth if interior else depth - 1 if kind <= CUBIC else depth - 2)
    inside = (x if x < 1.0 else 1.0) if x > 0.0 else 0.0
    cell = int(inside * cells)
    cell -= cell == cells
    s = 2.0 * (inside * cells - cell)  # from 0 to 2 across the support, with the node at 1
    if kind == CUBIC and depth > 2:
        # The third root is the nearest ancestor beyond the support: s = 4 for a left child, -2 for a right one.
        tilt = 1.0 / 3.0 if cell & 1 else -1.0 / 3.0
        bump, line = s * (2.0 - s), 1.0 + tilt * (s - 1.0)
        value, slope, curvature = bump * line, (2.0 - 2.0 * s) * line + bump * tilt, 4.0 * (1.0 - s) * tilt - 2.0 * line
    elif QUADRATIC <= kind <= CUBIC:
        value, slope, curvature = s * (2.0 - s), 2.0 - 2.0 * s, -2.0
    else:
        falls = s >= 1.0
        if kind == MODIFIED:  # the outermost functions keep rising to the boundary
            falls = (cell == 0) | (falls & (cell < cells - 1))
        slope = 1.0 - 2.0 * falls
        value, curvature = 2.0 * falls + slope * s, 0.0
    scale = 2.0 * cells
    node = cells + cell + (-1 if interior else 1)
    return node, value + slope * scale * (x - inside), slope * scale, curvature * scale * scale if x == inside else 0.0


@dataclass(frozen=True)
class Family:
    """The family tree of the nodes. Each method takes an array of node numbers."""

    kind: int

    @staticmethod
    def named(name: str) -> "Family":
        if name not in NAMES:
            raise InputError(f"There is no sparse-grid basis `{name}`. {did_you_mean(str(name), NAMES)}")
        return Family(NAMES.index(name))

    @property
    def first_level(self) -> int:
        return 0 if self.kind == BOUNDARY_POINTS else 1

    @property
    def _interior(self) -> bool:
        return self.kind in (MODIFIED, ZERO_BOUNDARY)

    def size(self, rise: int) -> int:
        """How many nodes lie at most `rise` levels above the first."""
        if self._interior:
            return 2 ** (rise + 1) - 1
        return 2**rise + 1 if rise or self.kind == BOUNDARY_POINTS else 1

    def rise(self, nodes: Integers) -> Integers:
        """Levels above the first."""
        if self._interior:
            return _bit_length(nodes + 1) - 1
        rise = _bit_length(np.maximum(nodes - 1, 0))
        return rise if self.kind == BOUNDARY_POINTS else rise + (nodes == 1)

    def depth(self, nodes: Integers) -> Integers:
        return self.rise(nodes) + (nodes > 0) if self.kind == BOUNDARY_POINTS else self.rise(nodes)

    def position(self, nodes: Integers) -> Floats:
        dyadic = nodes + 1 if self._interior else np.maximum(nodes - 1, 1)  # 1 is 1/2, 2 and 3 are 1/4 and 3/4, ...
        position = np.ldexp(2.0 * dyadic + 1.0, -_bit_length(dyadic).astype(np.int32)) - 1.0
        if self._interior:
            return position
        first = np.array([0.0, 1.0, 0.5] if self.kind == BOUNDARY_POINTS else [0.5, 0.0, 1.0])
        return np.where(nodes < 3, first[np.minimum(nodes, 2)], position)

    def above(self, nodes: Integers) -> Integers:
        """The node one depth less whose support holds each of these. Node 0 has none."""
        if self._interior:
            return (nodes - 1) >> 1
        first = np.array([NONE, 0, 1, 2, 2] if self.kind == BOUNDARY_POINTS else [NONE, 0, 0, 1, 2])
        return np.where(nodes < 5, first[np.minimum(nodes, 4)], (nodes + 1) >> 1)

    def parents(self, nodes: Integers) -> list[Integers]:
        """What a grid with these nodes must hold too. With boundary points, the centre has both ends as parents."""
        if self.kind == BOUNDARY_POINTS:
            return [np.where(nodes == 1, NONE, self.above(nodes)), np.where(nodes == 2, 0, NONE)]
        return [self.above(nodes)]

    def children(self, nodes: Integers) -> list[Integers]:
        if self._interior:
            left, right = 2 * nodes + 1, 2 * nodes + 2
        else:
            first = np.array(
                [[2, 2, 3], [NONE, NONE, 4]] if self.kind == BOUNDARY_POINTS else [[1, 3, 4], [2, NONE, NONE]]
            )
            left, right = np.where(nodes < 3, first[:, np.minimum(nodes, 2)], [2 * nodes - 1, 2 * nodes])
        deepest = self.rise(nodes) >= MAX_RISE
        return [np.where(deepest, NONE, left), np.where(deepest, NONE, right)]

    def integral(self, nodes: Integers) -> Floats:
        """Of each node's function over [0, 1]."""
        rise = self.rise(nodes)
        if self.kind == BOUNDARY_POINTS:
            return 0.5 ** np.maximum(rise, 1)
        if self.kind == ZERO_BOUNDARY:
            return np.ldexp(0.5, -rise)
        if self.kind == MODIFIED:
            outermost = (nodes == 2**rise - 1) | (nodes == 2 ** (rise + 1) - 2)
            return np.where(outermost, 0.5**rise, 0.5 ** (rise + 1))
        bump = 1.0 if self.kind == LINEAR else 4.0 / 3.0
        return np.select([rise == 0, rise == 1], [1.0, 0.25], bump * 0.5**rise)


def _bit_length(numbers: Integers) -> Integers:
    return np.frexp(numbers)[1].astype(np.int64)
