import platform
import subprocess
import sys

import numpy as np
import nvrtc
import pytest

from gridsolve.symbolic.expression import apply, call, total
from gridsolve.symbolic.graph import Graph
from gridsolve.symbolic.operations import NUMERIC
from gridsolve.symbolic.traced import symbols, where
from gridsolve.worker.kernels import machine_code
from gridsolve.worker.kernels.cuda.source import Source
from gridsolve.worker.kernels.elementary import lowered
from gridsolve.worker.kernels.kernel import Kernel
from gridsolve.worker.kernels.llvm import Program
from gridsolve.worker.kernels.schedule import Varies

EDGES = [0.0, 1.0, -1.0, 2.0, -3.0, 0.5, 1e-310, 1e-20, 700.0, -740.0, 800.0, -800.0, np.inf, np.nan]
BINARY = [
    "add",
    "subtract",
    "multiply",
    "divide",
    "maximum",
    "minimum",
    "less",
    "less_equal",
    "equal",
    "logical_and",
    "logical_or",
    "gate",
]


@pytest.fixture
def compiled(device):
    """Makes a graph into a function on host arrays, by way of each device."""

    def compile_(graph):
        kernel = device.kernel(graph)
        return lambda **blocks: device.get_all(kernel(**blocks))

    return compile_


def arity_of(op):
    return 3 if op == "where" else 2 if op in [*BINARY, "power"] else 1


@pytest.mark.parametrize("op", sorted(set(NUMERIC) - {"power"}))
def test_each_operation_agrees_with_numpy(compiled, op):
    arity = arity_of(op)
    edges = np.array(np.meshgrid(*[EDGES] * arity)).reshape(arity, -1)
    x = np.hstack([edges, np.random.default_rng(0).normal(size=(arity, 2001)) * 10.0 ** np.linspace(-3, 2, 2001)])
    graph = Graph.of(y=apply(op, *symbols("x", arity)))
    np.testing.assert_allclose(compiled(graph)(x=x)["y"], graph.evaluate(x=x)["y"], rtol=1e-15, atol=1e-322)


@pytest.mark.nvrtc
@pytest.mark.parametrize("architecture", ["sm_75", "sm_90", "sm_120"])
def test_nvrtc_compiles_each_operation(architecture):
    x = symbols("x", 3)
    graph = Graph.of(y=[apply(op, *x[: arity_of(op)]) for op in NUMERIC], special=[np.inf, -np.inf, np.nan, 5e-324])
    assert nvrtc.compile_for(architecture, Source(lowered(graph), {"x": Varies.BY_NODE}).text).startswith(b"\x7fELF")


def test_powers_agree_with_numpy(compiled):
    exponents = [-3.0, -1.5, -0.5, 0.36, 0.5, 2.0, 7.0, 65.0]
    x = np.array(np.meshgrid([-2.0, -0.3, 0.0, 0.01, 1.0, 1.7, 40.0, np.nan], [*exponents, 0.0])).reshape(2, -1)
    a, b = symbols("x", 2)
    graph = Graph.of(y=[a**b, 2**b, *(a**exponent for exponent in exponents)])
    np.testing.assert_allclose(compiled(graph)(x=x)["y"], graph.evaluate(x=x)["y"], rtol=1e-13)


def test_a_powers_derivatives_share_its_exponential(compiled):
    x = np.array(np.meshgrid([-2.0, 0.0, 1e-30, 0.01, 1.0, 40.0, np.nan], [-3.0, -0.5, 0.36, 1.0, 2.0, 2.7]))
    a, b = symbols("x", 2)
    graph, x = Graph.of(y=[a**b, a ** (b - 1), a ** (b - 1 - 1)]), x.reshape(2, -1)
    np.testing.assert_allclose(compiled(graph)(x=x)["y"], graph.evaluate(x=x)["y"], rtol=1e-13)
    assert sum(op == "two_to" for op, _, _ in lowered(graph).instructions) == 2


def long_graph():
    x = symbols("x", 5)
    values = list(x * symbols("p", 5))
    for a, b in np.random.default_rng(1).random((1500, 2)):
        left, right = values[int(a * len(values))], values[int(b * len(values))]
        values.append(where(left < right, left * 0.7 + right * 0.2, np.sqrt(1 + left * left) - right / 3))
    return Graph.of(y=values[::7], same=x[0], constant=3.0, none=[])


def test_a_graph_cut_into_functions_agrees_with_numpy_and_ignores_its_neighbours(compiled):
    graph, x, p = long_graph(), np.random.default_rng(2).normal(size=(5, 21)), np.arange(1.0, 6.0)
    kernel = compiled(graph)
    found = kernel(x=x, p=p)
    for name, expected in graph.evaluate(x=x, p=p).items():
        np.testing.assert_allclose(found[name], expected, rtol=1e-11, atol=1e-13)
    np.testing.assert_array_equal(kernel(x=x[:, 10:11], p=p)["y"], found["y"][:, 10:11])
    assert kernel(x=x[:, :0], p=p)["y"].shape == (len(found["y"]), 0)


def test_a_total_runs_over_both_tables(compiled):
    (x,), (a, b), (e,) = symbols("x", 1), symbols("ab", 2), symbols("e", 1)
    kernel = compiled(Graph.of(y=np.log(total(a * np.exp(x * e) + b)), count=total(1.0)))
    xs, ab, es = np.linspace(0, 1, 11), np.array([[1.0, 2], [3, 4], [5, 6]]), np.array([[0.1], [-0.4]])
    found = kernel(x=xs[None], outer={"ab": ab}, inner={"e": es})
    np.testing.assert_allclose(found["y"][0], np.log(9 * np.exp(xs * es).sum(0) + 24), rtol=1e-14)
    assert found["count"][0, 0] == 6


def test_what_depends_only_on_a_long_tables_row_is_left_out_of_the_loop(compiled, monkeypatch):
    (x,), (p,), (a,), (e, w) = symbols("x", 1), symbols("p", 1), symbols("a", 1), symbols("e", 2)
    graphs, compile_ = [], Kernel._whole
    monkeypatch.setattr(Kernel, "_whole", lambda *arguments: graphs.append(arguments[1]) or compile_(*arguments))
    kernel = compiled(Graph.of(y=total(a * w * (x + np.exp(e - p * p / 2)) ** 2)))
    xs, table = np.linspace(0, 1, 7), np.random.default_rng(0).random((101, 2))
    grouped = {"outer": {"a": np.array([[[1.0], [2]], [[4], [5]]])}, "group": np.arange(7.0)[None] % 2}
    found = kernel(x=xs[None], p=np.array([0.4]), inner={"e": table}, **grouped)["y"][0]
    expected = table[:, 1] @ (xs + np.exp(table[:, :1] - 0.08)) ** 2 * np.where(np.arange(7) % 2, 9, 3)
    np.testing.assert_allclose(found, expected, rtol=1e-14)
    assert [op for op, _, _ in graphs[0].instructions if op == "two_to"] == []


def test_each_node_repeats_until_it_is_done(compiled):
    (x,), (n, steps) = symbols("x", 1), symbols("state", 2)
    following = where(np.floor(n / 2) == n / 2, n / 2, 3 * n + 1)
    kernel = compiled(Graph.of(start=[x, 0.0], next=[following, steps + 1], done=n == 1, steps=steps))
    assert kernel(x=np.array([[1.0, 2, 3, 4, 5, 6, 7, 8, 9, 27]]))["steps"].tolist() == [
        [0, 1, 7, 2, 5, 8, 16, 3, 19, 111]
    ]


def test_the_last_pass_does_not_compute_the_next_state():
    (x,), (state,), seen = symbols("x", 1), symbols("state", 1), []
    graph = Graph.of(start=x, next=call("step", [state], 1), done=state >= 3, y=state)
    found = Kernel(graph)({"step": lambda given: seen.append(given[0, 0]) or given + 1}, x=np.ones((1, 1)))
    assert (found["y"][0, 0], seen) == (3, [1, 2])


def test_a_state_may_be_passed_on_in_another_order(compiled):
    (x,), (a, b, n) = symbols("x", 1), symbols("state", 3)
    kernel = compiled(Graph.of(start=[1.0, 0.0, x], next=[a + b, a, n - 1], done=n == 0, fibonacci=b, given=x))
    found = kernel(x=np.array([[0.0, 1, 2, 10]]))
    assert (found["fibonacci"].tolist(), found["given"].tolist()) == ([[0, 1, 1, 55]], [[0, 1, 2, 10]])


def test_outputs_may_repeat_each_other_and_a_gpu_stores_each_once(compiled):
    x, given = symbols("x", 3), np.random.default_rng(3).random((3, 70))
    graph = Graph.of(y=np.tile(x * x, 500), z=[x[1] * x[1], 0.0, 0.0])
    found = compiled(graph)(x=given)
    for name, expected in graph.evaluate(x=given).items():
        np.testing.assert_array_equal(found[name], expected)
    assert Source(graph, {"x": Varies.BY_NODE}).text.count("\nout[") == 5


def test_blocks_may_have_any_layout_and_type(compiled):
    kernel = compiled(Graph.of(y=symbols("x", 2) * symbols("p", 2)))
    x = np.arange(24).reshape(8, 3).T[:, ::2]
    np.testing.assert_array_equal(kernel(x=x, p=np.array([2.0, 0, -1])[::2])["y"], x[:2] * [[2], [-1]])


def test_an_outside_function_is_called_and_its_exception_comes_through():
    x = symbols("x", 2)
    low, high = call("sort", 2 * x, 2)
    kernel = Kernel(Graph.of(y=high - 2 * low))
    points = np.array([[1.0, 5], [2, 3]])
    assert kernel({"sort": lambda a: np.sort(a, axis=0)}, x=points)["y"].tolist() == [[0, -2]]
    with pytest.raises(ZeroDivisionError):
        kernel({"sort": lambda a: 1 / 0}, x=points)


def test_a_block_that_is_too_short_is_refused(compiled):
    with pytest.raises(ValueError, match="needs 3 entries"):
        compiled(Graph.of(y=symbols("x", 3).sum()))(x=np.ones((2, 4)))


def test_the_cache_is_used_mended_and_optional(tmp_path, monkeypatch):
    def run():
        return Kernel(Graph.of(y=symbols("x", 1) * 41))(x=np.ones(1))["y"].item()

    monkeypatch.setenv("GRIDSOLVE_CACHE", str(tmp_path))
    assert run() == 41
    (stored,) = (tmp_path / "kernels").iterdir()
    whole, first = stored.read_bytes(), stored.stat().st_ino
    assert (run(), stored.stat().st_ino) == (41, first)
    stored.write_bytes(whole[:-9])
    assert (run(), stored.read_bytes()) == (41, whole)
    monkeypatch.setenv("GRIDSOLVE_CACHE", str(stored))
    assert run() == 41


@pytest.mark.skipif(platform.machine() != "x86_64", reason="reads x86 assembly")
def test_arithmetic_is_on_whole_vectors():
    a, b = symbols("x", 2)
    text = machine_code.assembly(Program(Graph.of(y=a / b), {"x": Varies.BY_NODE}).text)
    assert "divpd" in text
    assert "divsd" not in text


SOLVE_ON_LANES = """
import sys
from gridsolve import processor
processor.vector_doubles = lambda: int(sys.argv[1])
from gridsolve.master.in_process import solve_in_process
from gridsolve.master.methods import method_for
from gridsolve.modelling.tracer import trace
from gridsolve.models import Growth
from gridsolve.solution.solved import Solved
from gridsolve.worker.kernels.llvm import LANES
model = trace(Growth(sectors=1), {"solver": "newton", "rescue": "scipy", "device": "cpu"})
print(LANES, *Solved(model, solve_in_process(method_for(model)), {}).attempt.functions[0].coefficients.ravel())
"""


def test_vectors_of_four_and_of_eight_nodes_give_one_solution():
    four, eight = (
        np.array(subprocess.check_output([sys.executable, "-c", SOLVE_ON_LANES, lanes]).split(), float)
        for lanes in "48"
    )
    assert (four[0], eight[0]) == (4, 8)
    np.testing.assert_allclose(four[1:], eight[1:], rtol=0, atol=1e-12)
