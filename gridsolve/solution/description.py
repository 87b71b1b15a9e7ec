"""A model and its solution in words, for the terminal, a notebook and the report."""

import json
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from gridsolve.formats.text import accuracy_text, aligned, counted, rough
from gridsolve.master.accuracy.verdict import CAUSES
from gridsolve.master.display import duration
from gridsolve.master.ledger import Ledger
from gridsolve.modelling.layout import Layout
from gridsolve.modelling.states import StateSpace
from gridsolve.solution.accuracy import accuracy_of
from gridsolve.solution.solved import Solved

Rows = list[tuple[str, ...]]

KINDS = {"bellman": "Bellman", "equilibrium": "equilibrium", "hjb": "HJB"}
_MOST_POLICIES = 12


def state_rows(space: StateSpace, horizon: int | None) -> Rows:
    """Each column of a point, with the values that it takes."""
    ranges = [f"{lower:.6g} to {upper:.6g}" for lower, upper in zip(space.lower, space.upper, strict=True)]
    for chain in space.chains:
        for column in chain.values.T:
            values = [f"{value:.8g}" for value in dict.fromkeys(column.tolist())]
            ranges.append("one of " + ", ".join(values if len(values) <= 16 else [*values[:14], "...", values[-1]]))
    rows: Rows = list(zip(space.layout.columns, ranges, strict=True))
    return rows if horizon is None else [*rows, ("t", f"the period, 0 to {horizon - 1}")]


def setting_text(value: object) -> str:
    """As `--set` takes it."""
    text = "none" if value is None else value if isinstance(value, str) else json.dumps(value)
    return text if len(text) <= 100 else f"{text[:96]} ..."


def overview_rows(solved: Solved, ledger: Ledger) -> Rows:
    space, grids = solved.spaces[0], solved.attempt.functions[0].grids
    adaptive = solved.attempt.discretisation.grid.threshold and (solved.horizon or not grids.shared)
    grid = f"{max(grids.distinct, key=len).describe()}: {'up to ' * bool(adaptive)}{counted(ledger.points, 'point')}"
    if space.discrete_count > 1 or not space.dimensions:
        grid = f"{grid} in each of " * bool(space.dimensions) + counted(space.discrete_count, "discrete state")
    accuracy = asdict(accuracy_of(solved))
    error = f"about {accuracy_text(accuracy)}{', along paths' * (solved.attempt.discretisation.visited is not None)}"
    return [
        ("kind", f"{KINDS[solved.problem.kind]}, {_horizon_text(solved)}"),
        ("states", _variables(solved.states)),
        ("policy", _variables(solved.policies)),
        ("grid", grid),
        ("solved", f"in {counted(ledger.iterations, 'iteration')} and {duration(ledger.wall_seconds)}"),
        ("error", error if solved.verdict else "not estimated: `check` does that"),
    ]


def _horizon_text(solved: Solved) -> str:
    if solved.horizon is not None:
        return counted(solved.horizon, "period")
    return f"horizon of {solved.spaces[0].upper[-1]:g}" if solved.lifetime else "infinite horizon"


def notes_of(solved: Solved, ledger: Ledger) -> list[str]:
    return list(dict.fromkeys(filter(None, [*solved.model.meta["notes"], *ledger.notes, ledger.shortfall])))


def _variables(layout: Layout) -> str:
    return ", ".join(name if length is None else f"{name}[{length}]" for name, length in layout.variables)


def verdict_text(check: Mapping[str, Any]) -> str:
    return f"The estimated error is {accuracy_text(check['accuracy'])}, mostly from {CAUSES[check['cause']]}."


def policy_rows(check: Mapping[str, Any]) -> Rows:
    """A header, and a row for each of the policies with the largest errors."""
    ranked = sorted(check["policy_errors"].items(), key=lambda entry: -entry[1]["estimate"])
    rows: Rows = [(name, rough(own["estimate"]), _place(own["worst"])) for name, own in ranked[:_MOST_POLICIES]]
    more: Rows = [(f"and {len(ranked) - len(rows)} more", "", "")] * (len(ranked) > len(rows))
    return [("policy", "relative error", "largest at"), *rows, *more]


def _place(point: Mapping[str, float]) -> str:
    entries = [f"{column}={value:.4g}" for column, value in point.items()]
    return ", ".join(entries if len(entries) < 10 else [*entries[:8], "..."])


def error_rows(check: Mapping[str, Any]) -> Rows:
    """A header, and a row for each sample. The headline comes first."""
    labels = {"path": "simulated", "uniform": "uniform"}
    rows: Rows = [("points", "mean", "max", "largest at")]
    for name in sorted(labels.keys() & check.keys(), key=lambda name: name != check["measured_on"]):
        sample, place = check[name], _place(check[name]["worst"])
        rows.append((f"{sample['points']:,} {labels[name]}", f"{sample['mean']:.2f}", f"{sample['max']:.2f}", place))
    return rows


def box_rows(check: Mapping[str, Any]) -> Rows:
    return [("state", "box", "simulated", "mean", "below", "above")] + [
        (
            name,
            f"{state['lower']:.4g} to {state['upper']:.4g}",
            f"{state['min']:.4g} to {state['max']:.4g}",
            f"{check['means'][name]:.4g}",
            f"{state['below']:.2%}",
            f"{state['above']:.2%}",
        )
        for name, state in check["states"].items()
    ]


def check_text(check: Mapping[str, Any]) -> str:
    parts = [f"{verdict_text(check)}\n{aligned(policy_rows(check), '  ')}"] if check["cause"] else []
    parts.append(f"Residuals between the nodes, in log10 (-3 is 0.001)\n{aligned(error_rows(check), '  ')}")
    if periods := check.get("periods"):
        rows = [(str(period["t"]), f"{period['mean']:.2f}", f"{period['max']:.2f}") for period in periods]
        parts.append(f"By period\n{aligned([('t', 'mean', 'max'), *rows], '  ')}")
    if check["states"]:
        share = f"{check['outside_box']:.2%} of the simulated periods are outside the box"
        parts.append(f"{share}\n{aligned(box_rows(check), '  ')}")
    if check["warnings"]:
        parts.append("\n".join(f"Warning: {warning}" for warning in check["warnings"]))
    return "\n\n".join(parts)
