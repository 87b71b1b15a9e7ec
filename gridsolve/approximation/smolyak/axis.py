"""Smolyak's nodes and polynomials in one dimension, on [-1, 1].

The nodes are the extrema of Chebyshev polynomials, numbered in the order in which they appear. Rise 0 has the centre,
rise 1 adds the two ends, and each later rise doubles the intervals. The first n nodes go with T_0, ..., T_{n-1}.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from gridsolve.arrays import Floats

HIGHEST_RISE = 8
"""Its polynomials have the degree 256."""


def size(rise: int) -> int:
    """How many nodes there are up to this rise: 1, 3, 5, 9, 17 and so on."""
    return 2**rise + 1 if rise > 0 else rise + 1


@cache
def nodes(rise: int) -> Floats:
    """The sine makes them exactly symmetric."""
    if rise < 2:
        return np.array([0.0, -1.0, 1.0])[: size(rise)]
    half = 2 ** (rise - 1)
    return np.append(nodes(rise - 1), np.sin(np.pi / 2 * np.arange(1 - half, half, 2) / half))


class Transforms(NamedTuple):
    """The matrix of the T_n at the nodes is the product `to_values @ to_surpluses`, and these are the inverses.

    A node's surplus is its value less that of the polynomial through the nodes of lower rises. The matrices between
    values and surpluses are lower triangular, and the others are upper triangular by blocks of one rise. So the leading
    block of each is the matrix of a lower rise.
    """

    to_values: Floats
    from_values: Floats
    to_surpluses: Floats
    from_surpluses: Floats


@cache
def transforms(rise: int) -> Transforms:
    at_nodes = chebvander(nodes(rise), size(rise) - 1)
    lagrange = np.zeros_like(at_nodes)
    for own in range(rise + 1):
        first, end = size(own - 1), size(own)
        lagrange[:end, first:end] = np.linalg.inv(at_nodes[:end, :end])[:, first:]
    to_values = at_nodes @ lagrange
    return Transforms(*np.array([to_values, np.linalg.inv(to_values), np.linalg.inv(lagrange), lagrange], float))


def shifted(rise: int, shifts: Floats) -> Floats:
    """For each shift s, the matrix from the coefficients of p(x) to those of p(x + s)."""
    own = transforms(rise)
    return own.from_surpluses @ own.from_values @ chebvander(nodes(rise) + shifts[:, None], size(rise) - 1)


def polynomials(z: Floats, beyond: Floats, degree: int) -> Floats:
    """T_0, ..., T_degree at z + beyond, with a row for each point. From z on, which is then ±1, they are tangents."""
    n, side = np.arange(degree + 1), np.sign(beyond)[:, None]
    return np.asarray(chebvander(z, degree) + n * n * side ** (n + 1) * beyond[:, None], float)
