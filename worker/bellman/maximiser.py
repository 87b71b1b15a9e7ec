"""The Bellman operator on a batch of nodes: the best of every discrete choice and starting point.

A policy has a row for each continuous control, in the model's own units, and then for each choice. A plan is a policy
or, with taste shocks, several: see problems/logit.py.
"""

from typing import NamedTuple

import numpy as np

from gridsolve.arrays import Booleans, Floats
from gridsolve.worker.bellman import failure
from gridsolve.worker.bellman.envelope import envelope_slopes
from gridsolve.worker.bellman.objective import select
from gridsolve.worker.bellman.period import Period
from gridsolve.worker.bellman.search import COLD, WARM, Found, search, value_at
from gridsolve.worker.bellman.starts import around, scattered
from gridsolve.worker.kernels.kernel import Blocks

_NEARBY = 1e-3
"""How far a start beside the best maximum is pushed inside its bounds: little, so that it stays on its own hill."""

_MOVE, _NO_DIFFERENCE = 0.1, 1e-9
"""A control is free if moving it by a tenth changes the objective by less than this share."""


class Maxima(NamedTuple):
    value: Floats
    plan: Floats
    dropped: Booleans
    """The nodes at which a choice was passed over because no solver met its constraints, which is no proof."""


def maximise(
    period: Period, nodes: Blocks, earlier: Floats | None = None, starts: int = 1, push: float = WARM
) -> Maxima:
    """Raises SolveError unless every node is solved.

    `earlier` is a plan at these nodes to start from, once it is moved inside its bounds by `push`.
    """
    problem = period.problem
    if (logit := problem.logit) is None:
        best = _best_choice(period, nodes, problem.choices, earlier, starts, push)
    else:
        before = [None] * len(logit) if earlier is None else logit.split(earlier)[0]
        each = [_best_choice(period, nodes, *own, starts, push) for own in zip(logit.choices, before, strict=True)]
        values, policies, dropped = map(np.array, zip(*each, strict=True))
        best = Maxima(logit.log_sum(values), logit.joined(policies, values), dropped.sum(axis=0) > 0)
    if (none := np.flatnonzero(best.value == -np.inf)).size:
        raise failure.no_choice(period, select(nodes, none))
    for policy, _ in problem.alternatives(best.plan) if problem.decided else ():
        failure.check_probabilities(period, nodes, policy)
    return best


def _best_choice(
    period: Period, nodes: Blocks, choices: Floats, earlier: Floats | None, starts: int, warm: float
) -> Maxima:
    """The value is -inf where none of these choices is available."""
    problem, count = period.problem, nodes["x"].shape[1]
    n, units = problem.controls.size, problem.units["u"][:, None]
    scaled = bool((units != 1).any())
    best = Maxima(np.full(count, -np.inf), np.zeros((problem.policy.size, count)), np.zeros(count, bool))
    for choice in choices:
        blocks = {**nodes, "choice": choice}
        ranges = period.objective().ranges(period.summed, blocks)
        if (broken := np.flatnonzero(ranges.pop("broken")[0])).size:
            raise failure.unsolved(period, select(blocks, broken), units * ranges["guess"][:, broken])
        open_nodes = np.flatnonzero(ranges.pop("closed")[0] == 0)
        first, push = ranges["guess"], COLD
        if earlier is not None:
            same = np.all(earlier[n:] == choice[:, None], axis=0)
            own = earlier[:n] / units if scaled else earlier[:n]
            first, push = (own, warm) if same.all() else (np.where(same, own, first), COLD)
        if len(open_nodes) < count:
            blocks, ranges, first = select(blocks, open_nodes), select(ranges, open_nodes), first[:, open_nodes]
        if not open_nodes.size:
            continue
        found, dropped = _best_start(period, blocks, ranges, first, push, starts)
        if len(problem.choices) == 1 and not choice.size and len(open_nodes) == count:
            best = Maxima(found.value, units * found.u if scaled else found.u, best.dropped)
            break
        better = found.value > best.value[open_nodes]
        best.dropped[open_nodes] |= dropped
        where = open_nodes[better]
        best.value[where], best.plan[:n, where] = found.value[better], units * found.u[:, better]
        best.plan[n:, where] = choice[:, None]
    return best


def _best_start(
    period: Period, blocks: Blocks, ranges: Blocks, first: Floats, push: float, starts: int
) -> tuple[Found, Booleans]:
    """The maxima, and the nodes at which no solver met the constraints. A reward of -inf bars the choice."""
    found, problem = search(period, blocks, ranges, first, push), period.problem
    if starts > 1 and len(first):
        _try_starts(period, blocks, ranges, found, [scattered(ranges, number) for number in range(1, starts)], COLD)
        if period.basis.has_slopes:  # A local basis passes on the many small hills that later choices make.
            _try_starts(period, blocks, ranges, found, around(ranges, found.u), _NEARBY)
    barred = (found.value == -np.inf) & (len(problem.choices) > 1)
    if (rest := np.flatnonzero(~found.solved & ~barred)).size:
        nodes, last = select(blocks, rest), problem.units["u"][:, None] * found.u[:, rest]
        ruled_out = failure.infeasible(period, nodes, last) & (len(problem.choices) > 1)
        if not ruled_out.all():
            raise failure.unsolved(period, select(nodes, np.flatnonzero(~ruled_out)), last[:, ~ruled_out])
        found.value[rest] = -np.inf
    return found, ~found.solved & ~barred


def _try_starts(
    period: Period, blocks: Blocks, ranges: Blocks, found: Found, starts: list[Floats], push: float
) -> None:
    """All in one kernel call. A control that its bounds fix has nowhere else to start."""
    free = np.flatnonzero((ranges["lower"] < ranges["upper"]).any(axis=0) & (found.value != -np.inf))
    every, first = np.tile(free, len(starts)), np.hstack([start[:, free] for start in starts])
    other = search(period, select(blocks, every), select(ranges, every), first, push, persist=False)
    best = Found(found.u.copy(), found.value.copy(), found.solved.copy())
    for part in np.split(np.arange(len(every)), len(starts)):
        best.improve(free, Found(other.u[:, part], other.value[part], other.solved[part]))
    # A search's tolerance follows the objective's size at its start, which may be immense. So a winner is polished.
    if (won := np.flatnonzero(best.solved & ~(found.solved & (best.value == found.value)))).size:
        found.improve(
            won, search(period, select(blocks, won), select(ranges, won), best.u[:, won], WARM, persist=False)
        )


def _at_policy(period: Period, nodes: Blocks, policy: Floats) -> Blocks:
    blocks = nodes | period.problem.control_blocks(policy)
    return blocks | {"u": blocks["u"] / period.problem.units["u"][:, None]}


def evaluate(period: Period, nodes: Blocks, plan: Floats) -> Floats:
    """The right side of the Bellman equation under a given plan."""
    if (logit := period.problem.logit) is None:
        return value_at(period, _at_policy(period, nodes, plan))
    policies, before = logit.split(plan)
    values = np.array([value_at(period, _at_policy(period, nodes, policy)) for policy in policies])
    return logit.log_sum(np.where(before > -np.inf, values, -np.inf))


def settled_plan(period: Period, nodes: Blocks, plan: Floats) -> Floats:
    if (logit := period.problem.logit) is None:
        return _settled_controls(period, nodes, plan)
    policies, values = logit.split(plan)
    return logit.joined(np.array([_settled_controls(period, nodes, policy) for policy in policies]), values)


def _settled_controls(period: Period, nodes: Blocks, policy: Floats) -> Floats:
    """The policy, with NaN for a control that can move within its bounds and leave the objective all but the same."""
    problem, blocks, hidden = period.problem, _at_policy(period, nodes, policy), policy.copy()
    if problem.controls.size < 2 or problem.equalities:
        return policy
    ranges, u, best = period.objective().ranges(period.summed, blocks), blocks["u"], value_at(period, blocks)
    steps = _MOVE * np.minimum(np.maximum(np.abs(u), 1.0), ranges["upper"] - ranges["lower"])
    steps = np.where(u + steps <= ranges["upper"], steps, -steps)
    moved = (blocks | {"u": u + steps * row[:, None]} for row in np.eye(len(u)))
    losses = np.nan_to_num(np.abs([value_at(period, own) - best for own in moved]), nan=np.inf, posinf=np.inf)
    hidden[: len(u)][(losses < _NO_DIFFERENCE * np.abs(best)) & (steps != 0)] = np.nan
    return hidden


def slopes(period: Period, nodes: Blocks, plan: Floats) -> Floats:
    """The value's gradient at the maxima, as (dimensions, nodes)."""
    objective, widths, total = period.objective(), np.ptp(period.basis.box, axis=1), np.zeros_like(nodes["x"])
    for policy, chance in period.problem.alternatives(plan):
        blocks = _at_policy(period, nodes, policy)
        own = envelope_slopes(objective.sensitivity(period.summed, blocks), blocks, objective.equalities, widths)
        total += chance * np.where(chance > 0, own, 0.0)
    return total
