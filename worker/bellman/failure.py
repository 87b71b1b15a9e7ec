"""Says why a node has no solution, in the model's own terms."""

import numpy as np

from gridsolve.arrays import Booleans, Floats
from gridsolve.errors import SolveError
from gridsolve.symbolic.diagnosis import explain_nan
from gridsolve.symbolic.graph import Functions, Graph
from gridsolve.symbolic.traced import where
from gridsolve.worker.bellman.objective import Blocks
from gridsolve.worker.bellman.period import Period

_VIOLATED = 1e-6


def _place(period: Period, x: Floats) -> str:
    """The first of the nodes `x`."""
    when = "" if period.model.horizon is None else f", t={period.t}"
    return period.model.space(period.t).describe(x[:, 0], period.discrete) + when


def _others(x: Floats) -> str:
    more = x.shape[1] - 1
    return f" ({more:,} more node{'s' * (more > 1)} also failed)" if more else ""


def _violations(period: Period, functions: Functions, blocks: Blocks, u: Floats) -> Floats:
    """By how much each equality, and then each inequality, fails at each node."""
    given = {**period.summed.blocks, **blocks, "u": u}
    graphs = period.model.graphs
    equal, above = (graphs[name].evaluate(functions, **given)["residuals"] for name in ("equalities", "inequalities"))
    return np.vstack([np.abs(equal), -above, np.zeros(u.shape[1])])


def infeasible(period: Period, functions: Functions, blocks: Blocks, u: Floats) -> Booleans:
    """The nodes at which the last resort ended far from the constraints."""
    return _violations(period, functions, blocks, u).max(axis=0) > _VIOLATED


def unsolved(period: Period, functions: Functions, blocks: Blocks, u: Floats) -> SolveError:
    """For nodes at which every solver failed, with `u` the last trial."""
    model, x = period.model, blocks["x"]
    node = {**period.summed.blocks, "x": x[:, 0], "choice": blocks["choice"], "u": u[:, 0]}
    trial = f"{_place(period, x)} with {model.policy.describe([*u[:, 0], *blocks['choice']])}{_others(x)}"
    if nan := _nan(period, functions, node):
        fix = "Bound the controls in `controls` so that it is defined, give a `guess`, or narrow the box."
        return SolveError(f"`{nan[0]}` is NaN or infinite at {trial}.\nCause: {nan[1]}\n{fix}")
    violations = _violations(period, functions, node, u[:, :1])[:, 0]
    if violations.max() > _VIOLATED:
        name = [*model.meta["equalities"], *model.meta["inequalities"]][violations.argmax()]
        return SolveError(
            f"The constraint `{name}` cannot be met at {trial}: it is off by {violations.max():.3g} there. "
            "Narrow the box to states at which it can hold, loosen the bounds in `controls`, or give a `guess`."
        )
    if u.size and np.abs(u[:, 0]).max() > 1e9:
        name = model.controls.columns[np.abs(u[:, 0]).argmax()]
        return SolveError(
            f"The objective has no maximum at {trial}: it keeps rising along `{name}`. Bound it in `controls`."
        )
    advice = (
        "" if model.meta["options"]["rescue"] == "ipopt" else " Ipopt may find it: install gridsolve's extra `ipopt`."
    )
    return SolveError(
        f"No maximum was found at {trial}. The objective may jump or be undefined close by, or the value function "
        f"may be diverging. Give a `guess` or tighter bounds, or change the box or the approximation.{advice}"
    )


def _nan(period: Period, functions: Functions, node: Blocks) -> tuple[str, str] | None:
    """The first of the model's methods that is not finite at this node, and why."""
    model, graphs = period.model, period.model.graphs
    bounds = graphs["controls"](**model.symbols)
    given = [where(end == end, 0.0, end) for end in (*bounds["lower"], *bounds["upper"])]  # infinite is no bound
    early = {"controls": Graph.of(bounds=given)}
    early |= {
        n: graphs[n]
        for n in ("guess", "reward", "discount", "equalities", "inequalities", "probabilities")
        if n in graphs
    }
    for name, graph in early.items():
        if found := explain_nan(graph, node, functions):
            return name, found[1]
    following, chances = model.space(period.t).successors(period.discrete)
    shocks, expected = period.summed.inner, 0.0
    for row, (state, chance) in enumerate(zip(following, chances / chances.sum(), strict=True)):
        blocks = {**node, "z_next": model.space(period.t + 1).values(state), "e": shocks["e"].T}
        for name in ("transition", "continuation"):
            (outputs,) = graphs[name].evaluate(functions, **blocks).values()
            if (bad := np.flatnonzero(~np.isfinite(outputs).all(axis=0))).size:
                one = {key: block[:, bad[0]] if block.ndim == 2 else block for key, block in blocks.items()}
                return name, (explain_nan(graphs[name], one, functions) or ("", "unknown"))[1]
            with np.errstate(all="ignore"):
                blocks["value"] = period.later[[row]](outputs) if name == "transition" else outputs
        expected += chance * (blocks["value"] @ shocks["weight"]).item()
    if "aggregate" in graphs and (
        found := explain_nan(graphs["aggregate"], {**node, "expected": [expected]}, functions)
    ):
        return "aggregate", found[1]
    return None


def no_choice(period: Period, functions: Functions, x: Floats) -> SolveError:
    """For nodes at which no choice is available. The first choice's reason is given."""
    model = period.model
    node = {**period.summed.blocks, "x": x[:, 0], "choice": model.choices[0]}
    bounds = model.graphs["controls"].evaluate(functions, **node)
    lower, upper = bounds["lower"][:, 0], bounds["upper"][:, 0]
    if (crossed := np.flatnonzero(lower > upper)).size:
        k = crossed[0]
        return SolveError(
            f"The lower bound of `{model.controls.columns[k]}`, {lower[k]:.6g}, is above its upper, {upper[k]:.6g}, at "
            f"{_place(period, x)}{_others(x)}. Give them as (lower, upper) in `controls`, or narrow the box."
        )
    guess = model.graphs["guess"].evaluate(functions, **node)["guess"]
    return unsolved(period, functions, {"x": x, "choice": model.choices[0]}, guess)


def check_probabilities(period: Period, blocks: Blocks, probabilities: Floats) -> None:
    space, start = period.model.space(period.t), 0
    for number in period.model.decided_chains:
        own, start = probabilities[start : start + space.shape[number]], start + space.shape[number]
        if (wrong := np.flatnonzero((np.abs(own.sum(axis=0) - 1) > 1e-6) | (own.min(axis=0) < -1e-9))).size:
            k, column = wrong[0], sum(chain.values.shape[1] for chain in space.chains[:number])
            policy = period.model.policy.describe([*blocks["u"][:, k], *blocks["choice"][:, k]])
            raise SolveError(
                f"The `probabilities` of `{space.markov.columns[column]}` sum to {own[:, k].sum():.6g}, and the least "
                f"is {own[:, k].min():.6g}, at {_place(period, blocks['x'][:, wrong])} with {policy}. "
                "They must be 0 or more and sum to 1, so mend them or bound the controls."
            )
