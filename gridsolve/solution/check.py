"""How good a solution is: its policies' estimated errors, then its residuals on uniform points and simulated paths."""

import math
from collections.abc import Callable, Mapping
from dataclasses import asdict
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from gridsolve.arrays import Floats, Json
from gridsolve.errors import SolveError, whole_number
from gridsolve.solution.accuracy import accuracy_of, judged
from gridsolve.solution.description import check_text
from gridsolve.solution.evaluator import Paths
from gridsolve.solution.simulation import Start, points_along, simulate
from gridsolve.solution.solved import Points, Solved
from gridsolve.threads import one_thread

POINTS = 10_000
UNTRACED_POINTS = 400
"""A model that runs as Python is a thousand times slower."""

PATHS = 20
"""With no horizon. Paths move together, so several cost little more than one."""

OUTSIDE = 0.01
"""The share of a path beyond one bound that deserves a warning."""

BRUSH = 1e-3
"""A path that passes a bound by less than this share of the box is held there, as by a borrowing limit."""

SMALLEST = 1e-17
"""An error of zero counts as this, since it has no logarithm."""

_MOST_BOUNDS = 5

Result = TypeVar("Result")


class Check(dict[str, Any]):
    """What `check --json` prints. It shows itself as text."""

    def __repr__(self) -> str:
        return check_text(self)


class Sample(NamedTuple):
    points: Points
    errors: Floats


class Examination:
    """The samples of a check, which the report also draws. One that cannot be had is None, with a warning."""

    def __init__(self, solved: Solved, points: int | None = None, seed: int = 0, start: Start = None) -> None:
        default = UNTRACED_POINTS if solved.problem.untraced else POINTS
        self._count = default if points is None else whole_number("points", points)
        self.solved, self._seed, self._start = solved, whole_number("seed", seed, 0), start
        self._kept = solved.lifetime or math.ceil(self._count / PATHS)
        self._thins = points is None
        self.warnings: list[str] = []

    @cached_property
    def paths(self) -> Paths | None:
        """With no horizon, their first half is there to forget the start."""
        periods, count = self.solved.lifetime or 2 * self._kept, math.ceil(self._count / self._kept)
        return self._tried("The simulation", lambda: simulate(self.solved, periods, count, self._seed, self._start))

    @cached_property
    def _settled(self) -> Paths | None:
        return self.paths and self.paths.last(self._kept)

    @cached_property
    def samples(self) -> dict[str, Sample]:
        on_paths = self._settled and points_along(self.solved, self._settled)
        samples = {}
        for name, points in {"path": on_paths, "uniform": self._uniform()}.items():
            if points and (sample := self._tried(f"The check on {name} points", partial(self._measured, points))):
                samples[name] = sample
        return samples

    def _measured(self, points: Points) -> Sample:
        if self._thins and (most := self.solved.evaluator.most_checked):
            points = points.where(np.random.default_rng([self._seed, 3]).permutation(len(points.t)) < most)
        errors = np.abs(self.solved.errors(points))
        if not (finite := np.isfinite(errors)).all():
            index = np.argmin(finite)
            where = self.solved.space(points.t[index]).describe(points.x[:, index], points.discrete[index])
            if not finite.any():
                raise SolveError(f"the error is not a number anywhere, as at {where}.")
            self.warnings.append(
                f"The error is not a number at {np.mean(~finite):.2%} of the points, as at {where}. "
                "The figures leave those out."
            )
        return Sample(points.where(finite), errors[finite])

    def _tried(self, what: str, action: Callable[[], Result]) -> Result | None:
        try:
            return action()
        except SolveError as error:
            self.warnings.append(f"{what} failed: {error}")
            return None

    def _uniform(self) -> Points:
        periods, rng = self.solved.horizon or 1, np.random.default_rng([self._seed, 1])
        each = math.ceil(self._count / periods)
        spaces = [self.solved.space(t) for t in range(periods)]
        x = np.hstack([rng.uniform(space.lower, space.upper, (each, space.dimensions)).T for space in spaces])
        discrete = rng.integers(spaces[0].discrete_count, size=each * periods)
        return Points(x, discrete, np.repeat(np.arange(periods), each))

    def check(self) -> Check:
        evaluator, samples = self.solved.evaluator, self.samples
        headline = evaluator.measured_on if evaluator.measured_on in samples else next(iter(samples), None)
        if headline is None:
            raise SolveError("\n".join(self.warnings))
        found = Check(self._policy_errors(), log10_error=_in_logs(samples[headline].errors), measured_on=headline)
        found |= {name: self._described(sample) for name, sample in samples.items()}
        if self.solved.horizon is not None:
            points, errors = samples[headline]
            found["periods"] = [{"t": t, **_in_logs(errors[rows])} for t, rows in points.by_period()]
        found |= self._box()
        with one_thread():
            own = evaluator.warnings(np.random.default_rng([self._seed, 2]))
        if self.solved.attempt.discretisation.visited is not None:
            own = [*own, "The solver kept to the region that paths visit, so the estimated error covers only paths."]
        found["warnings"] = [*self.warnings, *self._box_warnings(found["states"]), *own]
        return found

    @cached_property
    def judged(self) -> Solved:
        """The solution with an estimate of its error, if one can be had."""
        found = self._tried("The estimate of the policies' error", lambda: judged(self.solved))
        return found[0] if found else self.solved

    def _policy_errors(self) -> Json:
        found: Json = {"accuracy": asdict(accuracy_of(self.judged)), "cause": None, "policy_errors": {}}
        if verdict := self.judged.verdict:
            each = {name: {"estimate": own, "worst": verdict.worst[name]} for name, own in verdict.by_policy.items()}
            found |= {"cause": verdict.cause, "policy_errors": each}
        return found

    def _described(self, sample: Sample) -> Json:
        points, index = sample.points, np.argmax(sample.errors)
        values = [*points.x[:, index], *self.solved.space(points.t[index]).values(points.discrete[index])]
        worst: dict[str, float] = dict(zip(self.solved.states.columns, map(float, values), strict=True))
        if self.solved.horizon is not None:
            worst["t"] = int(points.t[index])
        return {**_in_logs(sample.errors), "points": len(sample.errors), "worst": worst}

    def _box(self) -> Json:
        """Where the paths went."""
        solved = self.solved
        if self._settled is None:
            return {"outside_box": None, "states": {}, "means": {}}
        points = points_along(solved, self._settled)
        below, above = solved.beyond(points)
        spaces = solved.spaces[: solved.horizon]
        table = {
            "lower": np.min([space.lower for space in spaces], axis=0),
            "upper": np.max([space.upper for space in spaces], axis=0),
            "min": points.x.min(axis=1),
            "max": points.x.max(axis=1),
            "below": below.mean(axis=1),
            "above": above.mean(axis=1),
        }
        states = {
            name: {key: float(column[row]) for key, column in table.items()}
            for row, name in enumerate(spaces[0].continuous.columns)
        }
        means = [*points.x.mean(axis=1), *solved.markov_values(points).mean(axis=1), *self._settled.policy.mean((1, 2))]
        names = [*solved.states.columns, *solved.policies.columns]
        return {
            "outside_box": float((below | above).any(axis=0).mean()),
            "states": states,
            "means": dict(zip(names, map(float, means), strict=True)),
        }

    def _box_warnings(self, states: Mapping[str, Mapping[str, float]]) -> list[str]:
        """For the bounds that are passed most. The solver may have worked beyond the box, so its domain counts."""
        if self._settled is None:
            return []
        points, own = points_along(self.solved, self._settled), self.solved.attempt.discretisation
        lower, upper = own.boxes[np.minimum(points.t, len(own.boxes) - 1)].T
        margin = BRUSH * (upper - lower)
        beyond = {"below": points.x < lower - margin, "above": points.x > upper + margin}
        passed = sorted(
            (-states[name][side], name, side)
            for side in beyond
            for name, share in zip(states, beyond[side].mean(axis=1), strict=True)
            if share >= OUTSIDE
        )
        ends = {"below": ("lower", "min"), "above": ("upper", "max")}
        return [
            f"`{name}` is {side} the box in {-share:.1%} of the periods, and reaches "
            f"{states[name][ends[side][1]]:.4g}. Widen its {ends[side][0]} bound, and solve again."
            for share, name, side in passed[:_MOST_BOUNDS]
        ]


def _in_logs(errors: Floats) -> dict[str, float]:
    return {"mean": math.log10(max(errors.mean(), SMALLEST)), "max": math.log10(max(errors.max(), SMALLEST))}
