"""Finite differences on a full grid, or on a sparse one with boundary points, as sparse matrices.

On a sparse grid, a difference is taken between a point and its ghost node, one finest step away, where the
interpolant gives the value. That is the interpolant's one-sided slope, which needs no search: take surpluses in
all other dimensions, difference between neighbours along each line of points, and sum the surpluses up again.
"""

from functools import reduce

import numpy as np
from scipy.sparse import csr_array, diags_array, eye_array

from gridsolve.approximation.basis import Basis
from gridsolve.arrays import Floats, Integers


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
        self._lines = [_Lines(self.places, j, own, hierarchical=not self.is_full) for j, own in enumerate(positions)]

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

    def second_from_faces(self, j: int, outward_slopes: Floats) -> Floats:
        """What other slopes on the faces add to `second`. They are given as a row for each point, 0 inside."""
        others = self._lines[:j] + self._lines[j + 1 :]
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

    def __init__(self, places: Integers, j: int, position: Floats, hierarchical: bool) -> None:
        place, count = places[j], places.shape[1]
        others, cells = np.delete(places, j, axis=0), place.max()
        order = np.lexsort((place, *others))
        joined = (np.diff(others[:, order]) == 0).all(axis=0)
        left, right = order[:-1][joined], order[1:][joined]
        gaps = position[right] - position[left]

        def matrix(entries: Floats, rows: Integers, columns: Integers) -> csr_array:
            return csr_array((entries, (rows.astype(np.int32), columns.astype(np.int32))), shape=(count, count))

        # On an adaptive grid a line may hold one end alone. The other end's surplus is then 0.
        alone = np.flatnonzero(np.bincount(np.concatenate([left, right]), minlength=count) == 0)
        first, last = alone[place[alone] == 0], alone[place[alone] > 0]
        self.forward = matrix(1 / gaps, left, right) - matrix(1 / gaps, left, left)
        self.forward -= matrix(np.full(len(first), 1 / cells), first, first)
        self.backward = matrix(1 / gaps, right, right) - matrix(1 / gaps, right, left)
        self.backward += matrix(np.full(len(last), 1 / cells), last, last)
        self.spacing = (np.bincount(left, gaps, count) + np.bincount(right, gaps, count)) / 2
        self.spacing[alone] = cells / 2
        self.to_values = self.to_surpluses = eye_array(count, format="csr")
        if hierarchical:
            # A surplus is the value less the mean of two neighbours, as far away as the place's lowest bit.
            ordered = place[order]
            keys = np.cumsum(np.append(True, ~joined)) * (cells + 1) + ordered
            inner = np.flatnonzero((ordered > 0) & (ordered < cells))
            reach = ordered[inner] & -ordered[inner]
            parents = np.searchsorted(keys, np.concatenate([keys[inner] - reach, keys[inner] + reach]))
            power = mean = matrix(np.full(len(parents), 0.5), np.tile(order[inner], 2), order[parents])
            self.to_surpluses = self.to_surpluses - mean
            while power.nnz:
                self.to_values, power = self.to_values + power, power @ mean
