import itertools

import numpy as np
import pytest
from economies import Euler, Saver, solve

import gridsolve as gs
from gridsolve.approximation.fitted import Grids, averaged
from gridsolve.approximation.sparse.as_basis import Sparse
from gridsolve.master.methods import driver_for
from gridsolve.modelling.tracer import trace
from gridsolve.models import IRBC, OLG
from gridsolve.problems.kinds import problem_of
from gridsolve.worker.equilibrium import marquardt, newton, rescue
from gridsolve.worker.equilibrium.conditions import NextPeriod
from gridsolve.worker.equilibrium.fused import FusedConditions
from gridsolve.worker.equilibrium.jacobians import Jacobians
from gridsolve.worker.equilibrium.nodes import Nodes
from gridsolve.worker.equilibrium.outcomes import outcomes_of
from gridsolve.worker.equilibrium.staged import StagedConditions
from gridsolve.worker.kernels.device import CPU

SOLVERS = ["scipy", pytest.param("ipopt", marks=pytest.mark.ipopt)]


class Risky(gs.Equilibrium):
    """The transition's slopes differ by shock and by successor, and an output is read by the equations."""

    def states(self):
        return gs.Box(w=(1, 2), y=(0, 1)), gs.Markov(z=[0.9, 1.1], transition=[[0.8, 0.2], [0.3, 0.7]])

    def shocks(self):
        return gs.Normal(e=(0, 0.1), points=3)

    def controls(self, s):
        return {"a": (0, None), "b": (None, None)}

    def guess(self, s):
        return {"a": s.w * s.z / 2, "b": s.y * s.w + 0.3, "v": s.w**2 * s.y}

    def transition(self, s, u, shock):
        return {"w": u.a * np.exp(shock.e) + u.b * shock.z, "y": s.y / 2}

    def expectations(self, s, u, s_next, u_next, shock):
        return {"spare": u.a, "m": u_next.a * u_next.v * shock.e + s_next.w * u.b, "n": u_next.b**2}

    def equations(self, s, u, E):
        return {"a": u.a * E.m - E.n, "b": np.exp(E.n) + u.b}

    def outputs(self, s, u, E):
        return {"v": E.spare}


def conditions_of(model, count=7, kind=StagedConditions, **options):
    """At random points, with the guess as next period's policy; and the guess at those points."""
    problem = problem_of(trace(model, {"solver": "newton", "rescue": "scipy", "device": "cpu"} | options))
    space, operator, states = problem.spaces[0], driver_for(problem).operator, np.zeros(count, int)
    grids = operator.regular(space.box, problem.settings.grid)
    later = NextPeriod(np.arange(space.discrete_count), [grids.fit(operator.given(grids, 0, terminal=False))])
    x = np.random.default_rng(1).uniform(space.lower, space.upper, (count, space.dimensions)).T
    return kind(problem, CPU, 0, x, states, later), problem.given_policy("guess", 0, x, states)[: problem.controls.size]


@pytest.mark.parametrize(
    ("model", "kind"),
    [
        *(
            (model, StagedConditions)
            for model in (IRBC(irreversible=True, level=3), OLG(generations=5), Risky(level=3))
        ),
        (Risky(level=3), FusedConditions),
        (Risky(approximation="chebyshev", degree=3), FusedConditions),
        (Risky(approximation="spline", level=2), FusedConditions),
    ],
    ids=["irbc", "olg", "risky", "risky-fused", "risky-chebyshev", "risky-spline"],
)
def test_the_jacobian_is_that_of_the_residuals(model, kind):
    conditions, u = conditions_of(model, kind=kind)
    residuals, jacobians = conditions.linearised(u, conditions.nodes)
    np.testing.assert_allclose(residuals, conditions.residuals(u, conditions.nodes), atol=1e-13)
    for k, step in enumerate(1e-6 * np.eye(len(u))[:, :, None]):
        up, down = (conditions.residuals(u + sign * step, conditions.nodes) for sign in (1, -1))
        np.testing.assert_allclose(jacobians[:, :, k].T, (up - down) / 2e-6, rtol=1e-6, atol=1e-7)


class Regions(gs.Equilibrium):
    """Each shock moves one state, which a control moves too, and the successors have different policies."""

    def states(self):
        return gs.Box(w=(1, 2), size=8), gs.Markov(z=[0.9, 1.1], transition=[[0.8, 0.2], [0.3, 0.7]], size=None)

    def shocks(self):
        return gs.Normal(e=(0.01, 0.05), size=8, rule="monomial")

    def controls(self, s):
        return {"a": (0, None)}

    def guess(self, s):
        return {"a": s.z * s.w * np.mean(s.w) / 2}

    def transition(self, s, u, shock):
        return {"w": u.a * np.exp(shock.e)}

    def expectations(self, s, u, s_next, u_next):
        return {"m": s_next.z * s_next.w * u_next.a}

    def equations(self, s, u, E):
        return {"a": u.a + E.m / 10 - s.w}


class Taxed(Regions):
    def transition(self, s, u, shock):
        return {"w": u.a * np.exp(shock.e) * shock.z}


@pytest.mark.parametrize(
    "model", [IRBC(countries=6, irreversible=True), Regions(level=3), Taxed(level=3)], ids=["irbc", "regions", "taxed"]
)
def test_the_residuals_from_clusters_of_outcomes_are_those_from_every_outcome(model):
    conditions, u = conditions_of(model, 11)
    problem, space = conditions.problem, conditions.problem.spaces[0]
    assert outcomes_of(problem, 0).clustered[0].rows <= 5
    blocks, expected = problem.at(0, conditions.x, 0) | {"u": u}, 0.0
    for (shock, weight), (to, chance) in itertools.product(
        zip(*problem.rule(0), strict=True), zip(*space.successors(0), strict=True)
    ):
        x = problem.evaluate("transition", **blocks, e=shock, z_next=space.values(to))
        later = {"x_next": x, "z_next": space.values(to), "u_next": conditions.later.at(to, x)}
        expected += weight * chance * problem.evaluate("expectations", **blocks, **later)
    by_numpy = problem.evaluate("equations", **blocks, E=expected)
    np.testing.assert_allclose(conditions.residuals(u, conditions.nodes), by_numpy, atol=1e-13)


@pytest.mark.parametrize(
    "model", [IRBC(countries=6, irreversible=True), Taxed(level=3), OLG(generations=13)], ids=["irbc", "taxed", "olg"]
)
def test_the_jacobian_of_the_mean_outcome_is_that_of_its_residuals(model):
    conditions, u = conditions_of(model)
    mean, direction = conditions.cheaper(), np.random.default_rng(0).normal(size=u.shape)
    residuals, jacobians = mean.linearised(u, mean.nodes)
    up, down = (mean.residuals(u + sign * 1e-6 * direction, mean.nodes) for sign in (1, -1))
    np.testing.assert_allclose(residuals, (up + down) / 2, atol=1e-9)
    np.testing.assert_allclose(np.einsum("nij,jn->in", jacobians, direction), (up - down) / 2e-6, rtol=1e-6, atol=1e-7)


def test_the_jacobian_at_the_mean_shock_leads_to_the_same_solution():
    conditions, start = conditions_of(Regions(level=3))
    batch, mean = Nodes(conditions, np.ones(len(start)), 1e-12), conditions.cheaper()
    (rough, solved), (exact, _) = batch.newton(start, batch.all, mean), batch.newton(start, batch.all)
    assert mean is not None and solved.all()
    np.testing.assert_allclose(rough, exact, atol=1e-12)


def test_kept_factors_follow_the_jacobians_and_the_unknowns_that_are_held():
    rng, places = np.random.default_rng(0), np.arange(5)
    matrices, right, held = rng.normal(size=(5, 30, 30)), rng.normal(size=(30, 5)), np.zeros((30, 5), bool)
    matrices[3, :, 7], matrices[4, 2, 2] = 0.0, np.inf
    kept, plain = Jacobians.of(matrices.copy()), Jacobians(matrices)
    assert np.isnan(kept.solve(places, held, right)).all(axis=0).tolist() == [False] * 3 + [True] * 2
    held[7, [0, 3]] = held[2, 4] = True
    for jacobians in (kept, plain):
        jacobians.renew(places[1:2], 2 * np.eye(30)[None])
    for some in (places, places[[1, 4]]):
        found, expected = (own.solve(some, held[:, some], right[:, some]) for own in (kept, plain))
        np.testing.assert_allclose(found, expected, atol=1e-10, equal_nan=False)


def test_the_average_of_policies_on_grids_that_differ():
    grid, x = gs.SparseGrid([(0, 1)] * 2, 2), np.random.default_rng(0).random((20, 2))
    policy = [grid.refine(np.arange(5) == k).fit(lambda p, k=k: np.exp(k * p)) for k in (1, 4)]
    fitted = [Grids([Sparse(own.grid)]).fit(own.values) for own in policy]
    np.testing.assert_allclose(averaged(fitted, [0.3, 0.7], 1)(x, 0), (0.3 * policy[0](x) + 0.7 * policy[1](x))[:, :1])


class Batch:
    """F(u) = A f(u) + b at each node."""

    def __init__(self, A, b, f=lambda u: u, slope=np.ones_like):
        self.A, self.b, self.f, self.slope, self.jacobians = A, b, f, slope, 0

    def residuals(self, u, nodes):
        return np.einsum("nij,jn->in", self.A[nodes], self.f(u)) + self.b[:, nodes]

    def linearised(self, u, nodes):
        self.jacobians += len(nodes)
        return self.residuals(u, nodes), self.A[nodes] * self.slope(u).T[:, None]

    def solved(self, start, lower=-np.inf, upper=np.inf, cheaper=None):
        start, lower, upper = (np.full(self.b.shape, value, float) for value in (start, lower, upper))
        return newton.solve(self, np.arange(len(self.A)), start, lower, upper, np.ones(len(start)), 1e-11, cheaper)


def test_newton_finds_which_bounds_bind():
    rng = np.random.default_rng(0)
    root, b = rng.normal(size=(40, 3, 3)), 3 * rng.normal(size=(3, 40))
    A = root @ root.transpose(0, 2, 1) + 2 * np.eye(3)
    u, solved = Batch(A, b).solved(0.5, 0, 1)
    assert solved.all() and (u == 0).any() and (u == 1).any()
    for node in range(40):  # the minimum of the quadratic, over every face of the cube
        faces = []
        for held in map(np.array, itertools.product([0, 1, np.nan], repeat=3)):
            free, point = np.isnan(held), np.nan_to_num(held)
            point[free] = np.linalg.solve(A[node][np.ix_(free, free)], -(b[:, node] + A[node] @ point)[free])
            faces.append(np.clip(point, 0, 1))
        np.testing.assert_allclose(
            u[:, node], min(faces, key=lambda p: p @ A[node] @ p / 2 + b[:, node] @ p), atol=1e-12
        )


def test_newton_steps_back_from_overshooting_and_from_nan():
    one = np.ones((3, 1, 1))
    u, solved = Batch(one, np.zeros((1, 3)), np.arctan, lambda u: 1 / (1 + u * u)).solved([1, 3, -10])
    assert solved.all() and np.abs(u).max() < 1e-11
    u, solved = Batch(one * 1e-9, np.zeros((1, 3)), np.log, np.reciprocal).solved([0.01, 5, 50])
    assert solved.all() and np.allclose(u, 1, atol=1e-11)


def test_newton_reports_each_node_that_it_cannot_solve():
    """One has no root, one a singular Jacobian, and one a residual of the wrong sign at its bound."""
    A, b = np.array([1.0, 1, 0, -1])[:, None, None], np.array([[-4.0, 4, 1, -1]])
    u, solved = Batch(A, b, np.square, lambda u: 2 * u).solved(1, [-9, -np.inf, -np.inf, 1])
    assert solved.tolist() == [True, False, False, False] and u[0, 0] == pytest.approx(2)


@pytest.mark.parametrize(("factor", "exact"), [(1.01, 0), (1e13, 1), (-1, 1), (np.nan, 1)])
def test_a_cheaper_jacobian_is_kept_only_where_it_is_good(factor, exact):
    problem = Batch(np.ones((1, 1, 1)), -np.ones((1, 1)))
    u, solved = problem.solved(0, cheaper=Batch(factor * problem.A, problem.b))
    assert solved.all() and u[0, 0] == pytest.approx(1, abs=1e-11) and problem.jacobians == exact


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("model", [IRBC(irreversible=True, level=2), Saver()], ids=["irbc", "saver"])
def test_the_rescue_alone_solves_what_newton_does(model, solver):
    conditions, start = conditions_of(model, rescue=solver)
    batch = Nodes(conditions, np.ones(len(start)), 1e-12)
    expected, solved = batch.newton(start, batch.all)
    assert solved.all()
    for node in batch.all:  # mu and its residual may both be 0, where Ipopt gets the root of its tolerance
        found, _ = rescue._minimised(batch, node[None], start[:, [node]], solver)
        np.testing.assert_allclose(found[:, 0], expected[:, node], atol=1e-5, rtol=0)
    (alone := rescue.Rescue(batch, start, ~solved)).one_by_one()
    np.testing.assert_allclose(alone.u, expected, atol=1e-11, rtol=0)
    with np.errstate(all="ignore"):
        found, gaps = marquardt.minimise(batch, start, batch.all)
    np.testing.assert_allclose(found, expected, atol=1e-9, rtol=0)
    assert gaps.max() < 1e-9


class Hard(gs.Equilibrium):
    def states(self):
        return gs.Box(x=(0, 1))

    def controls(self, s):
        return {"a": (None, None), "b": (None, None)}


def rescued(equations, solved):
    """With the nodes that are `solved` at a = 40 x, and the others at 0."""
    conditions, start = conditions_of(type("Changed", (Hard,), {"equations": equations})(), 9, FusedConditions)
    x = conditions.x[0]
    start[0] = np.where(solved(x), 40 * x, 0)
    found = rescue.Rescue(Nodes(conditions, np.ones(2), 1e-12), start, solved(x))
    with np.errstate(all="ignore"):
        found.together()
    assert found.solved.all()
    return x, found.u


def test_a_singular_jacobian_does_not_stop_the_rescue():
    x, (a, b) = rescued(lambda self, s, u, E: {"a": u.a + u.b - s.x, "b": (u.a + u.b) ** 3 - s.x**3}, lambda x: x > 1)
    np.testing.assert_allclose(a + b, x, atol=1e-9)


def test_continuation_reaches_a_root_that_is_defined_only_near_itself():
    def narrow(self, s, u, E):
        return {"a": np.log1p((u.a - 40 * s.x) / 4) + 0.1 * np.sqrt(4 + 40 * s.x - u.a) - 0.2, "b": u.b}

    x, (a, _) = rescued(narrow, lambda x: x == x.min())
    np.testing.assert_allclose(a, 40 * x, atol=1e-9)


@pytest.mark.ipopt
def test_a_whole_run_by_ipopt():
    runs = [solve(Euler(level=3, tolerance=1e-5), solver=solver) for solver in ("ipopt", "newton")]
    np.testing.assert_allclose(*(run.policy(k=[0.1, 0.3], z=[0.9, 1.1])["c"] for run in runs), atol=1e-6)
