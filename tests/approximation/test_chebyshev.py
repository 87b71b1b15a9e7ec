import itertools
import math

import numpy as np
import pytest
from numpy.polynomial import chebyshev

from gridsolve.approximation import quadrature
from gridsolve.approximation.chebyshev import Chebyshev
from gridsolve.errors import InputError
from gridsolve.worker.bellman.howard import Rounds

LOWER, UPPER = np.array([0.2, -1.0, 5.0]), np.array([3.0, 1.5, 5.5])
BOX = np.column_stack([LOWER, UPPER])


def at(grid, coefficients, x):
    return grid.function(coefficients[:, None])(x.T)[:, 0]


def uniform(rng, count, lower=LOWER, upper=UPPER):
    return rng.uniform(lower, upper, (count, len(lower))).T


@pytest.mark.parametrize("stretch", [False, True])
def test_the_fit_is_least_squares_on_the_complete_polynomials(stretch):
    grid, rng = Chebyshev(BOX, 4, stretch), np.random.default_rng(0)
    values = rng.normal(size=(2, 125))
    powers = np.array([p for p in itertools.product(range(5), repeat=3) if sum(p) <= 4])

    def monomials(x):
        return np.prod((x.T - (LOWER + UPPER) / 2)[:, None] ** powers, axis=2)

    x = uniform(rng, 50)
    expected = monomials(x) @ np.linalg.lstsq(monomials(grid.points.T), values.T)[0]
    np.testing.assert_allclose(grid.function(fitted := grid.fit(values.T))(x.T), expected, atol=1e-10)
    np.testing.assert_allclose(grid.at_nodes(fitted), grid.function(fitted)(grid.points), atol=1e-12)


def test_nodes_are_the_roots_or_reach_the_faces():
    roots = Chebyshev(np.array([[-1.0, 1.0]]), 6).points.T[0]
    np.testing.assert_allclose(roots, chebyshev.chebpts1(7), atol=1e-15)
    nodes = Chebyshev(BOX, 6, stretch=True).points.T
    np.testing.assert_allclose([nodes.min(axis=1), nodes.max(axis=1)], [LOWER, UPPER], rtol=1e-15)


@pytest.mark.parametrize("stretch", [False, True])
def test_outside_the_box_it_follows_the_tangent(stretch):
    grid = Chebyshev(np.array([[0.0, 2.0]]), 5, stretch)
    found = at(grid, grid.fit(grid.points**3 + grid.points)[:, 0], np.array([[-4.0, 1.0, 12.0]]))
    np.testing.assert_allclose(found, [-4, 2, 10 + 13 * 10])


@pytest.mark.parametrize("stretch", [False, True])
def test_averaging_the_coefficients_is_the_expectation(stretch):
    grid, rng = Chebyshev(BOX, 5, stretch), np.random.default_rng(2)
    coefficients, x = rng.normal(size=grid.terms), uniform(rng, 30, LOWER + 0.1, UPPER - 0.1)
    shifts, weights = rng.uniform(-0.1, 0.1, (7, 3)), rng.dirichlet(np.ones(7))
    expected = sum(w * at(grid, coefficients, x + s[:, None]) for s, w in zip(shifts, weights, strict=True))
    np.testing.assert_allclose(
        at(grid, grid.averaged(grid.tables(coefficients[None, :, None]), (shifts, weights)).rows["coefficients"][0], x),
        expected,
        atol=1e-11,
    )


def test_a_tensor_that_cannot_fit_is_refused():
    with pytest.raises(InputError, match=r"7\^40.*approximation=sparse"):
        Chebyshev(np.array([[0.0, 1.0]] * 40), 6)


@pytest.mark.parametrize("n", [1, 2, 5])
@pytest.mark.parametrize(
    ("rule", "degree"),
    [(quadrature.monomial, 3), (quadrature.monomial_5, 5), (lambda n: quadrature.gauss_hermite(n, 3), 5)],
)
def test_rules_give_the_moments_of_standard_normals(rule, degree, n):
    points, weights = rule(n)
    for powers in itertools.product(range(degree + 1), repeat=n):
        if sum(powers) <= degree:
            moment = math.prod([1, 0, 1, 0, 3, 0][power] for power in powers)
            assert weights @ np.prod(points**powers, axis=1) == pytest.approx(moment, abs=1e-12)


def test_policy_evaluation_finds_a_slow_fixed_point_in_few_rounds():
    rng = np.random.default_rng(3)
    matrix, reward = 0.999 * rng.dirichlet(np.ones(60), 60), rng.normal(size=60)
    evaluation = Rounds.begin(np.zeros(60))
    while not evaluation.finished:
        evaluation = evaluation.advanced(reward + matrix @ evaluation.trial)
    np.testing.assert_allclose(evaluation.trial, np.linalg.solve(np.eye(60) - matrix, reward), rtol=1e-4)
    assert len(evaluation.sizes) < 25
