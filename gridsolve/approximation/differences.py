"""Finite differences on a full grid, or on a sparse one with boundary points, as sparse matrices.

On a sparse grid, a difference is taken between a point and its ghost node, one finest step away, where the
interpolant gives the value. That is the interpolant's one-sided slope, which needs no search: take surpluses in
all other dimensions, difference between neighbours along each line of points, and sum the surpluses up again.
"""

from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array, eye_array

from gridsolve.approximation.basis import Basis
from gridsolve.arrays import Floats, Integers


class Neighbours(NamedTuple):
    """The next point on one side of each point, and 1 over its distance. On a face they are the point itself, and 0."""

    points: Integers
    nearness: Floats


class Differences:
    """The matrices act on coefficients: the surpluses on a sparse grid, and the values where the grid is full."""

    def __init__(self, grid: Basis) -> None:
        self.widths = grid.box[:, 1] - grid.box[:, 0]
        self.cells = grid.finest_cells
        if grid.is_graded:
            self.places = np.indices((self.cells + 1).tolist()).reshape(len(self.cells), -1)
            positions = grid.points.T * (self.cells / self.widths)[:, None]
        else:
            self.places = np.rint((grid.points - grid.box[:, 0]) / self.widths * self.cells).astype(np.int64).T
            positions = self.places.astype(float)
        self.is_full = grid.is_full
        self._lines = [_Lines(self.places, j, own) for j, own in enumerate(positions)]

    def sweeps(self) -> list[csr_array]:
        """The matrices that, one after another, turn values into coefficients."""
        return [] if self.is_full else [lines.to_surpluses for lines in self._lines]

    def values(self) -> csr_array:
        return self._across(0, eye_array(self.places.shape[1], format="csr"))

    def forward(self, j: int) -> csr_array:
        """Its rows on the upper face are empty, as those of `backward` are on the lower."""
        return self._across(j, self._lines[j].forward) * (self.cells[j] / self.widths[j])

    def backward(self, j: int) -> csr_array:
        return self._across(j, self._lines[j].backward) * (self.cells[j] / self.widths[j])

    def second(self, j: int) -> csr_array:
        """With a slope of 0 on the faces.

        Each line divides its change of slope by its own spacing. The finest step would overstate it on coarse lines.
        """
        lines = self._lines[j]
        bends = diags_array(1 / lines.spacing) @ (lines.forward - lines.backward)
        return self._across(j, bends) * (self.cells[j] / self.widths[j]) ** 2

    def neighbours(self, j: int) -> tuple[Neighbours, Neighbours, Floats]:
        """Those ahead and behind, and the spacing that a second difference divides by. A full grid needs no more."""
        lines, unit, count = self._lines[j], self.widths[j] / self.cells[j], self.places.shape[1]
        sides = []
        for own, other in ((lines.left, lines.right), (lines.right, lines.left)):
            sides.append(side := Neighbours(np.arange(count), np.zeros(count)))
            side.points[own], side.nearness[own] = other, 1 / (unit * lines.gaps)
        return sides[0], sides[1], unit * lines.spacing

    def second_from_faces(self, j: int, outward_slopes: Floats) -> Floats:
        """What other slopes on the faces add to `second`. They are given as a row for each point, 0 inside."""
        others = [] if self.is_full else self._lines[:j] + self._lines[j + 1 :]
        surpluses = reduce(lambda array, lines: lines.to_surpluses @ array, others, outward_slopes)
        bends = surpluses / self._lines[j].spacing[:, None] * (self.cells[j] / self.widths[j])
        return reduce(lambda array, lines: lines.to_values @ array, others, bends)

    def _across(self, j: int, along: csr_array) -> csr_array:
        """The operator on coefficients that is `along` on the values of each line of dimension j."""
        if self.is_full:
            return along
        others = self._lines[:j] + self._lines[j + 1 :]
        return reduce(lambda matrix, lines: lines.to_values @ matrix, others, along @ self._lines[j].to_values)


class _Lines:
    """The lines of points along one dimension. Lengths count finest steps, so that cancellations are exact.

    On a graded grid they count mean steps, and a place is the number of a knot.
    """

    def __init__(self, places: Integers, j: int, position: Floats) -> None:
        self._place, self._count, others = places[j], places.shape[1], np.delete(places, j, axis=0)
        self._cells, self._order = self._place.max(), np.lexsort((self._place, *others))
        self._joined = (np.diff(others[:, self._order]) == 0).all(axis=0)
        self.left, self.right = self._order[:-1][self._joined], self._order[1:][self._joined]
        self.gaps = position[self.right] - position[self.left]
        self.spacing = np.bincount(np.append(self.left, self.right), np.tile(self.gaps, 2), self._count) / 2
        # On an adaptive grid a line may hold one end alone. The other end's surplus is then 0.
        self._alone = np.flatnonzero(self.spacing == 0)
        self.spacing[self._alone] = self._cells / 2

    def _matrix(self, entries: Floats, rows: Integers, columns: Integers) -> csr_array:
        return csr_array((entries, (rows.astype(np.int32), columns.astype(np.int32))), shape=(self._count,) * 2)

    def _toward(self, own: Integers, other: Integers, alone: Integers) -> csr_array:
        entries = np.concatenate([1 / self.gaps, -1 / self.gaps, np.full(len(alone), -1 / self._cells)])
        return self._matrix(entries, np.concatenate([own, own, alone]), np.concatenate([other, own, alone]))

    @cached_property
    def forward(self) -> csr_array:
        return self._toward(self.left, self.right, self._alone[self._place[self._alone] == 0])

    @cached_property
    def backward(self) -> csr_array:
        return -self._toward(self.right, self.left, self._alone[self._place[self._alone] > 0])

    @cached_property
    def _parents_mean(self) -> csr_array:
        """A surplus is the value less the mean of two neighbours, as far away as the place's lowest bit."""
        order, ordered = self._order, self._place[self._order]
        keys = np.cumsum(np.append(True, ~self._joined)) * (self._cells + 1) + ordered
        inner = np.flatnonzero((ordered > 0) & (ordered < self._cells))
        reach = ordered[inner] & -ordered[inner]
        parents = np.searchsorted(keys, np.concatenate([keys[inner] - reach, keys[inner] + reach]))
        return self._matrix(np.full(len(parents), 0.5), np.tile(order[inner], 2), order[parents])

    @cached_property
    def to_surpluses(self) -> csr_array:
        return eye_array(self._count, format="csr") - self._parents_mean

    @cached_property
    def to_values(self) -> csr_array:
        total, power = eye_array(self._count, format="csr"), self._parents_mean
        while power.nnz:
            total, power = total + power, power @ self._parents_mean
        return total
