"""Coleman's (1990) operator: solve today's equations with the last policy as next period's. A table is the policy.

With no horizon it is accelerated by Anderson's method. The distance to the limit is the last change times the largest
recent gain, which is how far the policy moved for each unit by which its residual changed.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cache, cached_property

import numpy as np

from gridsolve.approximation.anderson import History, Memory, sampled
from gridsolve.approximation.basis import Basis
from gridsolve.approximation.fitted import Fitted, Grids, Source
from gridsolve.approximation.jumps import has_jump
from gridsolve.approximation.refinement import Refinement, largest_surplus, refine
from gridsolve.approximation.sizes import ZERO, column_scales, own_sizes
from gridsolve.arrays import Floats, Integers
from gridsolve.errors import InputError, SolveError
from gridsolve.formats.record import Record
from gridsolve.formats.task import Task
from gridsolve.formats.typed import decode, encode
from gridsolve.master.attempt import Attempt, Discretisation, Iteration
from gridsolve.master.method import GPU_BATCH, Trial
from gridsolve.master.operators.linearisation import Linearisation, linearisation
from gridsolve.master.operators.operator import Image, Measure, Operator, Points, Step, even_parts, trial_rows
from gridsolve.master.safeguard import Limits
from gridsolve.modelling.given import GRID_SETTINGS
from gridsolve.problems.equilibrium import EquilibriumProblem
from gridsolve.problems.exits import exits_of
from gridsolve.problems.problem import Problem
from gridsolve.worker.equilibrium import tasks as handlers
from gridsolve.worker.equilibrium.work import Result, Work
from gridsolve.worker.handlers import name_of

_TASK_COST = 3e7
"""Enough for a task's arithmetic to outweigh its calls."""

_FEWEST_NODES, _MOST_NUMBERS, _TRIAL_NODES = 128, 2**22, 64
_FEW_POINTS, _SMALL_JACOBIAN = 200, 24
"""With at most so many nodes and shocks in a discrete state, and unknowns times dimensions, states share a task."""

_SMALL_FUNCTION = 2**15
_ROUGH = 1e-3
"""The distance from its limit at which a policy's grids may be left or refined."""

_EARLY, _FAR, _GROSS = 8, 1e-2, 3e-2
"""In so many iterations on a new automatic grid, while they change it by more than that, errors above this are refined
away at once. The iteration might not survive them."""

_UNREAD = 0.1
"""The lowest threshold of a column that next period does not read, over the target. Its error is not magnified."""

MEMORY = Memory(depth=15, size=16e6, precision=np.float32, cutoff=1e-5)
_LONGEST_JUMP, _MOST_TRUST = 0.01, 4
"""As a share of the policy. On an automatic grid it doubles up to so many times, while jumps lower the residual."""

_GAINS, _UNKNOWN_GAIN = 30, 1e6
_ROUNDING, _HUGE = 1e-14, 1e25
_NODE_TOLERANCES = 1e-11, 1e-5
"""Newton's last step is taken, and leaves an error far smaller than itself."""

_PERIOD_TOLERANCE = 1e-10
_MOST_WAITS, _IDLE_WAITS = 20, 3
"""So many iterations on one grid may leave hard nodes unsolved, and so many without their number falling."""


class ColemanOperator(Operator):
    problem: EquilibriumProblem
    coarse_saving = 1.0
    most_growth = 4.0
    limits = Limits(patience=30, rise=5)
    first_pause = 10
    """A guess is often too far off for past iterations to tell about the next."""

    def given(self, grids: Grids, t: int, terminal: bool) -> Floats:
        x, states = _flat(_nodes(grids))
        policy = self.problem.given_policy("terminal" if terminal else "guess", t, x.T, states)
        # A start that has moved off the box's faces is a second one, which tries the plain guess.
        if not terminal and self._linear and np.array_equal(grids.each[0].box, self.problem.spaces[0].box):
            policy[: self.problem.controls.size] = self._linear(x.T, states)
        return policy.T

    @cached_property
    def _linear(self) -> Linearisation | None:
        """On a grid that the user gave there is no second start, so it is the plain guess that comes first."""
        given = self.problem.settings.given
        return None if self.problem.has_guess or given is None or given & GRID_SETTINGS else linearisation(self.problem)

    def carried_over(self, problem: Problem, function: Fitted) -> Source:
        """Each discrete state takes the nearest of the earlier run's, and a column that it lacks takes the guess."""
        own, space, old = self.problem, self.problem.spaces[0], problem.spaces[0]
        if old.layout != space.layout:
            raise InputError(
                f"The earlier run has the states {', '.join(old.layout.columns)}, but this model has "
                f"{', '.join(space.layout.columns)}. Start from a run with the same states, or from none."
            )
        if problem.horizon is not None:
            raise InputError("The earlier run has a `horizon`, so it has no one policy to start from.")
        if not (shared := [column for column in own.policy.columns if column in problem.policy.columns]):
            raise InputError(f"The earlier run's policy has none of {', '.join(own.policy.names)}. Start from another.")
        here, there = ([layout.columns.index(column) for column in shared] for layout in (own.policy, problem.policy))
        old_values = old.values(np.arange(old.discrete_count))

        def source(points: Floats, state: int) -> Floats:
            nearest = np.abs(old_values - space.values(state)[:, None]).sum(axis=0).argmin()
            values = np.empty((len(points), own.policy.size))
            if len(shared) < own.policy.size:
                values = own.given_policy("guess", 0, points.T, np.full(len(points), state)).T
            values[:, here] = function(points, int(nearest))[:, there]
            return values

        return source

    def is_fused(self, grids: Grids, quadrature: int = 0) -> bool:
        """Whether the conditions are one kernel, in which several discrete states can share a call."""
        problem = self.problem
        few = (
            grids.largest * problem.shocks_with(quadrature).count <= _FEW_POINTS < _FEW_POINTS * problem.discrete_count
        )
        small = problem.controls.size * problem.dimensions <= _SMALL_JACOBIAN and problem.options.device == "cpu"
        return grids.each[0].formula.is_portable or (few and small) or problem.is_implicit

    def work(self, nodes: int, grids: Grids, discretisation: Discretisation) -> float:
        problem, unknowns = self.problem, self.problem.controls.size
        outcomes = problem.shocks_with(discretisation.quadrature).count
        outcomes *= problem.successors(0, np.array([problem.discrete_count // 2]))[0].size
        interpolation = max(grids.distinct, key=len).cost(problem.policy.size) + 3 * problem.dimensions * unknowns
        return nodes * (outcomes * interpolation + 1000 + unknowns**3)

    def _start(self, step: Step, x: Floats, states: Integers) -> tuple[Floats, Floats]:
        """The policy to start from at these points, and the scale of its columns."""
        problem = self.problem
        assert step.later is not None
        if step.near is not None:
            return step.near.at(x.T, states).T, column_scales(step.near.at_nodes, problem.guessed)
        if step.iteration is not None and step.iteration.iterate is not None:
            start = step.iteration.iterate
        elif step.t + 1 == problem.horizon:
            start = problem.given_policy("guess", step.t, x.T, states).T
        else:
            start = step.later.at(x.T, states).T
        return start, column_scales(start, problem.guessed)

    def tasks(self, step: Step) -> list[Task]:
        problem, later, own, unknowns = self.problem, step.later, step.discretisation, self.problem.controls.size
        assert later is not None
        points = step.points or _nodes(step.grids)
        x, states = _flat(points)
        (start, scale), cost = self._start(step, x, states), self.work(1, later.grids, own)
        worthwhile = max(_TASK_COST / cost, GPU_BATCH if problem.options.device == "cuda" else 0)
        most = problem.settings.batch or max(_FEWEST_NODES, min(worthwhile, _MOST_NUMBERS / unknowns**2))
        fused, tolerance = self.is_fused(later.grids, own.quadrature), _PERIOD_TOLERANCE
        patient = problem.options.solver == "newton" and (
            (own.optional and step.iteration is not None) or _is_patient(step)
        )
        if step.iteration:
            tolerance = float(np.clip(10 * step.changes[-1] if step.changes else 1.0, *_NODE_TOLERANCES))
        part = cache(lambda *chosen: Record({}, (later.only(chosen) if chosen else later).to_arrays()))
        ends, tasks = [0, len(x)] if fused else np.cumsum([0, *map(len, points.each)]).tolist(), []
        for first, stop in zip(ends, ends[1:], strict=False):  # noqa: RUF007
            for rows in (slice(first + at.start, first + at.stop) for at in even_parts(stop - first, most)):
                known, inputs = np.arange(problem.discrete_count), [part()] if fused else []
                if not fused or later.coefficients.size > _SMALL_FUNCTION:
                    known = np.unique(problem.successors(step.t, np.unique(states[rows]))[0])
                    inputs = list(map(part, known.tolist()))
                nodes = x[rows], states[rows], start[rows, :unknowns], scale[:unknowns]
                work = Work(
                    step.t, *nodes, tolerance, known, fused, own.quadrature, step.tentative, patient, own.optional
                )
                tasks.append(
                    Task(name_of(handlers.handle), encode(work), (problem.record, *inputs), cost * len(work.x))
                )
        return tasks

    def gather(self, step: Step, results: Iterable[Record]) -> Image:
        count = step.grids.nodes if step.points is None else sum(map(len, step.points.each))
        table, filled, waiting = np.empty((count, self.problem.policy.size)), 0, 0
        for result in (decode(Result, record) for record in results):
            if result.policy is None:
                return Image(failure=result.failure, problems=count)
            table[filled : filled + len(result.policy)], filled = result.policy, filled + len(result.policy)
            waiting += result.waiting
        if waiting and step.iteration and step.iteration.iterate is not None:
            if step.iteration.fallback is not None or not _is_patient(step):
                return Image(failure="Some nodes have no solution.", problems=count)
            table = np.where(np.isfinite(table).all(axis=1, keepdims=True), table, step.iteration.iterate)
        image = Image(table, policy=table, problems=count, waiting=waiting)
        if step.iteration is None and step.points is None:
            start = self._start(step, *_flat(_nodes(step.grids)))[0]
            image.changes = [float((np.abs(table - start) / column_scales(table, self.problem.guessed)).max())]
        return image

    def trial(self, step: Step, last: Grids) -> Trial:
        first = self.tasks(step)[0]
        work = decode(Work, first.work)
        rows = trial_rows(work.x, step, _TRIAL_NODES)
        few = encode(replace(work, x=work.x[rows], states=work.states[rows], start=work.start[rows]))
        task = replace(first, work=few, cost=first.cost * len(rows) / len(work.x))
        size = 8 * last.nodes * self.problem.policy.size * (self.problem.horizon or 1)
        return Trial(task, self.work(last.nodes, last, step.discretisation), size)

    def refine(self, function: Fitted, attempt: Attempt) -> Refinement:
        problem, settings = self.problem, attempt.discretisation.grid
        together = function.grids.each[0].formula.is_portable  # One kernel reads the same tables in every state.
        columns, weights = problem.policy.size, np.ones(problem.policy.size)
        if settings.relative and settings.threshold and problem.read:
            weights[:] = min(1.0, settings.threshold / (_UNREAD * problem.options.target))
            if attempt.iteration and _is_early(attempt.changes, attempt.iteration):
                settings, weights[:] = replace(settings, threshold=max(settings.threshold, _GROSS)), 0.0
            weights[problem.read] = 1.0

        def relative_errors(basis: Basis, coefficients: Floats) -> Floats | None:
            if (surpluses := basis.surpluses(coefficients)) is None:
                return None
            values = basis.at_nodes(coefficients).reshape(-1, columns)
            sizes = own_sizes(values, ZERO * column_scales(values, problem.guessed)).reshape(len(basis), 1, -1)
            return (np.abs(surpluses) / sizes * np.tile(weights, sizes.shape[2] // columns)).max(axis=2)

        def by_the_model(basis: Basis, coefficients: Floats) -> Floats | None:
            if (surpluses := basis.surpluses(coefficients)) is None:
                return None
            (sizes,) = problem.evaluate("indicator", surplus=(rows := surpluses.reshape(-1, columns)).T)
            if np.isnan(sizes).any():
                surplus = problem.policy.describe(rows[np.isnan(sizes).argmax()])
                raise SolveError(f"`indicator` is NaN for the surpluses {surplus}. They may be negative or 0.")
            return sizes.reshape(*surpluses.shape[:2], -1).max(axis=2)

        absolute = by_the_model if "indicator" in problem.graphs else largest_surplus
        return refine(function, relative_errors if settings.relative else absolute, settings, together)

    def interpolated(self, function: Fitted, t: int, x: Floats, states: Integers, solved: Floats | None) -> Floats:
        policy, ends = (
            function.at(x, states),
            self.problem.graphs["controls"].evaluate(self.problem.functions, **self.problem.at(t, x, states)),
        )
        return np.vstack(
            [np.clip(policy[: len(ends["lower"])], ends["lower"], ends["upper"]), policy[len(ends["lower"]) :]]
        ).T

    @property
    def is_smooth(self) -> bool:
        return not self.problem.multipliers

    def may_jump(self, attempt: Attempt) -> bool:
        return has_jump(attempt.functions[0], self.problem.spaces[0].box, self.problem.guessed)

    def tolerance_for(self, target: float) -> float:
        return target / 50

    def measure(self, step: Step, iteration: Iteration, image: Image) -> Measure:
        problem, table, own = self.problem, image.table, step.discretisation
        assert table is not None and iteration.iterate is not None
        scale, residual = column_scales(table, problem.guessed), table - iteration.iterate
        change = float(np.max(np.maximum(residual.max(axis=0), -residual.min(axis=0)) / scale))
        image.changes = [change]
        if not scale.max() + change < _HUGE:
            x, states = _flat(_nodes(step.grids))
            advice = exits_of(problem, 0, x.T, states, iteration.iterate.T).advice(problem.spaces[0], "policy")
            # Damping tames an iteration that swings, but only slows one that runs away.
            swings = iteration.history is not None and np.sum(iteration.history.residuals[-1] * sampled(residual)) < 0
            fix = "It swings, so try damping=0.5." if swings else "Check the equations and the discount factor."
            cause = f"the policy grows without limit. {fix} A better `guess` may also help.\n{advice}"
            return Measure(table, np.inf, np.inf, False, diverged=cause.strip())
        iteration.waiting = _waiting(step) + [image.waiting] * bool(image.waiting)
        if image.waiting:
            iteration.history = None
            return Measure(table, _UNKNOWN_GAIN, _UNKNOWN_GAIN, False)
        memory = MEMORY if problem.settings.anderson else MEMORY._replace(depth=1)
        iteration.history = History.after(iteration.history, table, residual, memory)
        scale = self._mixing_scale(scale)
        iteration.gains = [*iteration.gains, *iteration.history.gain(scale)][-_GAINS:]
        gain = max(iteration.gains, default=_UNKNOWN_GAIN)
        distance = 0.0 if change <= _ROUNDING else change * gain
        nearly = distance <= min(_ROUGH, (own.grid.threshold or 1) / 10)
        if own.grid.relative:
            left = float((np.abs(residual) / scale).max()) * gain
            nearly = change <= _FAR and left <= min(_ROUGH, own.grid.threshold or 1)
            early = step.grids.each[0].is_local and _is_early([*step.changes, change], iteration)
            nearly |= bool(own.grid.threshold) and not iteration.rung and early
        return Measure(
            table, float(np.linalg.norm(sampled(residual) / scale)), distance, nearly, gain if iteration.gains else 1.0
        )

    def _mixing_scale(self, scale: Floats) -> Floats:
        """Columns that next period does not read only follow the others, often steeply, so they get no weight."""
        return np.where(np.isin(np.arange(len(scale)), self.problem.read or range(len(scale))), scale, np.inf)

    def advance(self, step: Step, iteration: Iteration, image: Image, measure: Measure) -> None:
        """A mix seeks any fixed point, also an explosive one. So it must not go against the residual, nor far."""
        settings, history, old, new = self.problem.settings, iteration.history, iteration.iterate, measure.iterate
        assert old is not None
        has_gained = (
            step.discretisation.grid.relative and iteration.fallback is not None and not iteration.safeguard.idle
        )
        trust, iteration.trust, iteration.fallback = iteration.trust * has_gained, 0, None
        if (
            history
            and history.differences
            and settings.anderson
            and iteration.accelerates
            and not iteration.safeguard.pause
        ):
            scale = self._mixing_scale(column_scales(new, self.problem.guessed))
            jump = history.jump(scale, MEMORY)
            residual, move = history.residuals[-1] / scale, sampled(jump) / scale
            if np.sum((residual + move) * residual) > 0:
                length, longest = np.abs(move).max() or 1.0, _LONGEST_JUMP * 2**trust
                jump *= np.float32(min(longest / length, 1.0))
                iteration.trust = min(trust + int(length > longest), _MOST_TRUST)
                iteration.fallback, new = history.image, new + jump
        iteration.iterate = new + settings.damping * (old - new) if settings.damping else new

    def remedy(self, discretisation: Discretisation) -> str:
        grid = discretisation.grid
        kinked = grid.approximation == "sparse" and grid.basis == "linear"
        return f"Try {'basis=quadratic, ' * kinked}damping=0.5, another grid or a wider box."


def _is_early(changes: Sequence[float], iteration: Iteration) -> bool:
    return 0 < len(changes) - iteration.since <= _EARLY and changes[-1] > _FAR


def _waiting(step: Step) -> list[int]:
    return step.iteration.waiting if step.iteration and len(step.changes) > step.iteration.since else []


def _is_patient(step: Step) -> bool:
    counts = _waiting(step)
    idle = len(counts) - 1 - int(np.argmin(counts)) if counts else 0
    return step.iteration is not None and len(counts) < _MOST_WAITS and idle < _IDLE_WAITS


def _nodes(grids: Grids) -> Points:
    return Points(np.arange(len(grids.each)), [basis.points for basis in grids.each])


def _flat(points: Points) -> tuple[Floats, Integers]:
    """All the points, one a row, and the discrete state of each."""
    return np.concatenate(points.each), np.repeat(points.states, [len(own) for own in points.each])
