"""The tasks of value iteration. Their inputs begin with the model and the grid of next period's value function."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gridsolve.approximation.grids import Grid, grid_from, regular_grid
from gridsolve.approximation.howard import HowardStep
from gridsolve.approximation.value_function import ValueFunction
from gridsolve.arrays import Floats
from gridsolve.formats.record import Record
from gridsolve.modelling import untraced
from gridsolve.modelling.traced_bellman import TracedBellman
from gridsolve.worker.bellman.maximiser import Maximiser
from gridsolve.worker.bellman.period import Period
from gridsolve.worker.bellman.preview import previewed_policy
from gridsolve.worker.by_digest import by_digest


@by_digest
def _maximiser(record: Record) -> Maximiser:
    model = TracedBellman(record)
    return Maximiser(model, regular_grid(model.settings, model.space(0).box), untraced.unpack(record))


_grid = by_digest(lambda record: grid_from(record.arrays))


def _setting(work: Record, inputs: Sequence[Record]) -> tuple[Maximiser, Period, Floats, Grid]:
    """A task for one discrete state. Its further inputs are today's grid, and each successor's coefficients."""
    model, later, today, *successors = inputs
    maximiser, grid = _maximiser(model), _grid(today)
    coefficients = np.array([record.arrays["coefficients"] for record in successors])
    period = Period(maximiser.model, work.meta["t"], work.meta["discrete"], ValueFunction(_grid(later), coefficients))
    nodes = work.arrays["nodes"] if "nodes" in work.arrays else slice(*work.meta["nodes"])
    return maximiser, period, np.ascontiguousarray(grid.points[nodes].T), grid


def maximise(work: Record, inputs: Sequence[Record]) -> Record:
    """The values at a batch of nodes or, where the batch is the whole grid and `fit` is set, their coefficients."""
    maximiser, period, x, grid = _setting(work, inputs)
    start = work.arrays.get("policy")
    if start is None and "nodes" not in work.arrays:
        start = previewed_policy(maximiser, period, grid, *work.meta["nodes"])
    maxima = maximiser.maximise(period, x, start)
    arrays = {"values": ValueFunction.fitted(grid, maxima.value).coefficients if work.meta["fit"] else maxima.value}
    meta: dict[str, Any] = {
        "leaving": maximiser.leaving(period, x, maxima).tolist(),
        "dropped": int(maxima.dropped.sum()),
    }
    if work.meta["keep_policy"]:
        arrays["policy"] = maxima.policy
    if period.model.horizon is None and period.model.modulus is None:
        # How much of a constant added to tomorrow's value comes through: the operator's modulus at each node.
        shift = 1e-6 * (np.abs(maxima.value).max() + 1e-6)
        raised = period.later.coefficients + ValueFunction.fitted(grid, np.full(len(grid), shift)).coefficients
        other = Period(period.model, period.t, period.discrete, ValueFunction(grid, raised))
        rise = maximiser.evaluate(other, x, maxima.policy) - maximiser.evaluate(period, x, maxima.policy)
        meta["moduli"] = [float(np.abs(rise).max() / shift), float(np.abs(rise).sum() / shift)]
    return Record(meta, arrays)


def evaluate(work: Record, inputs: Sequence[Record]) -> Record:
    """The right side at a batch of nodes under a fixed policy: one round of a Howard step."""
    maximiser, period, x, _ = _setting(work, inputs)
    return Record({}, {"values": maximiser.evaluate(period, x, work.arrays["policy"])})


def howard(work: Record, inputs: Sequence[Record]) -> Record:
    """All the rounds of a Howard step, for a model so small that sending each round would cost more than doing it."""
    maximiser, grid = _maximiser(inputs[0]), _grid(inputs[1])
    space, policies = maximiser.model.space(0), work.arrays["policy"]
    successors = [space.successors(discrete)[0] for discrete in range(space.discrete_count)]
    start = ValueFunction(grid, work.arrays["coefficients"])
    step, x = HowardStep.begin(start.coefficients), np.ascontiguousarray(grid.points.T)
    while not step.finished:
        trial = ValueFunction(grid, step.trial)
        periods = (Period(maximiser.model, 0, k, trial[following]) for k, following in enumerate(successors))
        values = np.array([maximiser.evaluate(period, x, policies[period.discrete]) for period in periods])
        step = step.advanced_by(start, work.meta["periods"], values)
    return Record({}, {"coefficients": step.trial})
