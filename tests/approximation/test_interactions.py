"""Sparse grids with a limit on interactions, and evaluation at clusters of points."""

import itertools

import numpy as np
import pytest
from economies import solve

import gridsolve as gs
from gridsolve.approximation import bases
from gridsolve.approximation.basis import GridSettings
from gridsolve.approximation.clusters import Cluster, ClusterInterpolant
from gridsolve.approximation.sparse.as_basis import Sparse
from gridsolve.models import IRBC


def unit_box(dimensions):
    return np.array([(0.0, 1.0)] * dimensions)


@pytest.mark.parametrize("basis", ["linear", "modified"])
@pytest.mark.parametrize("most", [1, 2, 3])
def test_the_grid_is_the_regular_one_without_the_points_that_are_off_the_centre_too_often(most, basis):
    settings, whole = GridSettings(f"sparse-{most}", level=5, basis=basis), gs.SparseGrid(unit_box(5), 5, basis).points
    limited = bases.regular(unit_box(5), settings)
    np.testing.assert_array_equal(limited.points, whole[(whole != 0.5).sum(axis=1) <= most])
    assert Sparse.count(5, settings) == len(limited) and limited.describe() == f"sparse-{most} of level 5"


def test_it_gives_the_sum_of_the_fits_on_the_planes_and_axes_through_the_centre():
    """Cut HDMR of order 2: Σ planes - (d - 2) Σ axes + (d - 1)(d - 2) / 2 centre."""
    d, x = 5, np.random.default_rng(0).random((30, 5))

    def f(points):
        return np.exp(np.sin(points @ np.arange(1.0, d + 1) / 3))

    def cut(*axes):
        def through_centre(points):
            full = np.full((len(points), d), 0.5)
            full[:, axes] = points
            return f(full)

        return gs.SparseGrid(unit_box(len(axes)), 5).fit(through_centre)(x[:, axes])

    planes, lines = (sum(cut(*axes) for axes in itertools.combinations(range(d), k)) for k in (2, 1))
    expected = planes - (d - 2) * lines + (d - 1) * (d - 2) / 2 * f(np.full(d, 0.5))
    limited = bases.regular(unit_box(d), GridSettings("sparse-2", level=5))
    np.testing.assert_allclose(limited.function(limited.fit(f(limited.points)))(x), expected, atol=1e-13)


def test_refinement_deepens_only_the_sets_of_dimensions_that_matter():
    def f(x):  # Only 0 and 1 interact, and 4 is idle.
        return np.exp(x[:, 0] * x[:, 1]) + np.exp(x[:, 2]) + np.sin(3 * x[:, 3])

    settings, basis = GridSettings("sparse-2", level=2, max_level=8), None
    finer = bases.regular(unit_box(5), settings)
    while finer is not basis:
        basis, surpluses = finer, finer.fit(f(finer.points))
        finer = basis.refined(np.abs(surpluses)[:, None] / 1e-4, settings)
    levels = basis.grid.levels_by_dimension
    pairs = levels[(levels > 1).sum(axis=1) == 2]
    assert (levels > 1).sum(axis=1).max() == 2 and levels[:, 4].max() == 2
    assert {tuple(np.flatnonzero(row > 1)) for row in pairs} == set(itertools.combinations(range(4), 2))
    assert {tuple(np.flatnonzero(row > 1)) for row in pairs if row.max() > 2} == {(0, 1)}
    x = np.random.default_rng(0).random((200, 5))
    np.testing.assert_allclose(basis.function(surpluses)(x), f(x), atol=3e-4)


def test_a_grid_too_large_without_the_limit_is_made_with_it():
    assert len(bases.regular(unit_box(300), GridSettings("sparse-1", level=7))) == 1 + 300 * 64
    with pytest.raises(gs.InputError, match="too many for"):
        bases.regular(unit_box(300), GridSettings("sparse-3", level=12))


def test_boundary_points_take_no_limit():
    with pytest.raises(gs.InputError, match="start from the corners"):
        IRBC(approximation="sparse-2", basis="boundary-points")


@pytest.mark.parametrize("basis", ["linear", "cubic", "modified"])
def test_clusters_give_the_values_of_their_points(basis):
    """On an adaptive grid, with coordinates on grid lines and beyond the box."""
    rng, d = np.random.default_rng(0), 6
    grid = gs.SparseGrid([(-1, 1)] * d, 3, basis)
    for _ in range(3):
        grid = grid.refine(rng.random(len(grid)) < 0.05)
    surpluses = rng.normal(size=(len(grid), 59))
    cluster = Cluster.of(np.vstack([np.eye(d), np.eye(d), np.ones(d), np.zeros(d), rng.random((5, d)) < 0.3]) > 0)
    rows = rng.uniform(-1.2, 1.2, (40, cluster.rows, d))
    rows = np.where(rng.random(rows.shape) < 0.5, np.round(2 * rows) / 2, rows)
    points = np.where(cluster.changed, rows[:, cluster.row_of], rows[:, :1]).reshape(-1, d)
    found = Sparse(grid).interpolant(surpluses).on_clusters(cluster, rows, 40)
    np.testing.assert_allclose(found[:, :40], grid.basis_matrix(points) @ surpluses[:, :40], atol=1e-10)
    assert cluster.rows < len(cluster.changed) / 2


def test_a_basis_whose_terms_have_every_dimension_takes_no_clusters():
    grid = gs.SparseGrid(unit_box(2), 2, "zero-boundary")
    assert not isinstance(Sparse(grid).interpolant(np.ones((len(grid), 1))), ClusterInterpolant)


class Static(gs.Equilibrium):
    """Its policy is given outright, and has a term in three states unless `joint` is 0."""

    joint: float = 0.0

    def states(self):
        return gs.Box(x=(0, 1), size=3)

    def controls(self, s):
        return {"c": (None, None)}

    def equations(self, s, u, E):
        return {"c": u.c - np.sum(np.exp(s.x)) - self.joint * np.prod(s.x - 0.5)}


class Eater(gs.Bellman):
    """With `joint`, the marginal value of x[0] depends on the other two states together."""

    joint: float = 0.0
    horizon: int = 2

    def states(self):
        return gs.Box(x=(0, 1), size=3)

    def controls(self, s):
        return {"c": (0.1, 0.9)}

    def reward(self, s, u):
        return np.sum(s.x) / 10 - (u.c - 0.5) ** 2 + self.joint * np.prod(s.x - 0.5)

    def discount(self, s, u):
        return 0.9

    def terminal(self, s):
        return np.sum(s.x) / 10 + self.joint * s.x[0] * s.x[1] * s.x[2]

    def transition(self, s, u, shock):
        return {"x": np.append(u.c, s.x[1:])}


@pytest.mark.filterwarnings("ignore::gridsolve.AccuracyWarning")
@pytest.mark.parametrize("grid", [{}, {"level": 6}], ids=["automatic", "given"])
@pytest.mark.parametrize("kind", [Static, Eater])
def test_the_estimate_sees_the_interactions_that_are_left_out(kind, grid):
    exact, short = (solve(kind(approximation="sparse-2", joint=joint, **grid)) for joint in (0.0, 1.0))
    assert exact.accuracy.met and not short.accuracy.met
    assert "Raise the number in `approximation`" in " ".join(short.notes)
