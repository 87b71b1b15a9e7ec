"""Backward in time: each period's function from the next one's, beginning with the last."""

from collections.abc import Iterable

import numpy as np

from gridsolve.approximation.fitted import Grids
from gridsolve.arrays import Integers
from gridsolve.errors import InputError, SolveError
from gridsolve.formats.record import Record
from gridsolve.master.attempt import Attempt, Discretisation, OpenPeriod
from gridsolve.master.drivers.driver import Driver, Earlier
from gridsolve.master.method import Progress
from gridsolve.master.operators.operator import Points, Step

LARGEST_GAIN = 20.0
"""Discounting keeps the errors of more periods than this from adding up."""

NO_WARM_START = (
    "A finite horizon starts from its `terminal`, and each period is solved once, so an earlier run cannot help. "
    "Leave it out."
)


class Backward(Driver):
    def begin(self, discretisation: Discretisation, earlier: Earlier | None = None) -> Attempt:
        if earlier is not None:
            raise InputError(NO_WARM_START)
        operator, horizon, attempt = self.operator, self.problem.horizon or 0, Attempt(discretisation)
        attempt.gain = min(horizon, LARGEST_GAIN)
        operator.require_room(discretisation)
        regular = operator.regular(discretisation.box(horizon), discretisation.grid)
        grids, iterate = self.adapted(attempt, regular, lambda grids: operator.given(grids, horizon, terminal=True))
        assert iterate is not None
        attempt.functions = attempt.functions.with_period(horizon, operator.fitted(grids, iterate))
        self.open(attempt, horizon - 1)
        return attempt

    def open(self, attempt: Attempt, t: int) -> None:
        own = attempt.discretisation
        attempt.period = OpenPeriod(t, self.operator.regular(own.box(t), own.grid)) if t >= 0 else None

    def step(self, attempt: Attempt) -> Step:
        """While a period's grids are refined, only their new nodes are solved."""
        period, own, points, near = attempt.period, attempt.discretisation, None, None
        assert period is not None
        if period.before is not None and period.table is not None:
            rows = _known_rows(period.before, period.grids)
            new = [basis.points[known < 0] for basis, known in zip(period.grids.each, rows, strict=True)]
            points = Points(np.arange(len(new)), new)
            near = self.operator.function(period.before, period.table) if self.operator.holds_values else None
        return Step(period.t, attempt.functions[period.t + 1], period.grids, own, points, near, tentative=own.tentative)

    def absorb(self, attempt: Attempt, results: Iterable[Record]) -> None:
        operator, period, step = self.operator, attempt.period, self.planned(attempt)
        assert period is not None
        image, grids = self.gathered(attempt, step, results), period.grids
        if image.failure:
            raise SolveError(operator.failed(step, image.failure, self.progress(attempt).iterations))
        attempt.changes, attempt.points = [*attempt.changes, *image.changes], max(attempt.points, grids.largest)
        table = image.table
        if period.before is None:
            attempt.notes = max(attempt.notes, image.notes, key=len)  # not a new line for each period
        else:
            assert period.table is not None
            rows = _known_rows(period.before, grids)
            table = np.concatenate(
                [old[known] for old, known in zip(period.before.split(period.table), rows, strict=True)]
            )
            table[np.concatenate(rows) < 0] = image.table
        if (function := image.function) is None:
            assert table is not None
            function = operator.function(grids, table)
        finer, largest, excess = operator.refine(function, attempt)
        if finer is not None:
            attempt.period = OpenPeriod(period.t, finer, grids, table)
            return
        attempt.functions, attempt.indicator = (
            attempt.functions.with_period(period.t, function),
            max(attempt.indicator, largest),
        )
        if policy := operator.kept_policy(grids, table):
            attempt.policies = attempt.policies.with_period(period.t, policy)
        self.open(attempt, period.t - 1)
        basis = grids.each[0]
        if attempt.period and excess is not None and np.array_equal(basis.box, attempt.period.grids.each[0].box):
            # The period before has much the same function, so it starts from these nodes.
            attempt.period.grids = Grids([basis.pruned(excess)] * len(grids.each))

    def progress(self, attempt: Attempt) -> Progress:
        left = 0 if attempt.period is None else attempt.period.t + 1
        points = max(attempt.points, attempt.period.grids.largest if attempt.period else 0)
        counts = (self.problem.horizon or 0) - left, points, attempt.node_problems
        return Progress(not left, *counts, left, f"period {left - 1}" if left else "", tuple(attempt.notes))


def _known_rows(before: Grids, grids: Grids) -> list[Integers]:
    """For each discrete state, each node's row on its earlier grid, or -1."""
    pairs = list(zip(before.each, grids.each, strict=True))
    rows = {pair: pair[0].locate(pair[1]) for pair in dict.fromkeys(pairs)}
    return [rows[pair] for pair in pairs]
