"""Implicit upwind steps on one grid: (v' - v) / Δ + ρ v' = reward(u) + A(u) v', with the controls u that suit v.

Δ grows while all goes well, which turns the steps into Newton's. The scheme is not monotone on a sparse grid, so a
step may diverge or leave a value that no control suits. It is then tried again with a smaller Δ.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array

from gridsolve.approximation.sizes import local_change
from gridsolve.arrays import Booleans, Floats
from gridsolve.worker.hjb import faults
from gridsolve.worker.hjb.hamiltonian import Flows
from gridsolve.worker.hjb.linear import LinearSolver
from gridsolve.worker.hjb.scheme import Scheme
from gridsolve.worker.hjb.upwind import Blocks, Slopes

# A step's length is ρ Δ.
_FIRST, _LONGEST, _SHORTEST, _SHORTEST_CYCLE = 10.0, 1e6, 1e-4, 0.02

_SURGE = 100
"""On a sparse grid, a step that moves the value this many times as far as the last has diverged."""

_PATIENCE = 12
"""The steps within which the change must halve on a sparse grid. Otherwise they cycle, and are kept shorter."""

_RETRIES = 1.0, 0.1
"""The longest steps of the second and the third try on a full grid."""

_LEAST_DISCOUNT = 0.01
"""Newton's step counts on this share of the discounting, however fast the reward rises with the value."""

_TIE = 1e-3
"""A step that moves the value by less than this share of the tolerance may change where it is best to stop."""

_LEVEL = 1e-4
"""A value's range counts as at least this share of its size."""


class Iterate(NamedTuple):
    coefficients: Floats
    value: Floats
    slopes: Slopes
    policy: Floats
    flows: Flows
    escaping: Floats
    stale: Booleans
    """The nodes that keep their earlier controls, since the first-order conditions give none."""

    blocks: Blocks
    stopped: Booleans


class Outcome(NamedTuple):
    last: Iterate
    changes: list[float]
    converged: bool = False
    failure: str = ""


def iterate_at(scheme: Scheme, coefficients: Floats, earlier: Floats, keep: bool = False) -> Iterate:
    """With `keep`, the controls stay the earlier ones."""
    value, slopes = scheme.differences(coefficients)
    blocks, stopped = scheme.blocks(value, slopes), np.zeros(len(value), bool)
    policy, escaping = (earlier, 0 * slopes.second) if keep else scheme.hamiltonian.best(blocks, slopes)
    stale = np.isfinite(policy).sum(axis=0) < len(policy)
    policy = np.where(stale, earlier, policy)
    flows = scheme.hamiltonian.flows(blocks, slopes, policy)
    stale |= ~np.isfinite(flows.reward)
    if scheme.payoff is not None:
        stopped = scheme.residual(value, slopes, flows) < scheme.rate * (scheme.payoff - value)
        stale, escaping = stale & ~stopped, np.where(stopped, 0.0, escaping)
    return Iterate(coefficients, value, slopes, policy, flows, escaping, stale, blocks, stopped)


def table_of(scheme: Scheme, solved: Iterate) -> Floats:
    """A row for each node: the value, the controls, and whether it stops.

    On a graded grid the controls are those of central slopes. Upwind ones have an error that jumps where a drift
    changes its sign, and extrapolation would not remove that.
    """
    policy = solved.policy
    if scheme.is_graded and len(policy):
        central, _ = scheme.hamiltonian.best(solved.blocks, scheme.centred(solved.value, solved.slopes))
        policy = np.where(np.isfinite(central).all(axis=0), central, policy)
    return np.vstack([solved.value, policy, solved.stopped]).T


def linearised(scheme: Scheme, now: Iterate, damping: float) -> tuple[csr_array, Floats]:
    """The matrix and the right side of Newton's step, with `damping` added to the discount rate."""
    flows, discount = now.flows, now.flows.discount
    if len(flows.by_value):
        discount = np.maximum(discount - flows.by_value[0], np.minimum(discount, _LEAST_DISCOUNT * scheme.rate))
    if len(flows.by_slope):
        ahead = flows.by_slope * now.slopes.forward_share()
        flows = flows._replace(forward=flows.forward + ahead, backward=flows.backward + flows.by_slope - ahead)
    matrix = scheme.matrix(flows, discount + scheme.pace + damping)
    residual = scheme.residual(now.value, now.slopes, now.flows)
    if scheme.payoff is None:
        return matrix, residual
    stopping = scheme.rate * now.stopped
    matrix = diags_array(1.0 - now.stopped) @ matrix + diags_array(stopping) @ scheme.values
    return matrix.tocsr(), np.where(now.stopped, stopping * (scheme.payoff - now.value), residual)


def take_steps(
    scheme: Scheme,
    first: Iterate,
    tolerance: float,
    most: int,
    solver: LinearSolver | None = None,
    is_near: bool = False,
) -> Outcome:
    """A change is scaled up to that of an endless step, and is a share of the value's range.

    A long step can leave a dent in the value that no later one mends. Short ones from the start keep its shape.
    On a full grid, a start that `is_near`, as the solution on another grid is, gets Newton's steps at once.
    """
    changes: list[float] = []
    tries = [(_FIRST, _LONGEST)]
    if scheme.is_monotone:
        tries = [(_LONGEST if is_near else _FIRST, _LONGEST), *((own, own) for own in _RETRIES)]
    for step, longest in tries:
        lengths, left = (longest if scheme.pace else step, longest), most - len(changes)
        outcome = _steps(*lengths, scheme, solver or LinearSolver(scheme), first, tolerance, left)
        changes += outcome.changes
        if not outcome.failure:
            break
    return outcome._replace(changes=changes)


def _steps(
    step: float, longest: float, scheme: Scheme, solver: LinearSolver, now: Iterate, tolerance: float, most: int
) -> Outcome:
    changes: list[float] = []
    allowed, mark, waited = np.inf, np.inf, 0
    while len(changes) < most:
        correction = solver.solve(*linearised(scheme, now, scheme.rate / step))
        new = iterate_at(scheme, now.coefficients + correction, now.policy)
        moves = np.abs(new.value - now.value)
        move = moves[worst := int(moves.argmax())]
        if not move < allowed or new.stale.sum() > now.stale.sum():
            if (step := min(step, _FIRST) / 5) >= _SHORTEST:
                continue
            if move < allowed:
                return Outcome(now, changes, failure=faults.no_controls(scheme, new.blocks, new.slopes, new.stale))
            place = scheme.describe(worst)
            return Outcome(now, changes, failure=f"The steps diverge: the value moves by {move:.2g} at {place}.")

        wanted = tolerance if np.array_equal(new.stopped, now.stopped) or scheme.pace else _TIE * tolerance
        now, scale = new, value_range(new.value)
        changes.append(change := float(move * (1 + 1 / step) / scale))
        if change <= wanted and local_change(moves, now.value) * (1 + 1 / step) <= wanted:
            failure = faults.no_controls(scheme, now.blocks, now.slopes, now.stale) if now.stale.any() else ""
            return Outcome(now, changes, not failure, failure)
        if not scheme.is_monotone:
            allowed = _SURGE * move + tolerance * scale
            mark, waited = (change, 0) if change < mark / 2 else (mark, waited + 1)
        if waited == _PATIENCE:
            longest, mark, waited = min(longest / 5, 1.0), np.inf, 0
            if longest < _SHORTEST_CYCLE:
                place = scheme.describe(worst)
                return Outcome(now, changes, failure=f"The steps cycle with a change of {change:.2g}, most at {place}.")
        step = min(step * (2 if step < _FIRST else 10), longest)
    return Outcome(now, changes)


def value_range(value: Floats) -> float:
    """A value that is level has only its size to go by."""
    return float(max(np.ptp(value), _LEVEL * np.abs(value).max(), 1e-300))
