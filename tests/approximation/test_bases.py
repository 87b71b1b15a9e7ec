"""What every basis of Bellman and equilibrium models must do, on the host and inside a kernel."""

import numpy as np
import pytest

from gridsolve.approximation import bases
from gridsolve.approximation.basis import GridSettings
from gridsolve.approximation.fitted import Fitted, Grids
from gridsolve.symbolic.expression import total
from gridsolve.symbolic.graph import Graph
from gridsolve.symbolic.traced import symbols
from gridsolve.worker.kernels.device import CPU

BOX = np.array([(0.2, 3.0), (-1.0, 1.5), (5.0, 5.5)])
SETTINGS = {
    "chebyshev": GridSettings("chebyshev", degree=5),
    "stretched": GridSettings("chebyshev", degree=4, stretch=True),
    "spline": GridSettings("spline", level=2),
    "spline with tails": GridSettings("spline", level=2, relative=True, poles=[0.0, None, 0.0]),
    "smolyak": GridSettings("smolyak", level=4),
    "sparse": GridSettings("sparse", level=5, basis="cubic"),
}


def basis_for(name, d):
    own = SETTINGS[name]
    return bases.regular(BOX[:d], GridSettings(**vars(own) | {"poles": own.poles[:d]}))


def in_and_beyond(rng, d, count=41):
    return BOX[:d, 0] + rng.uniform(-0.05, 1.2, (count, d)) * np.ptp(BOX[:d], axis=1)


@pytest.mark.parametrize("d", [1, 3])
@pytest.mark.parametrize("name", SETTINGS)
def test_a_quadratic_is_exact_and_survives_storage(name, d):
    basis, rng = basis_for(name, d), np.random.default_rng(0)
    grids, x = Grids([basis] * 2), rng.uniform(*BOX[:d].T, (30, d))

    def quadratic(x, state):
        return np.column_stack([(1 + state) * x[:, 0] * x[:, -1] + x[:, 0] ** 2 + 3 * x[:, -1], x.sum(axis=1)])

    fitted = Fitted.from_arrays(grids.fit(grids.sampled(quadratic)).to_arrays())
    assert fitted.grids.shared is basis
    np.testing.assert_allclose(fitted(x, 1), quadratic(x, 1), atol=1e-11)
    np.testing.assert_allclose(fitted.at_nodes, grids.sampled(quadratic), atol=1e-11)


@pytest.mark.parametrize("d", [1, 3])
@pytest.mark.parametrize("name", SETTINGS)
def test_a_kernel_gives_each_nodes_own_function_and_its_derivatives(name, d, device):
    basis, rng = basis_for(name, d), np.random.default_rng(1)
    if not basis.formula.is_portable:
        device = CPU
    grids, formula = Grids([basis] * 3), basis.formula
    fitted, x, states = grids.fit(rng.normal(size=(grids.nodes, 2))), in_and_beyond(rng, d).T, rng.integers(3, size=41)
    derivatives, tables = formula.derivatives(list(symbols("x", d)), 2, formula.order)[1], fitted.tables([0, 1])
    kernel = device.kernel(Graph.of(all=list(map(total, derivatives.values()))))

    def at(x):
        outer = {key: rows[:, None] for key, rows in tables.rows.items()}
        found = kernel(formula.functions, outer, **tables.shared, x=x, group=states[None] * 1.0)["all"]
        return dict(zip(derivatives, device.get(found), strict=True))

    found = at(x)
    np.testing.assert_allclose(found[()], fitted.at(x, states)[1], rtol=1e-9, atol=1e-9)
    for i, step in enumerate(1e-7 * np.eye(d)[:, :, None]):
        up, down = at(x + step), at(x - step)
        for axes in (axes for axes in up if len(axes) < formula.order):
            np.testing.assert_allclose(found[tuple(sorted((i, *axes)))], (up[axes] - down[axes]) / 2e-7, 1e-5, 1e-4)
    assert np.isnan(at(x * np.nan)[()]).all()
