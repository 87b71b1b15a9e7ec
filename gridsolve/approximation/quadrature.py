"""Rules for expectations. A rule is its points, one a row, and their weights, which sum to 1."""

import itertools
from collections.abc import Iterable

import numpy as np

from gridsolve.arrays import Floats

Rule = tuple[Floats, Floats]


def product(rules: Iterable[Rule]) -> Rule:
    """The rule for independent variables, from each one's own."""
    points, weights = np.empty((1, 0)), np.ones(1)
    for more, chances in rules:
        points = np.hstack([np.repeat(points, len(more), axis=0), np.tile(more, (len(points), 1))])
        weights = np.outer(weights, chances).ravel()
    return points, weights


def gauss_hermite(dimensions: int, count: int) -> Rule:
    """For standard normals: count^dimensions points, exact to degree 2 count - 1 in each."""
    points, weights = np.polynomial.hermite_e.hermegauss(count)
    return product([(points[:, None], weights / weights.sum())] * dimensions)


def trapezoid(dimensions: int, count: int) -> Rule:
    """For standard normals, on even points. From about 20 on it is as good as Gauss-Hermite for a smooth function.

    For one with a kink it is far better: its error falls almost like 1 / count², and not like 1 / count.
    """
    points = np.linspace(-1, 1, count) * (3.5 + 0.9 * np.log(count))
    weights = np.exp(-(points**2) / 2)
    return product([(points[:, None], weights / weights.sum())] * dimensions)


def monomial(n: int) -> Rule:
    """For n standard normals: each alone at ±√n, exact to total degree 3 (Stroud, 1971)."""
    return np.sqrt(n) * np.vstack([np.eye(n), -np.eye(n)]), np.full(2 * n, 1 / (2 * n))


def monomial_5(n: int) -> Rule:
    """For n standard normals: 2n² + 1 points, exact to total degree 5 (Stroud, 1971)."""
    axes = np.vstack([np.eye(n), -np.eye(n)])
    diagonals = np.reshape([a + b for a, b in itertools.combinations(axes, 2) if not a @ b], (-1, n))
    points = np.vstack([np.zeros(n), np.sqrt(n + 2) * axes, np.sqrt(n / 2 + 1) * diagonals])
    weights = np.repeat([2 * (n + 2), (4 - n) / 2, 1], [1, len(axes), len(diagonals)])
    return points, weights / (n + 2) ** 2
