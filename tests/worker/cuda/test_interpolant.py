import emulator
import numpy as np
import pytest

from gridsolve.approximation.sparse import SparseGrid, SparseInterpolant
from gridsolve.approximation.sparse import cuda as module
from gridsolve.approximation.sparse.as_basis import Sparse
from gridsolve.approximation.sparse.functions import NAMES
from gridsolve.errors import InputError

BOX = np.array([(-1.0, 3.0), (0.0, 0.5), (2.0, 4.0)])


def points_in_and_beyond(rng, count):
    return BOX[:, 0] + rng.uniform(-0.2, 1.2, (count, 3)) * (BOX[:, 1] - BOX[:, 0])


def in_batches(function):
    return Sparse(function.grid).interpolant(function.surpluses)


def evaluated(device, function, x, outputs, with_gradients, dimensions):
    """Through arrays that are laid out as the solvers' are."""
    values = device.put(np.zeros((outputs, len(x)))).T
    gradients = device.put(np.zeros((with_gradients, len(dimensions), len(x)))).transpose(2, 0, 1)
    device.interpolant(in_batches(function)).evaluate(device.put(x), values, gradients, dimensions=dimensions)
    return device.get(values), device.get(gradients)


@pytest.mark.parametrize("outputs", [1, 6])
@pytest.mark.parametrize("basis", NAMES)
def test_an_adaptive_grid_agrees_with_the_cpu(gpu, basis, outputs):
    rng = np.random.default_rng(0)
    grid = SparseGrid(BOX, 2, basis)
    for _ in range(4):
        grid = grid.refine(rng.random(len(grid)) < 0.2, 9)
    function = SparseInterpolant(grid, rng.normal(size=(len(grid), outputs)))
    x = np.vstack([points_in_and_beyond(rng, 150), grid.points[::5]])  # the nodes lie on kinks
    values, gradients = evaluated(gpu, function, x, outputs, min(outputs, 3), [2, 0])
    np.testing.assert_allclose(values, function(x), rtol=1e-12, atol=1e-12)
    np.testing.assert_allclose(gradients, function.gradient(x)[:, :3, [2, 0]], rtol=1e-12, atol=1e-11)


def test_many_dimensions_and_outputs_in_several_pieces(gpu, monkeypatch):
    monkeypatch.setattr(module, "_FACTORS_AT_ONCE", 1000)
    rng, grid = np.random.default_rng(1), SparseGrid([(0, 1)] * 59, 2)
    slopes, x = rng.normal(size=(59, 118)), rng.random((21, 59))
    values, gradients = evaluated(gpu, grid.fit(grid.points @ slopes), x, 118, 59, range(59))
    np.testing.assert_allclose(values, x @ slopes, atol=1e-12)
    np.testing.assert_allclose(gradients, np.broadcast_to(slopes.T[:59], gradients.shape), atol=1e-12)


def test_a_grid_taller_than_the_usual_stack(gpu):
    grid = SparseGrid([(0, 1)], 3)
    for _ in range(33):
        grid = grid.refine(grid.points[:, 0] == grid.points[grid.points > 0].min(), 38)
    assert grid._tree.height > 32
    function, x = grid.fit(np.sqrt(grid.points)), 2.0 ** -np.arange(0.5, 36)[:, None]
    np.testing.assert_allclose(evaluated(gpu, function, x, 1, 1, [0])[0], function(x), rtol=1e-9)


def test_points_that_are_not_finite_or_absent_and_results_that_do_not_fit(gpu):
    grid = SparseGrid(BOX, 4)
    function = grid.fit(grid.points)
    x = np.array([[np.nan, 0.1, 3], [0, np.inf, 3], [1, 0.2, -np.inf], [1, 0.2, 3]])
    values, _ = evaluated(gpu, function, x, 3, 1, [0])
    assert np.isfinite(values).all(axis=1).tolist() == [False, False, False, True]
    assert evaluated(gpu, function, x[:0], 3, 1, [0])[0].shape == (0, 3)
    with pytest.raises(InputError, match="fewer outputs"):
        evaluated(gpu, function, x, 4, 1, [0])
    with pytest.raises(ValueError, match="rows of 3"):
        evaluated(gpu, function, x[:, :2], 3, 1, [0])


@pytest.mark.emulator
def test_the_tables_are_sent_once(emulated):
    grid = SparseGrid(BOX, 3)
    function, x, values = in_batches(grid.fit(grid.points)), emulated.put(grid.points), emulated.put(0 * grid.points)
    emulated.interpolant(function).evaluate(x, values)
    before = emulator.traffic.copy()
    emulated.interpolant(function).evaluate(x, values)
    assert emulator.traffic - before == {"launches": 2}
