"""Fitting and evaluation, against the bases written out from their definitions."""

import pickle

import numpy as np
import pytest

from gridsolve import InputError, SparseGrid, SparseInterpolant

BASES = ["linear", "quadratic", "cubic", "modified", "zero-boundary", "boundary-points"]
BOX = np.array([(-1.0, 3.0), (0.5, 1.0), (2.0, 4.0)])
every_basis = pytest.mark.parametrize("basis", BASES)


def textbook(basis, level, node, x):
    """One basis function on [0, 1]."""
    if basis == "boundary-points":
        return np.maximum(0, 1 - abs(x - node) * 2**level)
    if basis == "zero-boundary":
        return np.maximum(0, 1 - abs(x - node) * 2**level)
    if level == 1:
        return np.ones_like(x)
    step = 0.5**level if basis == "modified" else 0.5 ** (level - 1)
    t = (x - node) / step
    if basis == "modified" and node in (step, 1 - step):
        return np.maximum(0, 1 - t if node == step else 1 + t)
    if basis in ("linear", "modified") or level == 2:
        return np.maximum(0, 1 - abs(t))
    roots = [node - step, node + step]
    if basis == "cubic" and level > 3:
        roots.append(next(root for root in (node - 3 * step, node + 3 * step) if root % (4 * step) == 0))
    return np.where(abs(t) < 1, np.prod([(x - root) / (node - root) for root in roots], axis=0), 0)


def textbook_matrix(grid, x):
    lower, width = grid.box[:, 0], np.ptp(grid.box, axis=1)
    columns = [
        np.prod([textbook(grid.basis, *each) for each in zip(levels, nodes, ((x - lower) / width).T, strict=True)], 0)
        for levels, nodes in zip(grid.levels_by_dimension, (grid.points - lower) / width, strict=True)
    ]
    return np.column_stack(columns)


def ragged(basis, seed=0, rounds=5):
    """A grid refined at random."""
    rng, grid = np.random.default_rng(seed), SparseGrid(BOX, 2, basis)
    for _ in range(rounds):
        grid = grid.refine(rng.random(len(grid)) < 8 / len(grid))
    return grid


def random_fit(basis, outputs=3):
    grid = ragged(basis)
    return grid.fit(np.random.default_rng(1).normal(size=(len(grid), outputs)))


def sample(count, margin=0.0):
    share = np.random.default_rng(2).uniform(-margin, 1 + margin, (count, len(BOX)))
    return BOX[:, 0] + share * np.ptp(BOX, axis=1)


@every_basis
@pytest.mark.parametrize("seed", range(3))
def test_fit_and_values_are_those_of_the_textbook_basis(basis, seed):
    grid = ragged(basis, seed)
    values = np.random.default_rng(seed).normal(size=(len(grid), 3))
    fitted = grid.fit(values)
    x = np.vstack([sample(50), grid.points, BOX.T])
    surpluses = np.linalg.solve(textbook_matrix(grid, grid.points), values)
    np.testing.assert_allclose(fitted.surpluses, surpluses, atol=1e-11)
    np.testing.assert_allclose(fitted(x), textbook_matrix(grid, x) @ surpluses, atol=1e-11)
    np.testing.assert_allclose(grid.basis_matrix(x).toarray(), textbook_matrix(grid, x), atol=1e-13)
    np.testing.assert_allclose(SparseInterpolant(grid, surpluses).values, values, atol=1e-11)


@every_basis
def test_derivatives_match_differences_inside_and_outside_the_box(basis):
    fitted, x, steps = random_fit(basis), sample(40, margin=0.2), 1e-6 * np.eye(3)
    for function, derivative in [(fitted, fitted.gradient), (fitted.gradient, fitted.hessian)]:
        differences = np.stack([(function(x + step) - function(x - step)) / 2e-6 for step in steps], axis=-1)
        np.testing.assert_allclose(derivative(x), differences, atol=1e-7 * abs(differences).max())


@every_basis
def test_slopes_at_the_nodes_are_those_to_the_right(basis):
    fitted = random_fit(basis)
    x = np.vstack([fitted.grid.points, BOX.T])
    for derivative in (fitted.gradient, fitted.hessian):
        inward = np.where(x == BOX[:, 1], -1e-11, 1e-11)
        np.testing.assert_allclose(derivative(x), derivative(x + inward), atol=1e-6 * abs(derivative(x)).max())


@every_basis
@pytest.mark.parametrize(("side", "distance"), [(0, -7.0), (1, 7.0)])
def test_goes_on_along_the_tangent_outside_the_box(basis, side, distance):
    fitted, face = random_fit(basis), sample(20)
    face[:, 1] = BOX[1, side]
    tangent = fitted(face) + distance * fitted.gradient(face)[:, :, 1]
    np.testing.assert_allclose(fitted(face + np.array([0, distance, 0])), tangent, atol=1e-9)


@every_basis
def test_integral_is_that_of_the_interpolant(basis):
    grid = SparseGrid(BOX[:2], 5, basis)
    fitted = grid.fit(np.random.default_rng(0).normal(size=(len(grid), 2)))
    gauss = (np.arange(32)[:, None] + 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)).ravel() / 32  # exact for cubics
    x = np.stack(np.meshgrid(*[lower + gauss * (upper - lower) for lower, upper in grid.box]), axis=-1)
    np.testing.assert_allclose(fitted.integral(), 2 * fitted(x).mean(axis=(0, 1)), atol=1e-13)


@pytest.mark.parametrize(("basis", "degree", "level"), [("linear", 1, 3), ("quadratic", 2, 5), ("cubic", 3, 7)])
def test_polynomials_of_the_basis_degree_are_exact(basis, degree, level):
    def polynomial(x):
        return (x[:, 0] * x[:, 1]) ** degree - x[:, 2] ** degree + 1

    np.testing.assert_allclose(SparseGrid(BOX, level, basis).fit(polynomial)(sample(50)), polynomial(sample(50)))


@pytest.mark.parametrize("outputs", [1, 3, 13, 70])
def test_a_result_depends_neither_on_the_batch_nor_on_the_other_outputs(outputs):
    fitted, x = random_fit("linear", outputs), sample(3000, margin=0.1)
    values, gradients = fitted(x), fitted.gradient(x)
    alone = SparseInterpolant(fitted.grid, fitted.surpluses[:, -1])
    np.testing.assert_array_equal(alone(x), values[:, -1])
    np.testing.assert_array_equal(alone.gradient(x), gradients[:, -1])
    for rows in (slice(None, None, -1), slice(2999, None), slice(5, 900, 7)):
        np.testing.assert_array_equal(fitted(x[rows]), values[rows])
        np.testing.assert_array_equal(fitted.gradient(x[rows]), gradients[rows])


@pytest.mark.parametrize("dimensions", [[2, 0], slice(1, 3)])
def test_evaluate_fills_transposed_arrays_for_leading_outputs_and_chosen_dimensions(dimensions):
    fitted, x = random_fit("cubic", 70), np.asfortranarray(sample(30))
    values, gradients, hessians = np.empty((60, 30)).T, np.empty((2, 43, 30)).T, np.empty((2, 2, 35, 30)).T
    fitted.evaluate(x, values, gradients, hessians, dimensions=dimensions)
    np.testing.assert_array_equal(values, fitted(x)[:, :60])
    np.testing.assert_array_equal(gradients, fitted.gradient(x)[:, :43, dimensions])
    np.testing.assert_array_equal(hessians, fitted.hessian(x)[:, :35, dimensions][..., dimensions])


@pytest.mark.parametrize("counts", [(300, 150, 10), (10, 150, 300), (150, 10, 0)])
def test_each_derivative_may_have_its_own_number_of_outputs(counts):
    grid, x = SparseGrid(BOX, 4, "quadratic"), sample(150)
    fitted = SparseInterpolant(grid, np.random.default_rng(0).normal(size=(len(grid), 300)))
    results = [np.full((len(x), count, *[3] * order), np.nan) for order, count in enumerate(counts)]
    fitted.evaluate(x, *results)
    alone = [SparseInterpolant(grid, column) for column in fitted.surpluses.T]
    for result, name in zip(results, ("__call__", "gradient", "hessian"), strict=True):
        for output in range(result.shape[1]):
            np.testing.assert_array_equal(result[:, output], getattr(alone[output], name)(x))


def test_results_take_their_shape_from_the_points_and_the_values():
    scalar, vector = SparseGrid(BOX, 2).fit(lambda x: x[:, 0]), random_fit("linear")
    assert scalar([1.5, 0.7, 3]) == 1.5 and isinstance(scalar([1.5, 0.7, 3]), float)
    assert scalar.gradient([1.5, 0.7, 3]).tolist() == [1, 0, 0]
    assert scalar.integral() == 4
    assert vector.hessian(np.ones((4, 2, 3))).shape == (4, 2, 3, 3, 3)
    assert vector(np.empty((0, 3))).shape == (0, 3)
    line = SparseGrid((0, 2), 2).fit([1, 0, 2])
    assert line(0.5) == 0.5 and line([0.5]).tolist() == [0.5] and line([[0.5], [3]]).tolist() == [0.5, 3]
    assert SparseGrid(BOX, 1).fit([7]).gradient(sample(2)).tolist() == [[0, 0, 0]] * 2


@every_basis
def test_a_nan_coordinate_gives_nan_at_that_point_only(basis):
    fitted, x = random_fit(basis), sample(3)
    x[1, 0] = np.nan
    assert np.isnan(fitted(x)[1]).all()
    np.testing.assert_array_equal(fitted.gradient(x)[2], fitted.gradient(x[2]))
    np.testing.assert_array_equal(fitted.hessian(x)[2], fitted.hessian(x[2]))


def test_does_not_change_with_the_array_that_it_was_given():
    grid, values = SparseGrid((0, 1), 2), np.array([1.0, 2.0, 3.0])
    fitted = grid.fit(values)
    values[:] = 0
    assert fitted.values.tolist() == [1, 2, 3]
    assert pickle.loads(pickle.dumps(fitted))(0.25) == 1.5
    for array in (fitted.values, fitted.surpluses, grid.points, grid.levels, grid.box):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 0


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda f: f(np.ones((3, 10))), "Transpose"),
        (lambda f: f("abc"), "must be numbers"),
        (lambda f: f.grid.fit(np.ones(6)), "each of 7 points"),
        (
            lambda f: f.grid.fit(lambda x: np.where(x[:, 0] < 0, np.nan, 1)),
            r"1 of 7 points, first at \[-1.0, 0.75, 3.0\]",
        ),
        (lambda f: f.evaluate(sample(4), np.empty((4, 3))), r"shape \(4, 2\)"),
        (lambda f: f.evaluate(sample(4), np.empty((4, 2), int)), "floats"),
        (lambda f: f.evaluate(sample(4), gradients=np.empty((4, 2, 1)), dimensions=[3]), "below 3"),
        (lambda f: f.coarsen(np.nan), "0 or more"),
        (lambda f: f.coarsen(0.1, indicator=abs), "for each of the 7 points"),
        (lambda f: f.extend(SparseGrid(BOX, 3), np.ones(18)), r"shape \(18, 2\)"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(InputError, match=message):
        mistake(SparseGrid(BOX, 2).fit(np.ones((7, 2))))


# From Tasmanian 8.3 (Oak Ridge National Laboratory): makeLocalPolynomialGrid with the rules localp, of order
# 1 to 3, localp-zero and localp-boundary, at depth 5.
@pytest.mark.parametrize(
    ("basis", "level", "expected", "integral"),
    [
        ("linear", 6, [0.6802893297342357, -0.6317988114426022], -0.2789093426635408),
        ("quadratic", 6, [0.6639632050855141, -0.6995404474294655], -0.2485234532764881),
        ("cubic", 6, [0.6762667914975004, -0.7230837980802971], -0.24852345327648948),
        ("zero-boundary", 6, [0.4947468060111909, -0.12057043234484018], -0.10351638502821728),
        ("boundary-points", 5, [0.6719119209900452, -0.7103205407232689], -0.1642432353037505),
    ],
)
def test_agrees_with_tasmanian(basis, level, expected, integral):
    fitted = SparseGrid(BOX, level, basis).fit(lambda x: np.sin(x.prod(axis=1)))
    np.testing.assert_allclose(fitted([[0.3, 0.61, 3.9], [2.95, 0.83, 2.2]]), expected, rtol=0, atol=1e-12)
    np.testing.assert_allclose(fitted.integral(), integral, rtol=0, atol=1e-12)


@pytest.mark.parametrize("basis", ["linear", "zero-boundary"])
def test_a_product_in_many_dimensions_has_exact_derivatives(basis):
    def product(x):
        hats = np.prod(1 - abs(x[:, 2:]), axis=1) if basis == "zero-boundary" else 1
        return np.prod(1 - abs(x[:, :2]), axis=1) * hats

    fitted = SparseGrid([(-1, 1)] * 40, 3, basis).fit(product)
    x = np.random.default_rng(0).uniform(-0.3, 0.3, (130, 40))
    gradient = -product(x)[:, None] * np.sign(x) / (1 - abs(x)) * ((np.arange(40) < 2) | (basis == "zero-boundary"))
    np.testing.assert_allclose(fitted(x), product(x))
    np.testing.assert_allclose(fitted.gradient(x), gradient, atol=1e-14)
