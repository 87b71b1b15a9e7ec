"""Difference operators, against the interpolant at ghost nodes and against derivatives."""

from functools import reduce

import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator

import gridsolve as gs
from gridsolve.approximation.bases import stored
from gridsolve.approximation.differences import Differences
from gridsolve.approximation.full import Full

BOX = np.array([(-2.0, 40.0), (0.0, 1.0), (0.8, 1.2)])


def coefficients(differences, values):
    return reduce(lambda array, sweep: sweep @ array, differences.sweeps(), values)


def random_grid(rng, dimensions):
    """Some of its lines hold only one end."""
    grid = gs.SparseGrid(BOX[:dimensions], 1, "boundary-points")
    for _ in range(5):
        grid = grid.refine(rng.random(len(grid)) < 0.25)
    return grid


@pytest.mark.parametrize("seed", range(9))
def test_first_differences_are_those_to_ghost_nodes(seed):
    rng = np.random.default_rng(seed)
    grid = random_grid(rng, 1 + seed % 3) if seed else Full(BOX, [4, 7, 3])
    values, differences = rng.normal(size=(len(grid), 1)), Differences(stored(grid.to_arrays()))
    basis = stored(grid.to_arrays())
    fitted, found = basis.function(basis.fit(values)), coefficients(differences, values)
    np.testing.assert_allclose(differences.values() @ found, values, atol=1e-12)
    for j, step in enumerate(np.diag(differences.widths / differences.cells)):
        for sign, operator, face in ((1, differences.forward(j), 1), (-1, differences.backward(j), 0)):
            slopes = sign * (fitted(grid.points + sign * step) - values) / step[j]
            slopes[grid.points[:, j] == grid.box[j, face]] = 0
            np.testing.assert_allclose(operator @ found, slopes, atol=1e-8)


def test_second_differences_converge_on_coarse_lines_too():
    errors = []
    for level in (4, 8):
        grid = gs.SparseGrid([(0, 1), (0, 2)], level, "boundary-points")
        (x, y), differences = grid.points.T, Differences(stored(grid.to_arrays()))
        f = np.exp(x) * np.sin(y)
        second = differences.second(0) @ coefficients(differences, f)
        second += differences.second_from_faces(0, (f * (x == 1) - f * (x == 0))[:, None])[:, 0]
        errors.append(np.abs(second - f).max())
    assert errors[1] < errors[0] / 8 < 0.02


def test_a_tensor_grid_interpolates_as_scipy_does():
    rng = np.random.default_rng(0)
    grid, values = stored(Full(BOX, [4, 7, 3]).to_arrays()), rng.normal(size=(4, 7, 3, 2))
    axes = [np.unique(column) for column in grid.points.T]
    points = rng.uniform(BOX[:, 0] - 0.1, BOX[:, 1] + 0.1, (50, 3))
    expected = RegularGridInterpolator(axes, values, bounds_error=False, fill_value=None)(points)
    np.testing.assert_allclose(grid.function(values.reshape(-1, 2))(points), expected, atol=1e-12)
