"""The tasks of value iteration. See work.py for what they are given."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gridsolve.approximation import bases
from gridsolve.approximation.basis import Basis
from gridsolve.arrays import Floats
from gridsolve.errors import SolveError
from gridsolve.formats.record import Record
from gridsolve.formats.typed import decode, encode
from gridsolve.problems.bellman import BellmanProblem
from gridsolve.worker.bellman import linear, maximiser
from gridsolve.worker.bellman.howard import Rounds
from gridsolve.worker.bellman.period import Period
from gridsolve.worker.bellman.preview import previewed_policy, weights_of_earlier_states
from gridsolve.worker.bellman.search import PREDICTED
from gridsolve.worker.bellman.work import Result, Work
from gridsolve.worker.kernels.kernel import Blocks
from gridsolve.worker.problems import decoded

_SHIFT = 1e-6


def _setting(record: Record, inputs: Sequence[Record]) -> tuple[Work, Period, Basis]:
    work, (model, later, today, *parts) = decode(Work, record), inputs
    coefficients = np.concatenate([part.arrays["coefficients"] for part in parts])
    problem, basis = decoded(BellmanProblem, model), bases.stored(today.arrays)
    period = Period(problem, work.t, work.states, bases.stored(later.arrays), work.known, coefficients, work.quadrature)
    return work, period, basis


def _nodes(work: Work, period: Period, basis: Basis) -> Blocks:
    points = basis.points[slice(*work.span or [len(basis)])] if work.points is None else work.points
    return period.in_each_state(np.ascontiguousarray(points.T))


def _state_by_state(work: Work, period: Period, basis: Basis) -> Floats:
    """The values at all nodes, with a row for each state. Each starts from what the plans before it predict."""
    problem, x = period.problem, np.ascontiguousarray(basis.points.T)
    weights = weights_of_earlier_states(problem.space(work.t).values(work.states))
    values = np.empty((len(work.states), len(basis)))
    plans = np.empty((len(work.states), problem.policy.size * len(basis)))
    parts = [replace(period, states=state) for state in work.states[:, None]]
    nodes = [part.prepared().in_each_state(x) for part in parts]
    for k, (part, recent) in enumerate(zip(parts, weights, strict=True)):
        if k:
            start = (recent @ plans[k - len(recent) : k]).reshape(-1, len(basis))
            maxima = maximiser.maximise(part, nodes[k], start, work.starts, PREDICTED)
        else:
            maxima = maximiser.maximise(part, nodes[k], previewed_policy(part, basis, 0, len(basis)), work.starts)
        values[k], plans[k] = maxima.value, maxima.plan.ravel()
    return values


def maximise(record: Record, inputs: Sequence[Record]) -> Record:
    work, period, basis = _setting(record, inputs)
    try:
        if len(work.states) > 1 and not period.grouped:
            return encode(Result(coefficients=basis.fit(_state_by_state(work, period, basis).T).T))
        return encode(_maximised(work, period, basis))
    except SolveError as error:
        if work.tentative:
            return encode(Result(failure=str(error)))
        raise


def _maximised(work: Work, period: Period, basis: Basis) -> Result:
    nodes, start = _nodes(work, period, basis), None if work.policy is None else work.policy.T
    if start is None and work.span:
        start = previewed_policy(period, basis, *work.span)
    maxima = maximiser.maximise(period, nodes, start, work.starts)
    result, rows = Result(dropped=int(maxima.dropped.sum())), [maxima.value[None]]
    if work.fit:
        result, rows = replace(result, coefficients=basis.fit(maxima.value.reshape(len(work.states), -1).T).T), []
    if work.slopes:
        rows.append(maximiser.slopes(period, nodes, maxima.plan))
    if work.keep_policy:
        rows.append(maximiser.settled_plan(period, nodes, maxima.plan) if work.hide_free else maxima.plan)
    if work.span and period.problem.horizon is None and period.problem.modulus is None:
        shift = _SHIFT * (np.abs(maxima.value).max() or 1.0)
        raised, same = (maximiser.evaluate(own, nodes, maxima.plan) for own in (period.raised(shift), period))
        result = replace(result, moduli=[float(f(np.abs(raised - same)) / shift) for f in (np.max, np.sum)])
    table = np.vstack(rows).T if rows else None
    if work.periods:
        count = len(work.states)
        slopes = rows[1].reshape(basis.dimensions, count, -1).T if work.slopes else None
        fitted = basis.fit(maxima.value.reshape(count, -1).T, slopes).T
        held = linear.held_policy(replace(period, coefficients=fitted), maxima.plan, period.coefficients, work.periods)
        result = replace(result, coefficients=fitted, held=held)
    return replace(result, table=table)


def evaluate(record: Record, inputs: Sequence[Record]) -> Record:
    """The right side under a fixed policy: one round of Howard's step."""
    work, period, basis = _setting(record, inputs)
    assert work.policy is not None
    return encode(Result(maximiser.evaluate(period, _nodes(work, period, basis), work.policy.T)[:, None]))


def howard(record: Record, inputs: Sequence[Record]) -> Record:
    """The whole of Howard's step, for a model so small that sending each round would cost more than doing it."""
    work, period, basis = _setting(record, inputs)
    assert work.policy is not None and work.before is not None
    if linear.is_small(period.problem, basis, work.quadrature):
        return encode(Result(coefficients=linear.held_policy(period, work.policy.T, work.before, work.periods)))
    parts = [period] if period.grouped else [replace(period, states=state) for state in period.states[:, None]]
    nodes = [part.in_each_state(np.ascontiguousarray(basis.points.T)) for part in parts]
    policies = [np.ascontiguousarray(policy.T) for policy in np.split(work.policy, len(parts))]
    rounds = Rounds.begin(start := period.coefficients.T)
    while not rounds.finished:
        trials = (replace(part, coefficients=rounds.trial.T) for part in parts)
        values = np.concatenate(list(map(maximiser.evaluate, trials, nodes, policies)))
        rounds = rounds.advanced_by(basis, start, work.periods, values.reshape(len(work.states), -1).T)
    return encode(Result(coefficients=rounds.trial.T))
