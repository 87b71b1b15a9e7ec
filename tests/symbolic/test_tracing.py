import json
import math

import numpy as np
import pytest
import scipy.special

import gridsolve as gs
from gridsolve.symbolic.derivatives import gradient, hessian, jacobian
from gridsolve.symbolic.diagnosis import explain_nan
from gridsolve.symbolic.expression import Untraceable, call, known
from gridsolve.symbolic.graph import Graph
from gridsolve.symbolic.traced import interp, maximum, symbols, where

MATRIX = np.arange(9.0).reshape(3, 3)


def updated_in_place(x):
    y = x * 2
    y += 1
    y[1] = x[0] ** 2
    return y


FUNCTIONS = [
    lambda x: x[0] * x[1] / x[2] - 3 / x[0] + (2 - x[1]) ** 3,
    lambda x: x ** x[::-1] + 2.0**x + x**0.36,
    lambda x: np.exp(x).sum() * np.log(x).mean() * np.prod(np.sqrt(x)),
    lambda x: np.sin(x) * np.cos(x[0]) + np.tanh(x) * np.arctan(x) + np.expm1(x) * np.log1p(x),
    lambda x: np.tan(x / 3) + np.sinh(x) * np.cosh(x) + np.log10(x) * np.log2(x) + np.square(x) + np.exp2(x),
    lambda x: x @ MATRIX @ x + MATRIX @ x + np.dot(x, x) + np.outer(x, x).sum(axis=0),
    lambda x: np.concatenate([[0.0], x[:-1]]) * np.append(x[1:], 1.0) + np.cumsum(x) + np.diff(x).sum(),
    lambda x: np.where(x > 1, np.log(np.abs(x - 1)), -(x**2)) + abs(x - 0.9) * np.sign(x - 1),
    lambda x: x % 0.37 + x // 0.43 + 2.9 % x + 3.1 // x + np.mod(-x, 0.71),
    lambda x: np.maximum(x, 1) * np.minimum(x[0], x) + np.clip(x, 0.7, 1.2) + x.max() * np.min(x),
    lambda x: (x[0] > 1) * x[1] + ((x > 0.8) & ~(x > 1.3)) * x**2 + (x != 2) * x,
    lambda x: np.interp(x, [0.6, 1.0, 1.3], [1.0, 3.0, 2.0]) * interp(x[0], [0, 2], x[1:]),
    lambda x: np.log(np.array([x[0], x[1] * x[2]])) + maximum(np.array([x[0], 1.0]), x[1]),
    lambda x: scipy.special.ndtr(x) * scipy.special.erf(x) + scipy.special.expit(x) + np.logaddexp(x, x[0] * 2),
    lambda x: np.float64(2) * x[0] + np.ones(3) * x[1] - np.hypot(x[0], x) + sum(x) + np.sum(x[0]) + np.mean(x),
    updated_in_place,
]


def differenced(function, point, step=1e-6):
    return np.transpose([(function(point + h) - function(point - h)) / (2 * step) for h in step * np.eye(len(point))])


@pytest.mark.parametrize("function", FUNCTIONS)
def test_values_and_two_derivatives_agree_with_numpy(function):
    x = symbols("x", 3)
    y = np.ravel(function(x))
    slopes = gradient(y.sum(), x)
    graph = Graph.of(y=y, jacobian=jacobian(y, x), slopes=slopes, hessian=hessian(slopes, x))
    graph = Graph.from_json(json.loads(json.dumps(graph.to_json())))
    for point in np.random.default_rng(0).uniform(0.5, 1.5, (5, 3)):
        found = {name: value[:, 0] for name, value in graph.evaluate(x=point).items()}
        np.testing.assert_allclose(found["y"], np.ravel(function(point)), rtol=1e-13)
        np.testing.assert_allclose(found["jacobian"], differenced(function, point).ravel(), rtol=1e-6, atol=1e-7)
        second = differenced(lambda p: graph.evaluate(x=p)["slopes"][:, 0], point)
        np.testing.assert_allclose(found["hessian"], second.ravel(), rtol=1e-6, atol=1e-6)


def test_a_nan_on_the_branch_not_taken_stays_out_of_the_derivatives():
    (x,) = symbols("x", 1)
    slope = gradient(np.exp(where(x > 0, x * np.sqrt(x) * np.log(x), x * x)), [x])
    found = Graph.of(d=[slope, hessian(slope, [x])]).evaluate(x=[-1.0])["d"][:, 0]
    np.testing.assert_allclose(found, [-2 * math.e, 6 * math.e])


def test_zeros_of_structure_are_plain_floats():
    x = symbols("x", 3)
    matrix = hessian(gradient(np.log(x).sum(), x), x)
    assert [type(entry) is float for entry in matrix.ravel()] == (np.eye(3) == 0).ravel().tolist()


def test_known_derivatives_enter_by_the_chain_rule():
    (x,), (value, slope) = symbols("x", 1), symbols("v", 2)
    graph = Graph.of(d=gradient(x * known(value, [x**2], [slope]), [x]))
    assert graph.evaluate(x=[3.0], v=[5.0, 7.0])["d"].item() == 5 + 3 * 7 * 6


def test_an_outside_function_is_differenced_even_at_the_edge_of_its_domain():
    x = symbols("x", 1)
    graph = Graph.of(d=gradient(call("f", x, 1)[0], x))
    found = graph.evaluate({"f": lambda a: np.where(a <= 1, a**3, np.nan)}, x=np.array([[0.5, 1.0]]))["d"][0]
    assert found[0] == pytest.approx(0.75, rel=1e-9)
    assert found[1] == pytest.approx(3, rel=1e-5)


@pytest.mark.parametrize(
    "function",
    [lambda x: max(x[0], 1), lambda x: math.log(x[0]), lambda x: [1, 2][x[0]], lambda x: scipy.special.gamma(x)],
)
def test_code_that_needs_a_number_is_refused(function):
    with pytest.raises(Untraceable):
        function(symbols("x", 2))


def test_a_variable_is_no_key():
    with pytest.raises(Untraceable):
        {0.9: 1}.get(symbols("x", 1)[0], 0)


@pytest.mark.parametrize(
    ("point", "cause"),
    [
        ([-1, 1], "np.log got a negative number (-1)"),
        ([1, 0], "1 was divided by zero"),
        ([1, 800], "np.exp overflowed"),
    ],
)
def test_the_operation_behind_a_nan_is_found(point, cause):
    a, b = symbols("x", 2)
    graph = Graph.of(sound=a, reward=where(a > 9, np.sqrt(-b), np.log(a) + a / b + np.exp(b)))
    name, text = explain_nan(graph, {"x": np.array(point, float)})
    assert (name, text[: len(cause)]) == ("reward", cause)
    assert explain_nan(graph, {"x": np.ones(2)}) is None


@pytest.mark.parametrize("row", [["system", [], None, 0], ["input", [], ["x", -1], 0], ["negative", [0], None, 0]])
def test_a_stored_graph_is_checked(row):
    with pytest.raises(ValueError, match=r"unknown operation|not a position"):
        Graph.from_json({"instructions": [row], "outputs": [], "lines": [""]})


def test_interp_takes_a_list_of_numbers_or_variables():
    assert gs.interp([0.5, 3], [0, 1], [0, 2]).tolist() == [1, 2]
    graph = Graph.of(y=gs.interp(list(symbols("x", 2)), [0, 1], [0, 2]))
    assert graph.evaluate(x=np.array([0.5, 3]))["y"].ravel().tolist() == [1, 2]
