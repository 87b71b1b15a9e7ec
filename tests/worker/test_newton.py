"""Every node solver, on one list of problems with known answers. Each problem has a parameter p in [0, 1]."""

import sys

import numpy as np
import pytest

from gridsolve.errors import WorkerError
from gridsolve.symbolic.derivatives import gradient, hessian, jacobian
from gridsolve.symbolic.graph import Graph
from gridsolve.symbolic.traced import symbols, vector
from gridsolve.worker import rescue
from gridsolve.worker.bellman.newton import Problem, newton_pass
from gridsolve.worker.kernels.kernel import Kernel

INF = np.inf
P = np.linspace(0, 1, 21)


def problem(f, lower, upper, start, answer, h=lambda x, p: [], c=lambda x, p: []):
    return {"f": f, "h": h, "c": c, "lower": lower, "upper": upper, "start": start, "answer": answer}


SMOOTH = {
    "free": problem(
        lambda x, p: np.cosh(x[0] - 30 * p) + x[1] ** 2, [-INF] * 2, [INF] * 2, [20, 3], lambda p: [30 * p, 0 * p]
    ),
    "bounds": problem(
        lambda x, p: (x[0] - 4 * p + 1.1) ** 2, [0.0], [1.0], [0.5], lambda p: [np.clip(4 * p - 1.1, 0, 1)]
    ),
    "linear": problem(lambda x, p: x[0] * (p - 0.52), [-2.0], [3.0], [0], lambda p: [np.where(p < 0.52, 3, -2)]),
    "tiny": problem(lambda x, p: 1e-9 * (x[0] - np.log(x[0]) * (p + 0.1)), [0.0], [INF], [1], lambda p: [p + 0.1]),
    "huge": problem(
        lambda x, p: 1e9 * (x[0] / 1e4 - np.log(x[0]) * (p + 1)), [0.0], [INF], [1], lambda p: [1e4 * (p + 1)]
    ),
    "rosenbrock": problem(
        lambda x, p: 100 * (x[1] - x[0] ** 2) ** 2 + (p - x[0]) ** 2,
        [-INF] * 2,
        [INF] * 2,
        [-1.2, 1],
        lambda p: [p, p**2],
    ),
    "budget": problem(
        lambda x, p: -(p + 0.1) * np.log(x[0]) - np.log(x[1]),
        [0.0, 0.0],
        [INF, INF],
        [5, 7],
        lambda p: [(p + 0.1) / (p + 1.1), 1 / (p + 1.1)],
        h=lambda x, p: [x[0] + x[1] - 1],
    ),
    "circle": problem(
        lambda x, p: x[0] + p * x[1],
        [-INF] * 2,
        [INF] * 2,
        [-0.5, 0.3],
        lambda p: -np.array([p**0, p]) / np.hypot(1, p),
        h=lambda x, p: [x @ x - 1],
    ),
    "indefinite": problem(
        lambda x, p: 3 * x[0] ** 2 - x[1] ** 2 - 4 * p * x[0],
        [-INF] * 2,
        [INF] * 2,
        [4, -1],
        lambda p: [p, p],
        h=lambda x, p: [x[0] - x[1]],
    ),
    "disc from outside": problem(
        lambda x, p: (x[0] - 2.1 * p) ** 2 + x[1] ** 2,
        [-INF] * 2,
        [INF] * 2,
        [3, 3],
        lambda p: [np.minimum(2.1 * p, 1), 0 * p],
        c=lambda x, p: [1 - x @ x],
    ),
    "bounds that meet": problem(
        lambda x, p: (x[0] - p) ** 2 + (x[1] - x[0] - p) ** 2,
        [2.0, -INF],
        [2.0, INF],
        [2, 0],
        lambda p: [2 + 0 * p, 2 + p],
    ),
}
KINKED = {
    "corner": problem(
        lambda x, p: abs(x[0] - 0.3) + 2 * (x[0] - p) ** 2,
        [-1.0],
        [2.0],
        [1],
        lambda p: [np.clip(0.3, p - 0.25, p + 0.25)],
    ),
    "ridge": problem(
        lambda x, p: 3 * abs(x[0] - x[1]) + (x[0] - p) ** 2 + (x[1] + 1) ** 2,
        [-INF] * 2,
        [INF] * 2,
        [2, -3],
        lambda p: [(p - 1) / 2] * 2,
    ),
}


def newton(case, secant):
    (p,) = symbols("p", 1)

    def evaluate(x):
        return case["f"](x, p), vector(case["h"](x, p)), vector(case["c"](x, p))

    counts = map(len, evaluate(symbols("x", len(case["start"])))[1:])
    stated = Problem(evaluate, case["lower"], case["upper"], *counts)
    kernel = Kernel(Graph.of(**newton_pass(stated, secant)))
    return kernel(p=P[None], first=np.array(case["start"], float), push=np.array([0.01]))


@pytest.mark.parametrize("name", SMOOTH)
def test_newton(name):
    found = newton(SMOOTH[name], secant=False)
    assert found["solved"].all()
    np.testing.assert_allclose(found["x"], SMOOTH[name]["answer"](P), rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(found["f"][0], list(map(SMOOTH[name]["f"], found["x"].T, P)), rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize("name", [*SMOOTH, *KINKED])
def test_secant(name):
    case = (SMOOTH | KINKED)[name]
    found = newton(case, secant=True)
    assert found["solved"].all()
    np.testing.assert_allclose(found["x"], case["answer"](P), rtol=2e-5, atol=2e-5)


@pytest.mark.parametrize(
    "case",
    [
        problem(lambda x, p: x[0] ** 2 - (1 + p) * x[1] ** 2, [-1.0] * 2, [1.0] * 2, [0.5, 0], None),
        problem(lambda x, p: -np.log(x[0]) * (1 + p), [0.0], [INF], [1], None),
        problem(lambda x, p: -x[0] * (1 + p), [0.0], [INF], [1], None),
        problem(lambda x, p: x[0] ** 2, [0.0], [1.0], [0.5], None, h=lambda x, p: [x[0] - 2 - p]),
        problem(lambda x, p: x[0] ** 2, [0.0], [1.0], [0.5], None, c=lambda x, p: [x[0] - 2 - p]),
        problem(lambda x, p: np.sqrt(x[0] - 2 - p), [0.0], [1.0], [0.5], None),
    ],
    ids=["saddle", "unbounded", "linear", "infeasible equality", "infeasible inequality", "NaN"],
)
def test_what_is_no_minimum_is_not_called_solved(case):
    assert not newton(case, secant=False)["solved"].any()


@pytest.mark.parametrize("solver", ["scipy", pytest.param("ipopt", marks=pytest.mark.ipopt)])
@pytest.mark.parametrize("name", ["bounds", "linear", "rosenbrock", "budget", "circle", "disc from outside"])
def test_rescue(name, solver):
    case = SMOOTH[name]
    for p in (0.1, 0.9):
        x, solved = rescue.minimise(node_problem(case, p), np.array(case["start"], float), solver)
        assert solved
        np.testing.assert_allclose(x, case["answer"](np.float64(p)), atol=1e-6)


@pytest.mark.parametrize("solver", ["scipy", pytest.param("ipopt", marks=pytest.mark.ipopt)])
def test_a_rescue_admits_failure(solver):
    infeasible = problem(lambda x, p: x[0] ** 2, [0.0], [1.0], [0.5], None, h=lambda x, p: [x[0] - 2])
    unbounded = problem(lambda x, p: -np.log(x[0]), [0.0], [INF], [0.5], None)
    assert not any(
        rescue.minimise(node_problem(case, 0), np.array([0.5]), solver)[1] for case in (infeasible, unbounded)
    )


@pytest.mark.parametrize("solver", ["scipy", pytest.param("ipopt", marks=pytest.mark.ipopt)])
@pytest.mark.parametrize(("only", "defined"), [(0.0, False), (2.0, True)])
def test_a_rescue_with_nothing_to_choose(only, defined, solver):
    case = problem(lambda x, p: -np.log(x[0]), [only], [only], [0.5], None)
    x, solved = rescue.minimise(node_problem(case, 0), np.array([0.5]), solver)
    assert (x[0], solved) == (only, defined)


def test_a_worker_without_ipopt_leaves_the_task_to_another(monkeypatch):
    monkeypatch.setitem(sys.modules, "cyipopt", None)
    case = SMOOTH["bounds"]
    with pytest.raises(WorkerError, match="no cyipopt"):
        rescue.minimise(node_problem(case, 0.1), np.array(case["start"], float), "ipopt")


def node_problem(case, p):
    x = symbols("x", len(case["start"]))
    f, h, c = case["f"](x, p), case["h"](x, p), case["c"](x, p)
    both = vector([h, c])
    lagrangian = symbols("m", 1 + len(both)) @ vector([f, both])
    second = hessian(gradient(lagrangian, x), x)
    graph = Graph.of(f=f, gradient=gradient(f, x), constraints=both, jacobian=jacobian(both, x), hessian=second)

    def derivatives(x, m):
        return {name: rows[:, 0] for name, rows in graph.evaluate(x=x, m=m).items()}

    return rescue.NodeProblem(derivatives, np.array(case["lower"]), np.array(case["upper"]), len(h), len(c), True)
