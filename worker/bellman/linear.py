"""Howard's step by one linear solve, for a model that is small enough.

A fixed policy makes the Bellman operator a matrix A on the unknowns of the basis, or its derivative does. After a
maximisation has moved them by Δ, holding the policy moves them by a further δ = A (Δ + δ). That is Newton's method.
"""

from functools import lru_cache

import numpy as np

from gridsolve.approximation.basis import Basis
from gridsolve.approximation.sizes import own_sizes
from gridsolve.arrays import Floats, Integers
from gridsolve.problems.bellman import BellmanProblem, objective
from gridsolve.symbolic.derivatives import gradient
from gridsolve.symbolic.graph import Graph
from gridsolve.symbolic.traced import symbols
from gridsolve.worker.bellman.expectation import Expectation
from gridsolve.worker.bellman.period import Period

_MOST_DENSE, _MOST_SPARSE, _SPARSE_FROM = 1200, 12_000, 400
"""Counts of unknowns."""

_MOST_ENTRIES = 4e6
_LEEWAY = 10


@lru_cache(4)
def is_small(problem: BellmanProblem, basis: Basis, quadrature: int) -> bool:
    d, states = basis.dimensions, problem.discrete_count
    unknowns, factors = (len(basis) * (1 + d), 2**d * (1 + d) ** 2) if basis.has_slopes else (basis.terms,) * 2
    if problem.untraced or states * unknowns > (_MOST_SPARSE / d**2 if basis.has_slopes else _MOST_DENSE):
        return False
    outcomes = problem.successors(0, np.arange(states))[0].size * len(problem.rule(quadrature)[1])
    outcomes *= len(problem.logit) if problem.logit else 1
    return len(basis) * max(outcomes * factors, 0 if basis.has_slopes else states * states * factors) <= _MOST_ENTRIES


@np.errstate(all="ignore")
def held_policy(period: Period, plan: Floats, before: Floats, periods: float) -> Floats:
    """The coefficients after the policy has held for `periods` on average. `period` has all the discrete states.

    Coefficients have a row for each state here, and those `before` the maximisation led to the period's own.
    """
    basis, count = period.basis, len(period.states)
    following = period.problem.successors(0, period.states)[0]
    outcomes = [_outcomes(period, *own) for own in period.problem.alternatives(plan)]
    y, weights = (np.concatenate(each, axis=3) for each in zip(*outcomes, strict=True))
    weights *= 1 - 1 / periods
    now = basis.unknowns(period.coefficients.T).T
    change = (now - basis.unknowns(before.T).T).ravel()
    if not (np.isfinite(weights).all() and np.isfinite(y).all()):
        return period.coefficients
    try:
        further = (_with_slopes if basis.has_slopes else _without_slopes)(basis, following, y, weights, now, change)
    except (np.linalg.LinAlgError, RuntimeError):  # a singular matrix
        return period.coefficients
    found = basis.from_unknowns((now + further.reshape(count, -1)).T).T
    return found if _is_plausible(basis, before, period.coefficients, found, periods) else period.coefficients


def _is_plausible(basis: Basis, before: Floats, now: Floats, held: Floats, periods: float) -> bool:
    """A contraction in the norm that is weighted by the value moves it by at most `periods` times the first change.

    An early policy may be worth minus infinity. The solve then gives a bubble, which extrapolation would keep alive.
    """
    first, values, last = (basis.at_nodes(own.T).reshape(-1, 1) for own in (before, now, held))
    sizes = own_sizes(values)
    return bool(np.max(np.abs(last - values) / sizes) <= _LEEWAY * periods * np.max(np.abs(values - first) / sizes))


@lru_cache(16)
def _marginal_weights(expectation: Expectation) -> tuple[Graph, Graph]:
    """Of next period's value in one term of the expectation, and of the expectation in the objective."""
    formulas = expectation.formulas
    u, value, (expected,) = formulas.symbols["u"], formulas.symbols["value"], symbols("expected", 1)
    term = expectation.weight(u) * formulas.expression("continuation")[0]
    return Graph.of(slope=gradient(term, value), term=term), Graph.of(
        slope=gradient(objective(formulas, u, expected), [expected])
    )


def _outcomes(period: Period, policy: Floats, chance: Floats) -> tuple[Floats, Floats]:
    """The next states, with their dimension last, and the weight of the value there, for a policy with this chance.

    The axes are the node, today's discrete state, the next one, and the shock. They have length 1 where they can.
    """
    problem, basis, states = period.problem, period.basis, period.states
    following, chances = problem.successors(0, states)
    shocks, likelihoods = problem.rule(period.quadrature)
    controls = problem.control_blocks(policy.reshape(len(policy), len(states), -1).swapaxes(1, 2)[..., None, None])
    blocks = controls | {
        "u": controls["u"] / problem.units["u"].reshape(-1, 1, 1, 1, 1),
        "x": basis.points.T[:, :, None, None, None],
        "z": problem.spaces[0].values(states)[:, :, None, None],
        "z_next": problem.spaces[0].values(following.ravel()).reshape(-1, *following.shape, 1),
        "picks": np.moveaxis(problem.picks(following), -1, 0)[..., None] if problem.decided else np.empty(0),
        **{"e": shocks.T, "weight": likelihoods[None], "chance": chances[None, :, :, None]},
        **{"t": np.zeros(1), "parameters": problem.parameters},
    }

    def outputs(graph: Graph, name: str) -> list[Floats]:
        values = graph.values({}, blocks)
        return [values[k] for k in graph.outputs[name]]

    moved = np.broadcast_arrays(
        np.empty((len(basis), 1, 1, 1)), *outputs(problem.formulas.graphs["transition"], "states")
    )
    y = np.stack(moved, axis=-1)[..., 1:]
    inner, outer = _marginal_weights(period.objective().expectation)
    if "value" in inner.inputs and ("expected" in outer.inputs or not problem.structure.plain):
        values = basis.function(period.coefficients.T)(y.reshape(moved[0].size, -1)).reshape(*y.shape[:-1], -1)
        values = np.broadcast_to(values, (len(basis), *following.shape, *values.shape[-2:]))
        blocks["value"] = np.take_along_axis(values, following[None, :, :, None, None], axis=4)[None, ..., 0]
        blocks["expected"] = outputs(inner, "term")[0].sum(axis=(-2, -1), keepdims=True)[None]
    else:
        blocks["value"] = np.zeros(1)
    weights = outputs(inner, "slope")[0] * outputs(outer, "slope")[0]
    weights = np.broadcast_to(weights, (len(basis), *following.shape, len(likelihoods)))
    weights = weights.sum(axis=3, keepdims=True) if y.shape[3] == 1 else weights
    return y, weights * chance.reshape(len(states), -1).T[:, :, None, None]


def _terms(basis: Basis, y: Floats, along: int | None = None) -> tuple[Integers, Floats]:
    unknowns, factors = basis.terms_at(y.reshape(np.prod(y.shape[:-1]), basis.dimensions), along)
    return np.broadcast_to(unknowns, factors.shape).reshape(*y.shape[:-1], -1), factors.reshape(*y.shape[:-1], -1)


def _without_slopes(
    basis: Basis, following: Integers, y: Floats, weights: Floats, now: Floats, change: Floats
) -> Floats:
    count, terms = now.shape
    summed = weights[..., None, :] @ _terms(basis, y)[1]
    rows = np.zeros((len(basis), count, count, terms))
    for row in reversed(range(following.shape[1])):  # Padding repeats the last successor, and is overwritten.
        rows[:, np.arange(count), following[:, row]] = summed[:, :, row, 0]
    matrix = basis.fit(rows.reshape(len(basis), -1)).reshape(terms, count, -1).swapaxes(0, 1).reshape(now.size, -1)
    return np.asarray(np.linalg.solve(np.eye(now.size) - matrix, matrix @ change), float)


def _with_slopes(basis: Basis, following: Integers, y: Floats, weights: Floats, now: Floats, change: Floats) -> Floats:
    """A slope's row is the derivative of the value's row along the grid, with the policy's response in it."""
    (count, size), d = now.shape, basis.dimensions
    unknowns, factors = _terms(basis, y)
    gradients = np.stack([_terms(basis, y, axis)[1] for axis in range(d)], axis=-1)
    entries = [weights[..., None] * factors]
    for axis in range(d):
        moves = (gradients * basis.differences(y, axis)[..., None, :]).sum(axis=-1)
        entries.append(basis.differences(weights, axis)[..., None] * factors + weights[..., None] * moves)
    values = np.stack(entries)
    channel, node, state = np.ix_(range(1 + d), range(len(basis)), range(count))
    rows = np.broadcast_to((state * size + node * (1 + d) + channel)[..., None, None, None], values.shape).ravel()
    columns = np.broadcast_to(following[:, :, None, None] * size + unknowns, values.shape).ravel()
    # The value may span many powers of ten, so each unknown is divided by its own size.
    data = np.abs(now).reshape(count, -1, 1 + d)
    widths = np.append(1.0, np.ptp(basis.box, axis=1))
    scale = np.maximum(data, (data * widths).max(axis=2, keepdims=True) / widths * 1e-6).ravel() + 1e-300
    values = values.ravel() * scale[columns] / scale[rows]
    if now.size <= _SPARSE_FROM:
        dense = np.bincount(rows * now.size + columns, values, now.size**2).reshape(now.size, -1)
        return scale * np.linalg.solve(np.eye(now.size) - dense, dense @ (change / scale))
    from scipy.sparse import csc_array, eye_array
    from scipy.sparse.linalg import splu

    matrix = csc_array((values, (rows, columns)), shape=(now.size, now.size))
    return scale * splu(eye_array(now.size, format="csc") - matrix).solve(matrix @ (change / scale))
