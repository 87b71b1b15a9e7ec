import numpy as np
import pytest

from gridsolve import SparseGrid
from gridsolve.approximation.sparse.as_basis import Sparse
from gridsolve.approximation.sparse.functions import NAMES
from gridsolve.symbolic.graph import Graph
from gridsolve.symbolic.traced import symbols
from gridsolve.worker.kernels.kernel import Kernel

BOX = np.array([[0.5, 2.0], [-1.0, 3.0], [10.0, 10.5]])


def from_a_kernel(interpolant, x):
    basis = Sparse(interpolant.grid)
    tables = basis.tables(np.stack([-interpolant.surpluses, interpolant.surpluses], axis=1)[None])
    graph = Graph.of(found=list(basis.formula.derivatives(list(symbols("x", x.shape[1])), 2, 1)[1].values()))
    return Kernel(graph)(basis.formula.functions, addresses=tables.rows["addresses"][0], x=x.T)["found"].T


@pytest.mark.parametrize("dimensions", [1, 3])
@pytest.mark.parametrize("basis", NAMES)
def test_it_agrees_with_the_batched_walk_on_a_ragged_grid_inside_and_outside_the_box(basis, dimensions):
    rng, grid = np.random.default_rng(0), SparseGrid(BOX[:dimensions], 2, basis)
    for _ in range(4):
        grid = grid.refine(rng.random(len(grid)) < 0.3)
    interpolant, (lower, upper) = grid.fit(rng.normal(size=len(grid))), grid.box.T
    x = np.vstack([grid.points, rng.uniform(lower - 0.3, upper + 0.3, (203, dimensions))])
    expected = np.column_stack([interpolant(x), interpolant.gradient(x)])
    np.testing.assert_allclose(from_a_kernel(interpolant, x), expected, rtol=1e-11, atol=1e-10)


def test_a_point_that_is_not_finite_gives_nan_and_spares_its_neighbours():
    constant = SparseGrid(BOX[:1], 1).fit([2.0])
    found = from_a_kernel(constant, np.array([[np.nan], [1.0], [np.inf]]))
    np.testing.assert_array_equal(found, [[np.nan, np.nan], [2.0, 0.0], [np.nan, np.nan]])
