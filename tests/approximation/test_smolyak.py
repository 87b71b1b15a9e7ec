"""Smolyak polynomials, against the dense collocation of Judd, Maliar, Maliar and Valero (2014)."""

import itertools

import numpy as np
import pytest
from numpy.polynomial.chebyshev import chebvander

from gridsolve.approximation import bases, quadrature
from gridsolve.approximation.basis import GridSettings
from gridsolve.approximation.fitted import Grids, averaged
from gridsolve.approximation.refinement import largest_surplus, refine
from gridsolve.approximation.smolyak import interpolant
from gridsolve.errors import InputError
from gridsolve.symbolic.expression import total
from gridsolve.symbolic.graph import Graph
from gridsolve.symbolic.traced import symbols
from gridsolve.worker.kernels.device import CPU

BOX = np.array([(0.2, 3.0), (-1.0, 1.5), (5.0, 5.5), (0.0, 1.0)])


def smolyak(level, box=BOX):
    return bases.regular(np.array(box, float), GridSettings("smolyak", level=level))


def in_box(z, box=BOX):
    return box[:, 0] + (z + 1) / 2 * np.ptp(box, axis=1)


def textbook(d, level):
    """The nodes in [-1, 1]^d and the degrees, as unions of tensors."""
    nodes, degrees = set(), set()
    for index in itertools.product(range(level), repeat=d):
        if sum(index) == level - 1:
            extrema = [np.cos(np.pi * np.arange(2**i + 1) / 2**i).round(14) if i else [0.0] for i in index]
            nodes |= set(itertools.product(*extrema))
            degrees |= set(itertools.product(*(range(len(own)) for own in extrema)))
    return np.array(sorted(nodes)), np.array(sorted(degrees))


def products(z, degrees):
    return np.prod([chebvander(z[:, j], degrees.max())[:, degrees[:, j]] for j in range(z.shape[1])], axis=0)


def smooth(x, state=0):
    return np.column_stack([np.log(1 + x[:, 0] + x[:, -1] * x[:, 1] ** 2), np.exp(-x.mean(axis=1))])


def adapted(function, threshold, box=BOX, level=3):
    grids, settings = Grids([smolyak(level, box)]), GridSettings("smolyak", threshold=threshold, max_level=9)
    while grids:
        fitted = grids.approximating(function)
        grids = refine(fitted, largest_surplus, settings, together=True).grids
    return fitted


def in_a_kernel(basis, tables, x, groups):
    (derivatives,) = basis.formula.derivatives(list(symbols("x", basis.dimensions)), 1, 0)
    kernel, outer = (
        CPU.kernel(Graph.of(value=[total(derivatives[()])])),
        {"addresses": tables.rows["addresses"][:, None]},
    )
    return kernel(basis.formula.functions, outer, x=x.T.copy(), group=groups[None] * 1.0)["value"][0]


@pytest.mark.parametrize(("d", "level"), [(1, 1), (1, 6), (2, 5), (3, 2), (4, 4)])
def test_it_is_the_textbooks_collocation(d, level):
    (nodes, degrees), basis = textbook(d, level), smolyak(level, BOX[:d])
    assert len(basis) == len(nodes) == basis.count(d, GridSettings("smolyak", level=level))
    z = np.random.default_rng(0).uniform(-1, 1, (37, d))

    def function(x):
        return np.cos(x.sum(axis=1, keepdims=True)) * np.sqrt(x[:, :1])

    expected = products(z, degrees) @ np.linalg.solve(products(nodes, degrees), function(in_box(nodes, BOX[:d])))
    coefficients = basis.fit(function(basis.points))
    np.testing.assert_allclose(basis.function(coefficients)(in_box(z, BOX[:d])), expected, atol=1e-11)


def test_it_has_as_many_nodes_as_the_sparse_grid_of_its_level():
    for d, level in [(2, 7), (8, 4), (30, 3)]:
        box = np.tile([0.0, 1.0], (d, 1))
        assert len(smolyak(level, box)) == len(bases.regular(box, GridSettings("sparse", level=level)))


def test_every_cubic_in_twelve_dimensions_is_exact_at_level_4_with_its_slopes():
    rng, basis = np.random.default_rng(0), smolyak(4, [(-1, 2)] * 12)
    directions, x = rng.normal(size=(12, 3)), rng.uniform(-1, 2, (21, 12))
    values, slopes = np.empty((21, 3)), np.empty((21, 2, 2))
    function = basis.interpolant(basis.fit((1 + basis.points @ directions) ** 3))
    function.evaluate(x, values, slopes, dimensions=[7, 2])
    np.testing.assert_allclose(values, (1 + x @ directions) ** 3, atol=1e-8)
    expected = 3 * (1 + x @ directions)[:, :2, None] ** 2 * directions[[7, 2], :2].T
    np.testing.assert_allclose(slopes, expected, atol=1e-8)


def test_beyond_the_box_it_follows_its_tangent():
    basis, x = smolyak(4, [(1, 2)]), np.array([[0.5], [2.25], [np.nan]])
    coefficients = basis.fit(basis.points**5)
    np.testing.assert_allclose(basis.function(coefficients)(x)[:, 0], [1 - 5 * 0.5, 32 + 80 * 0.25, np.nan])
    np.testing.assert_allclose(basis.terms_at(x)[1] @ coefficients, basis.function(coefficients)(x))


def test_refinement_spends_its_terms_on_the_dimensions_that_need_them():
    def function(x, state):
        return (np.log(x[:, 0]) * (1 + x[:, 1] / 5) + x[:, 2] + x[:, 3] ** 2)[:, None]

    fitted, x = adapted(function, 1e-5), in_box(np.random.default_rng(0).uniform(-1, 1, (200, 4)))
    basis, regular = fitted.grids.shared, Grids([smolyak(6)]).approximating(function)
    assert (
        basis.describe().startswith("anisotropic") and basis.products.highest[0] > max(basis.products.highest[1:]) + 2
    )
    errors = [np.abs(own(x, 0) - function(x, 0)).max() for own in (fitted, regular)]
    assert errors[0] < min(1e-8, errors[1] / 100) and len(basis) < regular.grids.nodes
    np.testing.assert_allclose(fitted.at_nodes, function(basis.points, 0), atol=1e-12)
    assert bases.stored(basis.to_arrays()) == basis


def test_truncation_gives_the_polynomial_of_a_lower_level():
    fine, x = Grids([smolyak(5)]).approximating(smooth), in_box(np.random.default_rng(0).uniform(-1, 1, (9, 4)))
    for steps in (1, 2, 4):
        coarse = Grids([smolyak(5 - steps)]).approximating(smooth)
        np.testing.assert_allclose(fine.truncated(steps)(x, 0), coarse(x, 0), atol=1e-12)


def test_discrete_states_may_have_different_terms():
    each = [adapted(lambda x, _, j=j: np.exp(x[:, j : j + 1] * x[:, 3:]), 1e-3) for j in (0, 1)]
    grids, rng = Grids([own.grids.shared for own in each]), np.random.default_rng(0)
    both, x, states = (
        grids.approximating(lambda x, state: each[state](x, 0)),
        in_box(rng.random((23, 4))),
        rng.integers(2, size=23),
    )
    assert grids.shared is None
    found = in_a_kernel(grids.each[0], both.tables([0]), x, states)
    np.testing.assert_allclose(found, np.where(states, each[1](x, 0)[:, 0], each[0](x, 0)[:, 0]), rtol=1e-11)
    np.testing.assert_allclose(averaged(each, [0.3, 0.7], 1)(x, 0), 0.3 * each[0](x, 0) + 0.7 * each[1](x, 0))


def test_additive_shocks_are_averaged_into_the_coefficients():
    rng, basis = np.random.default_rng(0), smolyak(4)
    points, weights = quadrature.gauss_hermite(2, 3)
    shifts = points @ np.array([[0.1, 0.05, 0, 0], [0, 0.1, 0, 0.02]]) + [0, 0, 0, 0.01]
    coefficients, x = rng.normal(size=(2, len(basis), 1)), in_box(rng.uniform(-0.5, 0.5, (11, 4)))
    found = in_a_kernel(basis, basis.averaged(basis.tables(coefficients), (shifts, weights)), x, np.ones(11))
    expected = weights @ [basis.function(coefficients[1])(x + shift)[:, 0] for shift in shifts]
    np.testing.assert_allclose(found, expected, atol=1e-11)


def test_a_gpu_agrees_with_the_cpu(gpu, monkeypatch):
    monkeypatch.setattr(interpolant, "_FACTORS_AT_ONCE", 1000)
    fitted, x = adapted(smooth, 1e-2), in_box(np.random.default_rng(0).uniform(-1.3, 1.3, (70, 4)))
    found = []
    for device in (CPU, gpu):
        values, slopes = device.put(np.zeros((2, 70))).T, device.put(np.zeros((1, 2, 70))).transpose(2, 0, 1)
        device.interpolant(fitted.interpolants[0]).evaluate(device.put(x), values, slopes, dimensions=[3, 0])
        found.append(np.hstack([device.get(values), device.get(slopes)[:, 0]]))
    np.testing.assert_allclose(*found, atol=1e-11)


@pytest.mark.parametrize(("d", "level", "most"), [(1, 10, 9), (40, 5, 4), (300, 10**6, 3)])
def test_too_high_a_level_is_refused_with_the_highest(d, level, most):
    with pytest.raises(InputError, match=f"up to level {most},"):
        smolyak(level, [(0, 1)] * d)
