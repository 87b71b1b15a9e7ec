"""Says why a node has no solution, in the model's own terms and units."""

from importlib.util import find_spec

import numpy as np

from gridsolve.arrays import Booleans, Floats
from gridsolve.errors import SolveError
from gridsolve.symbolic.diagnosis import explain_nan
from gridsolve.symbolic.graph import Graph
from gridsolve.symbolic.traced import symbols, where
from gridsolve.worker.bellman.period import Period
from gridsolve.worker.kernels.kernel import Blocks

_VIOLATED = 1e-6
_UNBOUNDED = 1e9
_NUDGE = 0.01


def _first(period: Period, nodes: Blocks) -> tuple[int, Blocks]:
    """The discrete state and the blocks of the first node."""
    state = int(period.states[int(nodes["group"][0, 0])])
    return state, period.problem.at(period.t, nodes["x"][:, 0], state)


def _place(period: Period, nodes: Blocks, policy: Floats | None = None) -> str:
    problem, more = period.problem, nodes["x"].shape[1] - 1
    place = problem.space(period.t).describe(nodes["x"][:, 0], _first(period, nodes)[0])
    place += "" if problem.horizon is None else f", t={period.t}"
    place += "" if policy is None else f" with {problem.policy.describe(policy)}"
    return place + (f" ({more:,} more node{'s' * (more > 1)} also failed)" if more else "")


def _violations(period: Period, blocks: Blocks, u: Floats) -> Floats:
    """By how much each equality, and then each inequality, fails at each node."""
    given = {**blocks, "t": np.array([float(period.t)]), "u": u}
    equal, above = (period.problem.evaluate(name, **given) for name in ("equalities", "inequalities"))
    return np.vstack([np.abs(equal), -above, np.zeros(u.shape[1])])


def infeasible(period: Period, blocks: Blocks, u: Floats) -> Booleans:
    """The nodes at which the last resort ended far from the constraints."""
    return _violations(period, blocks, u).max(axis=0) > _VIOLATED * period.problem.units["u"].min(initial=1.0)


def unsolved(period: Period, blocks: Blocks, u: Floats) -> SolveError:
    """For nodes at which every solver failed, with `u` the last trial."""
    problem, (state, node) = period.problem, _first(period, blocks)
    node |= {"choice": blocks["choice"], "u": u[:, 0]}
    trial = _place(period, blocks, np.append(u[:, 0], blocks["choice"]))
    if nan := _nan(period, state, node):
        fix = "Bound the controls in `controls` so that it is defined, give a `guess`, or narrow the box."
        if nan[0] in ("controls", "guess") or not u.size:
            fix = "Mend that line, or narrow the box to states at which it is defined."
        elif _nan(period, state, node | {"u": (1 - _NUDGE) * u[:, 0] + _NUDGE * problem.units["u"]}) == nan:
            fix = "Other controls do not change that. Mend that line, or narrow the box to states where it is defined."
        return SolveError(f"`{nan[0]}` is NaN or infinite at {trial}.\nCause: {nan[1]}\n{fix}")
    if infeasible(period, node, u[:, :1])[0]:
        violations = _violations(period, node, u[:, :1])[:, 0]
        name = [*problem.equalities, *problem.inequalities][violations.argmax()]
        return SolveError(
            f"The constraint `{name}` cannot be met at {trial}: it is off by {violations.max():.3g} there. "
            "Narrow the box to states at which it can hold, loosen the bounds in `controls`, or give a `guess`."
        )
    if u.size and (sizes := np.abs(u[:, 0]) / problem.units["u"]).max() > _UNBOUNDED:
        name = problem.controls.columns[sizes.argmax()]
        return SolveError(
            f"The objective has no maximum at {trial}: it keeps rising along `{name}`. Bound it in `controls`."
        )
    advice = "" if find_spec("cyipopt") else " Ipopt may find it: install gridsolve's extra `ipopt`."
    return SolveError(
        f"No maximum was found at {trial}. The objective may jump or be undefined close by, or the value function "
        f"may be diverging. Give a `guess` or tighter bounds, or change the box or the approximation.{advice}"
    )


def _nan(period: Period, state: int, node: Blocks) -> tuple[str, str] | None:
    """The first of the model's methods that is not finite at this node, and why."""
    problem, graphs, functions = period.problem, period.problem.graphs, period.problem.functions
    bounds = graphs["controls"](**{name: symbols(name, size) for name, size in problem.sizes.items()})
    given = [where(end == end, 0.0, end) for end in (*bounds["lower"], *bounds["upper"])]  # infinite is no bound
    names = ("guess", "reward", "discount", "equalities", "inequalities", "probabilities")
    for name, graph in ({"controls": Graph.of(bounds=given)} | {n: graphs[n] for n in names if n in graphs}).items():
        if found := explain_nan(graph, node, functions):
            return name, found[1]
    following, chances = problem.space(period.t).successors(state)
    (shocks, weights), expected = problem.rule(period.quadrature), 0.0
    for successor, chance in zip(following, chances / chances.sum(), strict=True):
        later = period.basis.function(period.coefficients[np.searchsorted(period.known, successor), :, None])
        blocks = {**node, "z_next": problem.space(period.t + 1).values(successor), "e": shocks.T}
        for name in ("transition", "continuation"):
            outputs = problem.evaluate(name, **blocks)
            if (bad := np.flatnonzero(~np.isfinite(outputs).all(axis=0))).size:
                one = {key: block[:, bad[0]] if block.ndim == 2 else block for key, block in blocks.items()}
                return name, (explain_nan(graphs[name], one, functions) or ("", "unknown"))[1]
            with np.errstate(all="ignore"):
                blocks["value"] = later(outputs.T).T if name == "transition" else outputs
        expected += chance * (blocks["value"] @ weights).item()
    if "aggregate" in graphs and (
        found := explain_nan(graphs["aggregate"], {**node, "expected": [expected]}, functions)
    ):
        return "aggregate", found[1]
    return None


def no_choice(period: Period, nodes: Blocks) -> SolveError:
    """For nodes at which no choice is available. The first choice's reason is given."""
    problem = period.problem
    node = _first(period, nodes)[1] | {"choice": problem.choices[0]}
    lower, upper = (end[:, 0] for end in problem.graphs["controls"].evaluate(problem.functions, **node).values())
    if (crossed := np.flatnonzero(lower > upper)).size:
        k = crossed[0]
        return SolveError(
            f"The lower bound of `{problem.controls.columns[k]}`, {lower[k]:.6g}, is above its upper, {upper[k]:.6g}, "
            f"at {_place(period, nodes)}. Give them as (lower, upper) in `controls`, or narrow the box."
        )
    return unsolved(period, {**nodes, "choice": problem.choices[0]}, problem.evaluate("guess", **node))


def check_probabilities(period: Period, nodes: Blocks, policy: Floats) -> None:
    problem, space, start = period.problem, period.problem.space(period.t), 0
    blocks = nodes | problem.control_blocks(policy) | {"t": np.array([float(period.t)])}
    probabilities = problem.evaluate("probabilities", **blocks)
    for number in problem.decided:
        own, start = probabilities[start : start + space.shape[number]], start + space.shape[number]
        if (wrong := np.flatnonzero((np.abs(own.sum(axis=0) - 1) > 1e-6) | (own.min(axis=0) < -1e-9))).size:
            k, column = wrong[0], sum(chain.values.shape[1] for chain in space.chains[:number])
            place = _place(period, {name: nodes[name][:, k : k + 1] for name in ("x", "group")}, policy[:, k])
            raise SolveError(
                f"The `probabilities` of `{space.markov.columns[column]}` sum to {own[:, k].sum():.6g}, and the least "
                f"is {own[:, k].min():.6g}, at {place}. "
                "They must be 0 or more and sum to 1, so mend them or bound the controls."
            )
