"""Sparse grids whose points have only a few coordinates off the centre, and their refinement by dimension.

The points that are off the centre in one set of dimensions make a component. Its terms are the part of the function
that those variables give together, and none of their subsets alone (Eftekhari and Scheidegger, 2022).
"""

import numpy as np

from gridsolve.approximation.sparse import indices
from gridsolve.approximation.sparse.functions import NONE, Family
from gridsolve.arrays import Booleans, Integers


def children(
    family: Family, points: Integers, chosen: Booleans, active: Booleans, dimensions: int, most: int
) -> Integers:
    """Those children of the `chosen` points that lie in a component which matters, or that open a new one.

    A component matters if one of its points is `active`. A new one has at most `most` dimensions, and is opened at its
    coarsest points once all the components with one dimension fewer matter.
    """
    matter, parents = _components(points[active]), points[chosen]
    growing = (parents != indices.EMPTY).sum(axis=1) < most
    found = indices.stack([indices.deeper(family, parents), indices.children(family, parents[growing], dimensions)])
    own, used = _components(found), found != indices.EMPTY
    opens = indices.rises(family, found) == used.sum(axis=1)
    rows, columns = np.nonzero(used & opens[:, None])
    subsets = indices.moved(own, rows, columns, np.zeros_like(rows))
    is_missing = (indices.find(matter, subsets) == NONE) & (used.sum(axis=1)[rows] > 1)
    opens[rows[is_missing]] = False
    return found[opens | (indices.find(matter, own) != NONE)]


def _components(points: Integers) -> Integers:
    """Each as its first point."""
    return indices.pack(indices.dimensions_of(points), np.minimum(indices.nodes_of(points), 1))
