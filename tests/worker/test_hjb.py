"""The parts of an implicit upwind step, against brute force, the thesis's formulas and SciPy."""

import numpy as np
import pytest
from scipy.sparse import eye_array, random_array
from scipy.sparse.linalg import spsolve

import gridsolve as gs
from gridsolve.approximation.sparse.as_basis import Sparse
from gridsolve.modelling.tracer import trace
from gridsolve.models import Housing, TwoAsset
from gridsolve.problems.kinds import problem_of
from gridsolve.worker.hjb import linear, steps
from gridsolve.worker.hjb.hamiltonian import Hamiltonian
from gridsolve.worker.hjb.ilu import IncompleteLU
from gridsolve.worker.hjb.scheme import Scheme
from gridsolve.worker.hjb.upwind import Slopes


def random_nodes(count, concave=False):
    rng = np.random.default_rng(1)
    states = {"x": rng.uniform([-2, 1], [40, 70], (count, 2)).T, "z": rng.choice([0.8, 1.3], (1, count))}
    forward, backward = np.exp(rng.normal(-3.6, 0.4, (2, 2, count)))
    if concave:
        forward, backward = np.minimum(forward, backward), np.maximum(forward, backward)
    return states, Slopes(forward, backward, np.zeros((2, count)))


def income(b, z):
    return 4 * z + np.where(b < 0, 0.12, 0.03) * b


def cost(d, a):
    return 0.07 * np.abs(d) + 1.5 * d**2 / a


def test_no_controls_beat_the_upwind_ones_whether_concave_convex_or_constrained():
    hamiltonian, (states, slopes) = Hamiltonian(problem_of(trace(TwoAsset(), {}))), random_nodes(60)
    slopes.backward[0, :15], slopes.forward[0, 15:30], slopes.forward[1, 10:20] = np.inf, -np.inf, -np.inf
    u, escaping = hamiltonian.best(states, slopes)
    found = hamiltonian.flows(states, slopes, u).total(slopes)
    assert np.abs(escaping).max() < 1e-8
    c, d = np.linspace(0.5, 20, 400)[:, None], np.linspace(-25, 60, 851)
    for node, (b, a, z) in enumerate(np.vstack([states["x"], states["z"]]).T):
        drifts = income(b, z) - c - d - cost(d, a), 0.04 * a + d
        upwind = zip(drifts, slopes.forward[:, node], slopes.backward[:, node], strict=True)
        with np.errstate(invalid="ignore"):
            most = np.nanmax(-1 / c + sum(f * np.where(f > 0, ahead, behind) for f, ahead, behind in upwind))
        assert most - 1e-12 <= found[node] < most + 2e-3


def test_a_split_drift_is_upwinded_as_in_the_thesis():
    hamiltonian, (states, slopes) = (
        Hamiltonian(problem_of(trace(TwoAsset(split=True), {}))),
        random_nodes(200, concave=True),
    )
    ((b, a), (z,)), ((bf, af), (bb, ab)) = states.values(), slopes[:2]
    u, _ = hamiltonian.best(states, slopes)
    flows = hamiltonian.flows(states, slopes, u)

    def deposit(q):
        return (np.maximum(q - 1.07, 0) + np.minimum(q - 0.93, 0)) * a / 3

    c, d = np.clip(income(b, z), bb**-0.5, bf**-0.5), np.maximum(deposit(af / bb), 0) + np.minimum(deposit(ab / bf), 0)
    np.testing.assert_allclose(u, [c, d], atol=1e-8)
    parts = np.array([[income(b, z) - c, d], [-d - cost(d, a), 0.04 * a]])
    np.testing.assert_allclose(flows.forward, np.maximum(parts, 0).sum(axis=0), atol=1e-8)
    np.testing.assert_allclose(flows.backward, np.minimum(parts, 0).sum(axis=0), atol=1e-8)


def test_the_factorisation_is_exact_if_it_drops_nothing():
    rng = np.random.default_rng(0)
    matrix, b = (random_array((150, 150), density=0.03, rng=rng) + 4 * eye_array(150)).tocsr(), rng.normal(size=150)
    np.testing.assert_allclose(matrix @ IncompleteLU(matrix, 0.0).solve(b), b, atol=1e-12)
    assert 1e-6 < np.abs(matrix @ IncompleteLU(matrix, 0.01).solve(b) - b).max() < 0.1


@pytest.fixture(scope="module")
def housing():
    hamiltonian = Hamiltonian(problem_of(trace(Housing(), {})))
    box = hamiltonian.space.box
    scheme = Scheme(hamiltonian, Sparse(gs.SparseGrid(box, 3, "boundary-points")))
    guess = hamiltonian.evaluate("guess", **scheme.states)["value"]
    return scheme, steps.iterate_at(scheme, scheme.coefficients(-1 / guess[0] / 0.06), guess)


def test_the_factorisation_is_reused_and_lu_is_the_fallback(housing, monkeypatch):
    (scheme, first), made = housing, []
    monkeypatch.setattr(linear, "IncompleteLU", lambda *given: made.append(1) or IncompleteLU(*given))
    solver, matrix = linear.LinearSolver(scheme), scheme.matrix(first.flows, scheme.discount)
    exact = spsolve(matrix.tocsc(), first.value)
    for scale in (1, 1.1, 1e-20):
        np.testing.assert_allclose(solver.solve(matrix, scale * first.value) / scale, exact, atol=0.02)
    assert len(made) == 1
    monkeypatch.setattr(linear, "bicgstab", lambda *_, **__: (None, 1))
    np.testing.assert_allclose(solver.solve(matrix, first.value), exact, atol=1e-9)


@pytest.mark.parametrize("damage", [np.nan, -30.0, 1e4])
def test_a_step_that_goes_wrong_is_tried_again_shorter(housing, monkeypatch, damage):
    (scheme, first), solve, diagonals = housing, linear.LinearSolver.solve, []

    def spoilt(self, matrix, b):
        diagonals.append(matrix[0, 0])
        return solve(self, matrix, b) * (damage if len(diagonals) == 2 else 1)

    expected = steps.take_steps(scheme, first, 1e-9, 50)
    monkeypatch.setattr(linear.LinearSolver, "solve", spoilt)
    with np.errstate(all="ignore"):
        outcome = steps.take_steps(scheme, first, 1e-9, 50)
    assert outcome.converged and diagonals[2] > diagonals[1] and len(diagonals) == len(outcome.changes) + 1
    np.testing.assert_allclose(outcome.last.value, expected.last.value, atol=1e-8)


@pytest.mark.parametrize(("kick", "cause"), [(np.nan, "The steps diverge"), (1e-3, "The steps cycle")])
def test_steps_that_never_settle_stop_with_the_cause(housing, monkeypatch, kick, cause):
    (scheme, first), rng = housing, np.random.default_rng(0)
    level = scheme.coefficients(np.ones(scheme.size))
    monkeypatch.setattr(linear.LinearSolver, "solve", lambda *_: kick * rng.choice([-1, 1]) * level)
    with np.errstate(all="ignore"):
        outcome = steps.take_steps(scheme, first, 1e-9, 100)
    assert not outcome.converged and outcome.failure.startswith(cause)
