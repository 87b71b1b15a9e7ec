"""Signs that a model's solution has kinks, which global polynomials fit poorly and spread over the whole box."""

import numpy as np

from gridsolve.approximation.fitted import Fitted
from gridsolve.problems.problem import Problem
from gridsolve.symbolic.graph import Graph, Instruction

_KINKED = frozenset({"maximum", "minimum", "absolute", "floor", "less", "less_equal", "equal"})
_CONTINUOUS = frozenset({"x", "x_next", "u", "u_next", "E", "value", "expected"})
_HARMLESS = frozenset({"controls", "guess", "errors", "indicator"})
"""A kink in a bound matters only where that bound binds, and the others do not shape the solution."""

_TINY, _ROUNDING = 1e-6, 1e-10


def in_formulas(problem: Problem) -> bool:
    """Whether a formula switches between cases as a continuous variable moves, or might, since it was not traced."""
    return any(graph.calls or _switches(graph) for name, graph in problem.graphs.items() if name not in _HARMLESS)


def _switches(graph: Graph) -> bool:
    code, moves = graph.instructions, list[bool]()
    for op, args, data in code:
        moves.append(data[0] in _CONTINUOUS if op == "input" else any(moves[k] for k in args))
        if moves[-1] and op in _KINKED and not (op == "maximum" and _is_guard(*(code[k] for k in args))):
            return True
    return False


def _is_guard(one: Instruction, other: Instruction) -> bool:
    """Whether the maximum of these only keeps a number positive: a user's tiny floor, or the tracer's under a root."""
    floor, own = (one.data, other) if one.op == "constant" else (other.data if other.op == "constant" else np.nan, one)
    return 0 < floor <= _TINY or (floor == 0 and own.op == "input" and own.data[0] == "u_next")


def at_bounds(problem: Problem, t: int, policy: Fitted) -> bool:
    """Whether, in some discrete state, a control is on a bound at some nodes and off it at others."""
    for state, (basis, values) in enumerate(zip(policy.grids.each, policy.grids.split(policy.at_nodes), strict=True)):
        ends = problem.graphs["controls"].evaluate(problem.functions, **problem.at(t, basis.points.T, state))
        controls = values.T[: problem.controls.size]
        margin = _ROUNDING * np.abs(controls).max(axis=1, keepdims=True)
        binds = np.array([controls <= ends["lower"] + margin, controls >= ends["upper"] - margin])
        if np.any(binds.any(axis=2) & ~binds.all(axis=2)):
            return True
    return False
