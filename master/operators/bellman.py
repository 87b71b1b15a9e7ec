"""The Bellman operator, with Howard's steps for an infinite horizon.

A table has the value, then its slopes if the basis uses them, then the policy if it is kept. The iteration stops when
modulus / (1 - modulus) times the last change, which bounds the distance to the fixed point of a contraction, is within
the tolerance, as a share of the largest value.

On a fitted value function, Howard's steps can lead to a spurious fixed point that lives on extrapolation. Early
policies are the ones that do so, as they run to the edge of the box, so these are held only briefly.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np

from gridsolve.approximation.basis import Basis, GridSettings
from gridsolve.approximation.fitted import Fitted, Grids, Source
from gridsolve.approximation.refinement import Refinement, largest_surplus, refine, value_errors
from gridsolve.approximation.sizes import flatness_note, local_change, rounding_note
from gridsolve.arrays import Floats, Integers
from gridsolve.errors import InputError, SolveError
from gridsolve.formats.record import Record
from gridsolve.formats.task import Task
from gridsolve.formats.typed import decode
from gridsolve.master.attempt import Attempt, Discretisation, Iteration
from gridsolve.master.method import Trial
from gridsolve.master.operators.bellman_tasks import BellmanTasks, work_at_a_node
from gridsolve.master.operators.operator import Image, Measure, Operator, Points, Step, trial_rows
from gridsolve.master.safeguard import Limits
from gridsolve.problems.bellman import BellmanProblem
from gridsolve.problems.problem import Problem
from gridsolve.symbolic.diagnosis import explain_nan
from gridsolve.worker.bellman.howard import Rounds
from gridsolve.worker.bellman.work import Result

_MOST_COEFFICIENTS = 2 * 10**8
_MOST_PROBLEMS = 10**11
_OPERATIONS_A_NANOSECOND = {True: 4, False: 16}
"""By whether the basis adapts, and so finds its coefficients through tables."""

_TRIAL_WORK = 1e8
_SMALL_HOWARD = 3e8
"""The most arithmetic in a round of Howard's step for which one task does all the rounds."""

_HUGE = 1e100
_NEARLY = 1e-3
_REMEDY = "Check that the model discounts the future, keep the next state in the box, or set approximation=sparse."
_DROPPED = (
    "At some nodes a discrete choice is passed over, because no solver could meet its constraints. "
    "If they can be met, give a `guess` that meets them."
)


def holding_periods(iterations: int) -> float:
    """How long Howard's step holds its policy. Doubling it with each iteration is too fast for some growth models."""
    return float(1.5 ** min(iterations, 90))


def _size_notes(basis: Basis, values: Floats) -> list[str]:
    """A spline's pieces share no terms, so a huge value in one costs the others no digits."""
    return list(filter(None, ["" if basis.has_slopes else rounding_note(values), flatness_note(values)]))


class BellmanOperator(Operator):
    problem: BellmanProblem
    holds_values, refines_to_guess = False, True
    limits = Limits(patience=1)
    """The change may rise once, as it does in exact policy iteration."""

    def __init__(self, problem: BellmanProblem) -> None:
        super().__init__(problem)
        self._tasks = lru_cache(1)(self._new_tasks)

    def require_room(self, discretisation: Discretisation) -> None:
        problem, basis = self.problem, self.regular(discretisation.box(0), discretisation.grid).each[0]
        states, kept = problem.discrete_count, self._kept(basis)
        if states * kept > _MOST_COEFFICIENTS or states * len(basis) > _MOST_PROBLEMS:
            raise InputError(
                f"{states:,} discrete states with {len(basis):,} nodes each make {states * len(basis):.2g} problems a "
                f"step, and {8 * states * kept / 1e9:,.1f} GB to store. Use fewer Markov values, or a lower degree or "
                "level."
            )

    def regular(self, box: Floats, settings: GridSettings) -> Grids:
        if self.problem.discrete_count > _MOST_COEFFICIENTS:
            raise InputError(f"{self.problem.discrete_count:,} discrete states are too many. Use fewer Markov values.")
        return super().regular(box, settings)

    def _kept(self, basis: Basis) -> int:
        horizon = self.problem.horizon
        return basis.terms * (horizon + 1) if horizon else len(basis) * (1 + self.problem.policy.size)

    def given(self, grids: Grids, t: int, terminal: bool) -> Floats:
        problem, basis, graph, rows = self.problem, grids.each[0], self.problem.graphs["terminal"], []
        for state in range(problem.discrete_count if "z" in graph.inputs else 1):
            values = problem.evaluate("terminal", **problem.at(t, basis.points.T, state))
            if (bad := np.flatnonzero(~np.isfinite(values))).size:
                x = basis.points[bad[0]]
                cause = (explain_nan(graph, problem.at(t, x, state), problem.functions) or ("", "unknown"))[1]
                raise SolveError(
                    f"`terminal` is NaN or infinite at {problem.space(t).describe(x, state)}.\nCause: {cause}\n"
                    "Narrow the box to where it is defined."
                )
            rows.append(basis.fit(values.T))
        return np.concatenate(rows * (problem.discrete_count // len(rows)))

    def function(self, grids: Grids, table: Floats) -> Fitted:
        basis = grids.each[0]
        return grids.fit(table[:, :1], table[:, None, 1 : 1 + basis.dimensions] if basis.has_slopes else None)

    def kept_policy(self, grids: Grids, table: Floats | None) -> Fitted | None:
        return grids.fit(table[:, -self.problem.policy.size :]) if self.problem.untraced and table is not None else None

    def carried_over(self, problem: Problem, function: Fitted) -> Source:
        space, theirs = self.problem.spaces[0], problem.spaces[0]
        if (theirs.layout, theirs.shape) != (space.layout, space.shape):
            raise InputError("The earlier run must have the same states, and as many discrete ones.")
        return function

    def tasks(self, step: Step) -> Sequence[Task]:
        return self._tasks(step)

    def _new_tasks(self, step: Step) -> BellmanTasks:
        holds = step.iteration is not None and self._holds(step.iteration)
        return BellmanTasks(self.problem, step, hold=holds * holding_periods(len(step.changes) + 1))

    def _holds(self, iteration: Iteration) -> bool:
        """Whether Howard's step follows this maximisation."""
        return self.problem.settings.howard and iteration.accelerates and not iteration.safeguard.pause

    def gather(self, step: Step, results: Iterable[Record]) -> Image:
        tasks = self._tasks(step)
        found = tasks.together(results)
        if found.failure:
            return Image(failure=found.failure, problems=tasks.problems)
        image, notes = (
            Image(found.table, problems=tasks.problems, accelerated=found.held),
            [_DROPPED] * bool(found.dropped),
        )
        if found.coefficients is not None:
            image.function, values = Fitted(step.grids, found.coefficients.reshape(-1, 1)), found.coefficients
        else:
            assert found.table is not None
            values = found.table[:, 0]
            notes += [] if step.iteration or step.is_sample else _size_notes(step.grids.each[0], values)
        if not np.isfinite(values).all():
            raise SolveError("The value function overflowed. Check that the model discounts the future, or rescale it.")
        if found.table is not None and tasks.template.keep_policy:
            image.policy = found.table[:, -self.problem.plan_size :]
        if found.moduli:
            # The largest at any node bounds it. Where that is no contraction, the mean is an estimate. It holds for
            # this policy alone, which may stop at every node, so the change itself must be small too.
            largest, summed = found.moduli
            image.modulus = max(float(largest if largest < 1 else np.fmin(summed / tasks.problems, 0.9999)), 0.5)
        elif self.problem.modulus is not None:
            image.modulus = self.problem.modulus
        image.notes = notes
        return image

    def trial(self, step: Step, last: Grids) -> Trial:
        """Some nodes from all over the box, in the middle discrete state."""
        basis, states = step.grids.each[0], self.problem.discrete_count
        cost = last.nodes * work_at_a_node(self.problem, basis, step.discretisation).maximise
        count = min(BellmanTasks(self.problem, step).batches[0].stop, max(8, int(_TRIAL_WORK * last.nodes / cost)))
        points = Points(np.array([states // 2]), [basis.points[trial_rows(basis.points, step, count)]])
        return Trial(self.tasks(replace(step, points=points))[0], cost, 8 * states * self._kept(basis))

    def work(self, nodes: int, grids: Grids, discretisation: Discretisation) -> float:
        return (
            nodes
            * work_at_a_node(self.problem, grids.each[0], discretisation).maximise
            / _OPERATIONS_A_NANOSECOND[grids.each[0].adapts]
        )

    def refine(self, function: Fitted, attempt: Attempt) -> Refinement:
        settings, jumps = attempt.discretisation.grid, attempt.discretisation.starts > 1
        relative_errors = partial(value_errors, self.problem.structure.steered, jumps)
        return refine(function, relative_errors if settings.relative else largest_surplus, settings, together=True)

    loosest_reference = 1e-9

    @property
    def tails(self) -> list[bool]:
        lowest = np.min([space.lower for space in self.problem.spaces], axis=0)
        return [low >= 0 or axis in self.problem.structure.steered for axis, low in enumerate(lowest)]

    @property
    def is_smooth(self) -> bool:
        return len(self.problem.choices) == 1

    @property
    def has_maxima(self) -> bool:
        return bool(self.problem.controls.size)

    @property
    def interpolates(self) -> bool:
        """With no continuous control and no probability, it is the value that is judged."""
        return not self.problem.controls.size and self.problem.logit is None

    def interpolated(self, function: Fitted, t: int, x: Floats, states: Integers, solved: Floats | None) -> Floats:
        choices = np.tile(self.problem.choices[0], (len(states), 1)) if solved is None else solved[:, 1:]
        return np.hstack([function.at(x, states).T, choices])

    @property
    def judged_names(self) -> list[str]:
        controls, logit = self.problem.controls.columns, self.problem.logit
        if logit is None:
            return controls or ["value"]
        given = [
            ", ".join(f"{name}={value:g}" for name, value in zip(logit.names, row, strict=True))
            for row in logit.alternatives
        ]
        return [
            *(f"{name} given {own}" for own in given for name in controls),
            *logit.outputs.columns[: logit.outputs.size // 2],
            *["value"] * (not controls),
        ]

    def judged(self, table: Floats) -> Floats:
        count, logit = self.problem.controls.size, self.problem.logit
        if logit is None:
            return table[:, 1 : 1 + count] if count else table[:, :1]
        policies, values = logit.split(table[:, 1:].T)
        controls = np.where(values[:, None] > -np.inf, policies[:, :count], np.nan)
        with np.errstate(invalid="ignore"):
            return np.vstack(
                [*controls, logit.output_columns(values)[: logit.outputs.size // 2], table.T[: not count]]
            ).T

    def tolerance_for(self, target: float) -> float:
        return max(1e-4 * target, 1e-12)

    def measure(self, step: Step, iteration: Iteration, image: Image) -> Measure:
        assert step.later is not None and image.table is not None
        image.function = image.function or self.function(step.grids, image.table)
        new = image.function.coefficients
        values, moves = Fitted(step.grids, np.hstack([new, new - step.later.coefficients])).at_nodes.T
        size, change = float(np.abs(values).max()), float(np.abs(moves).max())
        ahead, settings = image.modulus / (1 - image.modulus), step.discretisation.grid
        distance, image.changes = ahead * max(change / (size or 1.0), local_change(moves, values)), [change]
        image.notes += _size_notes(step.grids.each[0], values) if distance <= step.discretisation.tolerance else []
        nearly = distance < _NEARLY if settings.relative else ahead * change < (settings.threshold or 0)
        diverged = f"The value function diverges: it has reached {size:.3g}. {_REMEDY}" * (not size < _HUGE)
        return Measure(new, change, distance, nearly, 1 + ahead, diverged)

    def advance(self, step: Step, iteration: Iteration, image: Image, measure: Measure) -> None:
        before, iteration.iterate, iteration.policy = iteration.iterate, measure.iterate, image.policy
        if not self._holds(iteration):
            return
        if not iteration.safeguard.idle:
            iteration.fallback = measure.iterate
        if image.accelerated is not None:
            iteration.iterate = image.accelerated.reshape(-1, 1)
            return
        iteration.before = before
        if (
            step.grids.nodes * work_at_a_node(self.problem, step.grids.each[0], step.discretisation).evaluate
            >= _SMALL_HOWARD
        ):
            iteration.rounds = Rounds.begin(step.grids.across(measure.iterate))

    def _evaluation(self, step: Step, rounds: Rounds) -> BellmanTasks:
        trial = Fitted(step.grids, step.grids.by_state(rounds.trial))
        return BellmanTasks(self.problem, replace(step, later=trial), evaluates=True)

    def evaluation_tasks(self, step: Step, iteration: Iteration) -> Sequence[Task]:
        if iteration.rounds:
            return self._evaluation(step, iteration.rounds)
        return [BellmanTasks(self.problem, step).whole_howard_step(holding_periods(len(step.changes)))]

    def absorb_evaluation(self, step: Step, iteration: Iteration, results: Iterable[Record]) -> None:
        grids = step.grids
        if iteration.rounds is None:
            (result,) = results
            coefficients = decode(Result, result).coefficients
            assert coefficients is not None
            iteration.iterate, iteration.before = coefficients.reshape(-1, 1), None
            return
        values, start = self._evaluation(step, iteration.rounds).together(results).table, iteration.iterate
        assert values is not None and start is not None
        periods = holding_periods(len(step.changes))
        rounds = iteration.rounds = iteration.rounds.advanced_by(
            grids.each[0], grids.across(start), periods, grids.across(values)
        )
        if rounds.finished:
            iteration.iterate, iteration.before, iteration.rounds = grids.by_state(rounds.trial), None, None

    def remedy(self, discretisation: Discretisation) -> str:
        return _REMEDY
