"""The estimate of a solution's error, with its largest cause, and what the user can do about it."""

from dataclasses import dataclass

import numpy as np

from gridsolve.arrays import Floats
from gridsolve.formats.text import rough
from gridsolve.master.accuracy.sample import Sample, largest, worst_rows

CAUSES = {
    "grid": "the grid",
    "iteration": "the iteration's tolerance",
    "runaway": "a state or a value that nothing limits",
    "quadrature": "the default quadrature rule",
    "extrapolation": "extrapolation beyond the box",
    "starts": "local maxima",
    "interactions": "the limit on interactions",
    "failure": "points between the nodes at which the model could not be solved",
}
_LARGEST = 1e6


@dataclass(frozen=True)
class Verdict:
    estimate: float
    cause: str
    parts: dict[str, float]
    """What each cause would explain by itself."""

    by_policy: dict[str, float]
    worst: dict[str, dict[str, float]]
    """For each policy, the point of that error."""

    errors: Floats
    """The largest among the policies at each point of the sample."""

    advice: str = ""
    """About the box, or about what has no limit."""

    def box_notes(self, target: float) -> list[str]:
        """The advice, where the target is met but the box takes a good part of it. A miss has a note of its own."""
        matters = self.cause == "extrapolation" and target / 3 < self.estimate <= target
        return [self.advice] if matters and self.advice else []

    @staticmethod
    def of(sample: Sample, names: list[str], errors: Floats, parts: dict[str, float], jumps: bool) -> "Verdict":
        """The grid is the cause of whatever the other `parts` do not explain."""
        errors = np.minimum(errors, _LARGEST)
        by_policy, rows = largest(errors, jumps), worst_rows(errors, jumps)
        estimate, other = float(by_policy.max()), max(parts, key=parts.__getitem__, default="grid")
        cause = other if parts.get(other, 0.0) > estimate / 3 else "grid"
        worst = {name: sample.place(row) for name, row in zip(names, rows.tolist(), strict=True)}
        return Verdict(
            estimate, cause, parts, dict(zip(names, by_policy.tolist(), strict=True)), worst, errors.max(axis=1)
        )


def missed(verdict: Verdict, target: float, chose_grid: bool, spent: float) -> str:
    """The note of a run that has not met its target. `spent` is the budget if that stopped it, and otherwise 0."""
    if verdict.cause == "runaway":
        return f"The solution cannot be trusted. {verdict.advice}"
    name = max(verdict.by_policy, key=verdict.by_policy.__getitem__, default="")
    place = ", ".join(f"{column}={value:.4g}" for column, value in list(verdict.worst.get(name, {}).items())[:8])
    where = f" It is largest in `{name}` at {place}." if place else ""
    remedies = {
        "iteration": "Lower `tolerance`, or leave it out.",
        "starts": "Raise `starts`, or leave it out.",
        "interactions": "Raise the number in `approximation`, or set approximation=sparse.",
        "quadrature": "" if chose_grid else "Give gs.Normal more `points`.",
        "extrapolation": verdict.advice,
    }
    if not chose_grid:
        remedy = f"To have gridsolve refine it, solve with accuracy={target:g} (--accuracy {target:g})."
        own = remedies.get(verdict.cause, "")
        remedy = own if verdict.cause in ("iteration", "interactions") else f"{own} {remedy}"
    elif spent:
        more = f"budget={10 * spent:g} (--budget {10 * spent:g})"
        remedy = f"The target is beyond the budget: solve or resume with {more} for ten times the work."
    else:
        remedy = remedies.get(verdict.cause) or "No finer approximation could be solved."
    above = "just above" if rough(verdict.estimate) == rough(target) else f"{rough(verdict.estimate)}, above"
    return (
        f"The estimated error is {above} the target of {rough(target)}, mostly from "
        f"{CAUSES[verdict.cause]}.{where} {remedy.strip()}"
    )
