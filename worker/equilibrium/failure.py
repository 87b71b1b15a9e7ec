"""Says why a node has no solution: where it is, which method or equation is at fault, and what to change."""

from collections.abc import Iterable
from functools import partial

import numpy as np

from gridsolve.arrays import Floats
from gridsolve.errors import InputError, SolveError
from gridsolve.modelling.layout import Layout
from gridsolve.symbolic.diagnosis import explain_nan
from gridsolve.symbolic.graph import Graph
from gridsolve.worker.equilibrium.conditions import Conditions
from gridsolve.worker.equilibrium.diagnosis import advice
from gridsolve.worker.equilibrium.rescue import SOLVED, Rescue

_MOST_SHOWN = 12


def _values(layout: Layout, values: Iterable[float]) -> str:
    entries = layout.describe(values).split(", ")
    return ", ".join(entries if len(entries) <= _MOST_SHOWN else [*entries[:6], "...", *entries[-5:]])


def _where(conditions: Conditions, node: int, count: int) -> str:
    problem, period = conditions.problem, "" if conditions.problem.horizon is None else f", t={conditions.t}"
    state = _values(
        problem.spaces[0].layout, [*conditions.x[:, node], *problem.spaces[0].values(conditions.states[node])]
    )
    return f"at {state}{period}" + (f" (and at {count - 1} more node{'s' * (count > 2)})" if count > 1 else "")


def of_bounds(conditions: Conditions) -> Exception:
    """For nodes whose bounds cross or are NaN."""
    problem, where = conditions.problem, _where(conditions, 0, len(conditions.nodes))
    lower, upper = (end[:, 0] for end in conditions.bounds())
    wrong = int(np.argmin(lower <= upper))
    name = problem.controls.columns[wrong]
    if lower[wrong] > upper[wrong]:
        return InputError(
            f"The lower bound of `{name}`, {lower[wrong]:.6g}, is above its upper, {upper[wrong]:.6g}, {where}. "
            "Swap them in `controls`, or shrink the box to states where some choice is possible."
        )
    blocks = problem.at(conditions.t, conditions.x[:, 0], int(conditions.states[0]))
    ends = problem.graphs["controls"]
    one = Graph(
        ends.instructions, {"end": (ends.outputs["lower" if np.isnan(lower[wrong]) else "upper"][wrong],)}, ends.origins
    )
    cause = explain_nan(one, blocks, problem.functions)
    return SolveError(f"A bound of `{name}` in `controls` is NaN {where}: {cause[1] if cause else 'it overflowed'}.")


def of_equations(rescue: Rescue) -> SolveError:
    """For the nodes that are left unsolved."""
    batch, node, count = rescue.batch, rescue.left[:1], len(rescue.left)
    conditions, problem, u = batch.conditions, batch.problem, rescue.u[:, node]
    residuals, jacobians = batch.linearised(u, node)
    if not np.isfinite(residuals).all():
        return SolveError(f"{_not_finite(conditions, node[0], u[:, 0], count, 'equations')}\n{advice(rescue)}")
    if rescue.gaps[node[0]] <= SOLVED:
        return SolveError(_not_finite(conditions, node[0], u[:, 0], count, "outputs"))
    worst = int(np.abs(batch.gaps(u, node, residuals / batch.units(jacobians))).argmax())
    return SolveError(
        f"The equations have no solution that could be found {_where(conditions, node[0], count)}.\n"
        f"The equation of `{problem.controls.columns[worst]}` is still {residuals[worst, 0]:.3g} with "
        f"{_values(problem.controls, u[:, 0])}.\n{advice(rescue)}"
    )


def _not_finite(conditions: Conditions, node: int, u: Floats, count: int, last: str) -> str:
    """Follows one node through the model's methods, up to `last`, to the first that is not finite."""
    problem = conditions.problem
    blocks = problem.at(conditions.t, conditions.x[:, node], int(conditions.states[node])) | {"u": u}
    shocks, weights = problem.rule(conditions.later.quadrature)

    def blamed(method: str, given: dict[str, Floats], more: str = "") -> str:
        cause = explain_nan(problem.graphs[method], given, problem.functions)
        return (
            f"`{method}` is not finite {_where(conditions, node, count)} with {_values(problem.controls, u)}.\n"
            f"{f'Cause: {cause[1]}.' if cause else 'A value overflowed.'}{more}"
        )

    expected = np.zeros(problem.sizes["E"])
    for successor, chance in zip(*problem.spaces[0].successors(int(conditions.states[node])), strict=True):
        future = blocks | {"e": shocks.T, "z_next": problem.spaces[0].values(successor)}
        later = partial(conditions.later.at, successor)
        x_next = problem.next_states(future, later)
        if (bad := ~np.isfinite(x_next).all(axis=0)).any():
            return blamed(
                "transition", future | {"e": shocks[bad.argmax()], "u_next": later(blocks["x"][:, None])[:, 0]}
            )
        future |= {"x_next": x_next, "u_next": later(x_next)}
        terms = problem.graphs["expectations"].evaluate(problem.functions, **future)["terms"]
        if (bad := ~np.isfinite(terms).all(axis=0)).any():
            one = {name: block[:, bad.argmax()] if block.ndim == 2 else block for name, block in future.items()}
            outside = ", outside the box" * bool(np.any(problem.spaces[0].beyond(one["x_next"][:, None])))
            state = _values(problem.spaces[0].layout, [*one["x_next"], *one["z_next"]])
            return blamed(
                "expectations",
                one,
                f"\nNext period has {state}{outside}, and {_values(problem.policy, one['u_next'])}.",
            )
        expected += chance * terms @ weights
    return blamed(last, blocks | {"E": expected})
