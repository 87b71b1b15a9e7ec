"""The terms of a Smolyak basis as a tree, in the tables that horner.py reads.

A term's parent is the term without its last factor. A *stem* is the constant term, or one that has children. Those of
its children that add a factor in the same dimension are a *branch*, and have the degrees 1, 2, ... there. A factor's
*slot* is its row in a table of all the polynomials of all the dimensions.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gridsolve.approximation.smolyak import axis
from gridsolve.approximation.smolyak.terms import Terms
from gridsolve.arrays import Integers

DIMENSIONS, TERMS, STEMS, BRANCHES, HEIGHT, HEADER = range(6)
PARENT, SLOT, DEPTH, FIRST_BRANCH, END_BRANCH, AXES = range(6)
"""The columns of a stem. From AXES on come the dimensions of its factors."""

AXIS, FIRST_TERM, END_TERM, BRANCH = range(4)


class Tree(NamedTuple):
    order: Integers
    """The terms, with parents before their children and each branch together."""

    packed: Integers
    """End to end: the header, each dimension's first slot and then the count of slots, the stems, the branches, and
    for each term its number as a stem, or else the count of stems."""


def first_slots(terms: Terms) -> Integers:
    return np.cumsum([0, *(axis.size(rise) - 1 for rise in terms.highest)])


@lru_cache(16)
def tree_of(terms: Terms) -> Tree:
    degrees, d, every = terms.degrees, terms.dimensions, np.arange(len(terms))
    depth, last = np.count_nonzero(degrees, axis=1), d - 1 - np.argmax(degrees[:, ::-1] > 0, axis=1)
    shorter, degree, height = degrees.copy(), degrees[every, last], int(depth.max())
    shorter[every, last] = 0
    parent, place, order = terms.find(shorter), np.zeros(len(terms), np.int64), np.zeros(1, np.int64)
    for own in (np.flatnonzero(depth == n) for n in range(1, height + 1)):
        own = own[np.lexsort((degree[own], last[own], place[parent[own]]))]
        place[own], order = len(order) + np.arange(len(own)), np.append(order, own)

    parent, depth, last, degree = place[parent[order]], depth[order], last[order], degree[order]
    stems, starts, slots = np.unique(parent), np.flatnonzero(degree == 1), first_slots(terms)
    number = np.full(len(terms), len(stems))
    number[stems] = np.arange(len(stems))
    ends = [np.searchsorted(parent[starts], stems, side) for side in ("left", "right")]
    axes = np.argsort(degrees[order[stems]] == 0, axis=1, kind="stable")[:, :height]
    by_stem = [number[parent[stems]], (slots[last] + degree - 1)[stems], depth[stems], *ends, axes]
    by_branch = [last[starts], starts, np.append(starts, len(terms))[1:]]
    header = [d, len(terms), len(stems), len(starts), height]
    tables = header, slots, np.column_stack(by_stem).ravel(), np.column_stack(by_branch).ravel(), number
    return Tree(order, np.concatenate(tables).astype(np.int64))
