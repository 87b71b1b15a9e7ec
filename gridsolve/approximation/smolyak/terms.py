"""Which products of polynomials a Smolyak basis has. This does not depend on the box.

A subspace gives each dimension a rise, and holds the products of the polynomials that are new at those rises. With a
subspace, a basis has its parents, which are one rise lower in one dimension. Term α has the node whose coordinate j is
node α_j of axis.py, so there are as many nodes as terms.
"""

import itertools
from collections.abc import Iterator
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from gridsolve.approximation.smolyak import axis
from gridsolve.arrays import Booleans, Floats, Integers

_SIZES = np.array([0, *map(axis.size, range(axis.HIGHEST_RISE + 1))])
"""Entry r is the first degree of rise r."""


def count(dimensions: int, rise: int) -> int:
    """The terms of the subspaces whose rises sum to at most `rise`."""
    new = np.array([axis.size(r) - axis.size(r - 1) for r in range(rise + 1)], object)
    by_sum = np.ones(1, object)
    for _ in range(dimensions):
        by_sum = np.convolve(by_sum, new)[: rise + 1]
    return int(by_sum.sum())


@lru_cache(8)
def isotropic(dimensions: int, rise: int) -> "Terms":
    """The subspaces whose rises sum to at most `rise`."""
    choices = (itertools.combinations_with_replacement(range(dimensions), total) for total in range(rise + 1))
    return terms_of(
        np.array([np.bincount(np.array(own, int), minlength=dimensions) for own in itertools.chain(*choices)])
    )


def terms_of(rises: Integers) -> "Terms":
    """Of these subspaces, one a row. Equal sets are one object, since each period of a model may have its own box."""
    return _shared(np.unique(_keys(rises)).tobytes(), rises.shape[1])


@lru_cache(64)
def _shared(content: bytes, dimensions: int) -> "Terms":
    return Terms(np.frombuffer(content, ">u2").reshape(-1, dimensions).astype(np.int16))


def _keys(rows: Integers) -> np.ndarray:
    """One string for each row, which sort as the rows do."""
    return np.ascontiguousarray(rows, ">u2").view(f"S{2 * rows.shape[1]}").ravel()


class _Index:
    """Finds rows among some that are all different."""

    def __init__(self, rows: Integers) -> None:
        keys = _keys(rows)
        self._order = np.argsort(keys)
        self._sorted = keys[self._order]

    def __call__(self, rows: Integers) -> Integers:
        """The number of each, or -1."""
        keys = _keys(rows)
        places = np.minimum(np.searchsorted(self._sorted, keys), len(self._sorted) - 1)
        return np.where(self._sorted[places] == keys, self._order[places], -1)


def _lowered(rises: Integers) -> tuple[Integers, Integers]:
    """All the parents of these subspaces, and for each the row of its child."""
    children, axes = np.nonzero(rises)
    parents = rises[children]
    parents[np.arange(len(parents)), axes] -= 1
    return parents, children


def with_ancestors(rises: Integers) -> Integers:
    found = [rises]
    while len(rises := _lowered(rises)[0]):
        found.append(rises := rises[np.unique(_keys(rises), return_index=True)[1]])
    return np.concatenate(found)


def sizes_of(rises: Integers) -> Integers:
    """The count of each subspace's terms."""
    return np.diff(_SIZES)[rises].prod(axis=1)


class Growth(NamedTuple):
    children: Integers
    """The subspaces that refinement could add, one a row."""

    child: Integers
    parent: Integers
    """Pairs of one of those and a subspace that may call for it."""


class Terms:
    def __init__(self, rises: Integers) -> None:
        self.rises, self.dimensions = rises, rises.shape[1]
        self.highest: list[int] = rises.max(axis=0).tolist()
        """The rise in each dimension."""
        self._sides, self._sizes = np.diff(_SIZES)[rises], sizes_of(rises)

    def __len__(self) -> int:
        return int(self._sizes.sum())

    @cached_property
    def subspace(self) -> Integers:
        """Of each term. A subspace's terms lie together."""
        return np.repeat(np.arange(len(self.rises)), self._sizes)

    @cached_property
    def _starts(self) -> Integers:
        return np.cumsum(self._sizes) - self._sizes

    @cached_property
    def degrees(self) -> Integers:
        """The α of each term, one a row."""
        degrees = np.empty((len(self), self.dimensions), self.rises.dtype)
        rest = np.arange(len(self)) - self._starts[self.subspace]
        for j in range(self.dimensions):
            rest, digit = np.divmod(rest, self._sides[self.subspace, j])
            degrees[:, j] = _SIZES[self.rises[self.subspace, j]] + digit
        return degrees

    @cached_property
    def find(self) -> _Index:
        """Terms, by their degrees."""
        return _Index(self.degrees)

    def largest_by_subspace(self, sizes: Floats) -> Floats:
        return np.maximum.reduceat(sizes, self._starts)

    @cached_property
    def _lines(self) -> list[list[Integers]]:
        """For each dimension, the lines of terms that differ only there. A table has those of one length as columns."""
        found = []
        for j in range(self.dimensions):
            raised = np.flatnonzero(self.degrees[:, j])
            flat = self.degrees[raised]
            flat[:, j] = 0
            feet, line, lengths = np.unique(self.find(flat), return_inverse=True, return_counts=True)
            table = np.empty((axis.size(self.highest[j]), len(feet)), np.int64)
            table[0], table[self.degrees[raised, j], line] = feet, raised
            found.append([table[: n + 1, lengths == n] for n in np.unique(lengths)])
        return found

    def transformed(self, table: Floats, *names: str) -> Floats:
        """With each of these `axis.Transforms` applied along every dimension, to a table with a row for each term.

        Since they are triangular, the terms that a full tensor would have beside these play no part.
        """
        table = np.array(table, float, order="C")
        for matrix in (getattr(axis.transforms(max(self.highest)), name) for name in names):
            for lines in itertools.chain(*self._lines):
                own = table[lines]
                table[lines] = (matrix[: len(own), : len(own)] @ own.reshape(len(own), -1)).reshape(own.shape)
        return table

    def below(self, axes: list[int]) -> tuple[Integers, Integers]:
        """All pairs of terms (α, β) where α is at most β in these dimensions, and equal to it in the others."""
        low, high = self.degrees, np.arange(len(self))
        for j in axes:
            counts = low[:, j].astype(np.int64) + 1
            low, high = np.repeat(low, counts, axis=0), np.repeat(high, counts)
            low[:, j] = np.arange(len(low)) - np.repeat(np.cumsum(counts) - counts, counts)
        return self.find(low), high

    @cached_property
    def _find_subspace(self) -> _Index:
        return _Index(self.rises)

    def leaves(self, among: Booleans) -> Booleans:
        """Those of some subspaces that are the parent of none of them."""
        found = among.copy()
        found[self._find_subspace(_lowered(self.rises[among])[0])] = False
        return found

    def _children(self) -> Iterator[tuple[Integers, Integers]]:
        """For each dimension, the subspaces that could rise there, and the children that this would add.

        A child may bring in a dimension only if all its parents are there. Otherwise every large subspace would soon
        be joined with every dimension.
        """
        for j in range(self.dimensions):
            children = self.rises.copy()
            children[:, j] += 1
            rows = np.flatnonzero((self._find_subspace(children) < 0) & (children[:, j] <= axis.HIGHEST_RISE))
            parents, child = _lowered(children[rows])
            orphaned = np.bincount(child, self._find_subspace(parents) < 0, len(rows)) > 0
            rows = rows[~orphaned | (self.rises[rows, j] > 0)]
            yield rows, children[rows]

    @cached_property
    def growth(self) -> Growth:
        parents, children = map(np.concatenate, zip(*self._children(), strict=True))
        _, rows, child = np.unique(_keys(children), return_index=True, return_inverse=True)
        return Growth(children[rows], child, parents)
