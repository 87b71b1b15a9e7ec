"""Time iteration (Coleman, 1990): solve today's equations with the last policy as tomorrow's, until the two agree.

A state holds the grids, the "values" at their nodes, and Anderson's history. A solved one holds period 0 alone.
"""

import math
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field, replace

import numpy as np

from gridsolve.approximation.policy import PolicyGrids, pack, scale_of
from gridsolve.arrays import Floats, part, prefixed
from gridsolve.errors import SolveError
from gridsolve.formats.record import Record
from gridsolve.formats.task import Task
from gridsolve.master.convergence import Trend
from gridsolve.master.equilibrium import ladder, step
from gridsolve.master.equilibrium.acceleration import History, depth_for, sampled
from gridsolve.master.method import Progress, Trial
from gridsolve.modelling import exits, untraced
from gridsolve.modelling.system import System

_ROUGH = 1e-3
"""A grid that is not the last is left at this distance from its limit."""

_PATIENCE = 300
"""The most iterations on a coarse grid."""

_FIRST_PLAIN = 10
"""Iterations before the first mix. A guess is often too far off for past iterations to tell about the next."""

_SETBACK = 5
"""A mix whose residual is this many times the least so far is given up."""

_MOST_IDLE = 30
"""So is one after this many iterations with no new least, since mixing can stall at a kink."""

_NEVER = 10**9
_HUGE = 1e25


@dataclass
class _Standing:
    """A state's meta."""

    coming: list[int] = field(default_factory=list)
    """The resolutions of the regular grids that are yet to come."""

    changes: list[float] = field(default_factory=list)
    node_problems: int = 0
    solved: bool = False
    since: int = 0
    """The iteration at which these grids came."""

    gains: list[float] = field(default_factory=list)
    """For the latest iterations, how far the policy moved for each unit by which its residual changed."""

    distance: float | None = None
    mixed: bool = False
    """Whether the values are Anderson's mix, and so may be given up."""

    ever_mixed: bool = False
    least: float | None = None
    idle: int = 0
    setbacks: int = 0
    pause: int = _FIRST_PLAIN
    """Plain iterations before the next mix."""

    advice: str = ""
    """About the box, in case the run fails."""

    notes: list[str] = field(default_factory=list)

    @property
    def tentative(self) -> bool:
        """Whether a failure now may be that of a short cut, and not the model's."""
        return self.ever_mixed or bool(self.coming)


class TimeIteration:
    def __init__(self, model: Record) -> None:
        self.model, self.system = model, System(model, untraced.unpack(model))
        self.settings = self.system.settings
        self._grids = PolicyGrids([])  # the latest, kept for their tables

    def start(self, earlier: tuple[Record, Record] | None) -> Record:
        coming = ladder.resolutions(self.system)
        last = ladder.regular(self.system, coming[-1])  # refuses now what would not fit later
        source, points = ladder.given(self.system, "guess"), 0
        if earlier is not None:
            source, points = ladder.earlier_policy(self.system, *earlier)
        while len(coming) > 1 and ladder.regular(self.system, coming[0]).largest <= points:
            del coming[0]
        grids = last if len(coming) == 1 else ladder.regular(self.system, coming[0])
        return self._state(
            _Standing(coming[1:]), *ladder.adapted(self.system, grids, source, points * (len(coming) == 1))
        )

    def trial(self, state: Record) -> Trial:
        last = ladder.regular(self.system, ladder.resolutions(self.system)[-1])
        return step.trial(self.system, self.plan(state), last)

    def plan(self, state: Record) -> list[Task]:
        standing, values = _Standing(**state.meta), state.arrays["values"]
        grids = self._grids = PolicyGrids.from_arrays(state.arrays)
        # Newton's last step is taken, and leaves an error far smaller than itself.
        tolerance = min(max(10 * standing.changes[-1], 1e-11), 1e-5) if standing.changes else 1e-5
        return step.plan(
            self.model,
            self.system,
            grids.fit(values),
            [grid.points for grid in grids.each],
            grids.split(values),
            scale_of(values, self.system.guessed),
            t=0,
            tolerance=tolerance,
            tentative=standing.tentative,
            advice=standing.advice,
        )

    def absorb(self, state: Record, results: Iterable[Record]) -> Record:
        standing, values = _Standing(**state.meta), state.arrays["values"]
        grids, history = PolicyGrids.from_arrays(state.arrays), History.from_arrays(state.arrays)
        image, tallied, failure = step.gather(self.system, len(values), results)
        standing.node_problems += len(values)
        if failure:
            return self._retreat(standing, grids, history)
        scale, residual = scale_of(image, self.system.guessed), image - values
        change = float(np.max(np.maximum(residual.max(axis=0), -residual.min(axis=0)) / scale))
        standing.changes = [*standing.changes, change]
        size = float(np.linalg.norm(sampled(residual) / scale))
        standing.idle = 0 if size < (standing.least or math.inf) else standing.idle + 1
        harmful = standing.idle > _MOST_IDLE or size > _SETBACK * (standing.least or math.inf)
        if not scale.max() + change < _HUGE or (standing.mixed and harmful):
            return self._retreat(standing, grids, history)

        history = history.extended(
            image, sampled(residual).copy(), depth_for(values) if self.settings["anderson"] else 1
        )
        standing.least = min(size, standing.least or math.inf)
        standing.advice = exits.advice(self.system.space, exits.mattering(tallied, in_trouble=True), "policy")
        standing.gains = [*standing.gains, *history.gain(scale)][-30:]
        standing.distance = 0.0 if change <= 1e-14 else change * max(standing.gains, default=1e6)
        if following := self._next_grids_or_end(standing, grids, image, tallied):
            return following

        mix = history.mixed(scale) if self.settings["anderson"] and not standing.pause else None
        standing.mixed, standing.pause = mix is not None, max(standing.pause - 1, 0)
        standing.ever_mixed |= standing.mixed
        iterate = image if mix is None else mix
        if damping := self.settings["damping"]:
            iterate = iterate + damping * (values - iterate)
        return self._state(standing, grids, iterate, history)

    def _next_grids_or_end(
        self, standing: _Standing, grids: PolicyGrids, image: Floats, tallied: Floats
    ) -> Record | None:
        """None while these grids need more iterations."""
        assert standing.distance is not None
        tolerance, threshold = self.settings["tolerance"], self.settings["threshold"]
        if standing.coming and len(standing.changes) - standing.since >= _PATIENCE:
            if standing.distance > 1:
                return self._start_over(standing)
        elif standing.distance > max(tolerance, min(_ROUGH, (threshold or 1) / 10)):
            return None
        if not (standing.coming or threshold or standing.distance <= tolerance):
            return None
        policy = grids.fit(image)
        if standing.coming:
            finer = ladder.regular(self.system, standing.coming[0])
            return self._moved(replace(standing, coming=standing.coming[1:]), finer, ladder.interpolated(policy))
        if refined := ladder.finer_grids(self.system, policy):
            return self._moved(standing, refined, ladder.interpolated(policy))
        if standing.distance > tolerance:
            return None
        kept = {"changes": standing.changes, "node_problems": standing.node_problems}
        notes = step.notes(self.system, tallied)
        return Record({"solved": True, **kept, "notes": notes}, prefixed(pack(policy), "0/"))

    def _retreat(self, standing: _Standing, grids: PolicyGrids, history: History) -> Record:
        """Back from a mix to the image before it, and on with plain iterations: more of them each time."""
        if standing.mixed and history.image is not None:
            setbacks = standing.setbacks + 1
            calmer = replace(standing, mixed=False, least=None, setbacks=setbacks, pause=2**setbacks)
            return self._state(calmer, grids, history.image)
        if standing.tentative:
            return self._start_over(standing)
        raise SolveError(
            f"Iteration {len(standing.changes)}: the policy grows without limit. Check the equations and the discount "
            f"factor, or try damping=0.5 or a better `guess`.\n{standing.advice}".strip()
        )

    def _start_over(self, standing: _Standing) -> Record:
        """From the guess with one short cut fewer: first the coarse grids go, and then the mixing."""
        grids = ladder.regular(self.system, ladder.resolutions(self.system)[-1])
        if standing.coming:
            pause, note = _FIRST_PLAIN, "A coarse grid had no solution, so the run starts again on the model's own."
        else:
            pause, note = _NEVER, "Acceleration may have gone astray, so the run starts again without it."
        fresh = replace(standing, coming=[], gains=[], ever_mixed=False, pause=pause, notes=[*standing.notes, note])
        return self._moved(fresh, grids, ladder.given(self.system, "guess"))

    def _moved(self, standing: _Standing, grids: PolicyGrids, source: ladder.Source) -> Record:
        fresh = replace(standing, since=len(standing.changes), mixed=False, least=None, setbacks=0, distance=None)
        return self._state(fresh, grids, ladder.values_on(grids, source))

    def _state(self, standing: _Standing, grids: PolicyGrids, values: Floats, history: History | None = None) -> Record:
        self._grids = grids
        return Record(asdict(standing), grids.arrays | {"values": values} | (history.to_arrays() if history else {}))

    def progress(self, state: Record) -> Progress:
        standing = _Standing(**state.meta)
        trend, remedy = Trend(standing.changes[standing.since :]), ""
        if trend.stalled or (standing.notes and not trend.falling):  # a note tells of a fresh start
            kinked = self.settings["approximation"] == "sparse" and self.settings["basis"] == "linear"
            remedy = f"Try {'basis=quadratic, ' * kinked}damping=0.5, another grid or a wider box."
        warning = [f"The changes have stopped falling. {remedy}"] if trend.stalled and len(trend.changes) >= 100 else []
        distance = None if standing.coming else standing.distance
        return Progress(
            solved=standing.solved,
            iterations=len(standing.changes),
            points=PolicyGrids.from_arrays(part(state.arrays, "0/") or state.arrays).largest,
            node_problems=standing.node_problems,
            iterations_left=trend.iterations_left(distance, self.settings["tolerance"]),
            summary="" if standing.distance is None else str(trend),
            notes=(*standing.notes, *warning),
            remedy=remedy,
        )
