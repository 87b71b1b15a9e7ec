import numpy as np
import pytest
from scipy.interpolate import CubicHermiteSpline

from gridsolve.approximation.basis import GridSettings
from gridsolve.approximation.spline import Spline
from gridsolve.errors import InputError

NO_POLE, ZERO = np.array([np.nan]), np.zeros(1)


def through(knots, values, slopes=None, poles=NO_POLE):
    basis = Spline([knots], poles)
    function = basis.function(basis.fit(values[:, None], None if slopes is None else slopes[:, None, None]))
    return lambda x: function(x[:, None])[:, 0]


def test_with_given_slopes_it_is_scipys_hermite_spline():
    knots, x = np.sort(np.random.default_rng(0).uniform(0, 3, 12)), np.linspace(0.1, 2.5, 200)
    expected = CubicHermiteSpline(knots, np.sin(knots), np.cos(knots))(x)
    np.testing.assert_allclose(through(knots, np.sin(knots), np.cos(knots))(x), expected, atol=1e-14)


@pytest.mark.parametrize("seed", range(20))
def test_monotone_data_stay_monotone_however_steep(seed):
    rng = np.random.default_rng(seed)
    knots = np.cumsum(rng.lognormal(0, 1, 10))
    values = np.cumsum(rng.lognormal(0, 4, 10) * (rng.random(10) < 0.7))
    slopes, x = rng.lognormal(0, 6, 10), np.linspace(knots[0], knots[-1], 2000)
    assert np.diff(through(knots, values, slopes)(x)).min() >= -1e-12 * values[-1]


def test_a_pole_and_a_kink_do_not_make_it_overshoot():
    knots, x = np.linspace(1e-6, 1, 9), np.linspace(1e-6, 1, 999)
    for found in (through(knots, -1 / knots, knots**-2)(x), through(knots, -1 / knots)(x)):
        assert found.max() <= -1 + 1e-6
    assert np.abs(through(knots, np.maximum(knots - 0.55, 0))(x)[x <= 0.5]).max() == 0


@pytest.mark.parametrize("gamma", [0.5, 1, 3])
def test_the_tail_keeps_the_slopes_elasticity(gamma):
    def value(x):
        return 5 + (np.log(x) if gamma == 1 else x ** (1 - gamma) / (1 - gamma))

    knots, x = np.geomspace(1, 2, 9), np.array([0.1, 0.5, 0.97, 2.1, 5, 30])
    np.testing.assert_allclose(through(knots, value(knots), knots**-gamma, ZERO)(x), value(x), rtol=3e-3)


def test_knots_are_added_only_in_the_dimension_that_needs_them():
    settings = GridSettings("spline", level=2, threshold=1e-5, max_level=10)
    basis = first = Spline.regular(np.array([[0.0, 1.0], [0.0, 1.0]]), settings)

    def function(x):
        return np.tanh(20 * (x[:, :1] - 0.3)) * (1 + x[:, 1:])

    while (
        finer := basis.refined(basis.surpluses(basis.fit(function(basis.points)))[..., 0] / 1e-5, settings)
    ) is not basis:
        basis = finer
    x = np.random.default_rng(0).random((2000, 2))
    assert basis.sides[1] == 5 and np.ptp(np.diff(basis.knots[0])) > 0.01
    np.testing.assert_allclose(basis.function(basis.fit(function(basis.points)))(x), function(x), atol=3e-5)
    rows = first.locate(basis)
    np.testing.assert_array_equal(basis.points[rows >= 0], first.points)


def test_too_many_dimensions_are_refused():
    with pytest.raises(InputError, match="up to 4 continuous states"):
        Spline.regular(np.array([[0.0, 1.0]] * 5), GridSettings("spline"))
