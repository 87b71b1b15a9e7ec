"""Implicit upwind steps on one grid: (v' - v) / Δ + ρ v' = reward(u) + A(u) v', with the controls u that suit v.

Δ grows while all goes well, which turns the steps into Newton's. The scheme is not monotone on a sparse grid, so a
step may diverge or leave a value that no control suits. It is then tried again with a smaller Δ.
"""

from typing import NamedTuple

import numpy as np

from gridsolve.approximation.sizes import local_change
from gridsolve.arrays import Booleans, Floats
from gridsolve.worker.hjb import faults
from gridsolve.worker.hjb.hamiltonian import Flows
from gridsolve.worker.hjb.linear import LinearSolver
from gridsolve.worker.hjb.scheme import Scheme
from gridsolve.worker.hjb.upwind import Slopes

# A step's length is ρ Δ.
_FIRST, _LONGEST, _SHORTEST, _SHORTEST_CYCLE = 10.0, 1e6, 1e-4, 0.02

_SURGE = 100
"""On a sparse grid, a step that moves the value this many times as far as the last has diverged."""

_PATIENCE = 12
"""The steps within which the change must halve on a sparse grid. Otherwise they cycle, and are kept shorter."""


class Iterate(NamedTuple):
    coefficients: Floats
    value: Floats
    slopes: Slopes
    policy: Floats
    flows: Flows
    escaping: Floats
    stale: Booleans
    """The nodes that keep their earlier controls, since the first-order conditions give none."""


class Outcome(NamedTuple):
    last: Iterate
    changes: list[float]
    converged: bool = False
    failure: str = ""


def iterate_at(scheme: Scheme, coefficients: Floats, earlier: Floats) -> Iterate:
    value, slopes = scheme.differences(coefficients)
    policy, escaping = scheme.hamiltonian.best(scheme.states, slopes)
    stale = np.isfinite(policy).sum(axis=0) < len(policy)
    policy = np.where(stale, earlier, policy)
    return Iterate(
        coefficients, value, slopes, policy, scheme.hamiltonian.flows(scheme.states, slopes, policy), escaping, stale
    )


def take_steps(scheme: Scheme, first: Iterate, tolerance: float, most: int) -> Outcome:
    """A change is scaled up to that of an endless step, and is a share of the value's range.

    A long step can leave a dent in the value that no later one mends. Short ones from the start keep its shape.
    """
    changes: list[float] = []
    for longest in (_LONGEST, 1.0, 0.1) if scheme.is_monotone else (_LONGEST,):
        outcome = _steps_up_to(longest, scheme, first, tolerance, most - len(changes))
        changes += outcome.changes
        if not outcome.failure:
            break
    return outcome._replace(changes=changes)


def _steps_up_to(longest: float, scheme: Scheme, now: Iterate, tolerance: float, most: int) -> Outcome:
    solver, rho = LinearSolver(scheme), scheme.discount.mean()
    changes: list[float] = []
    step, allowed, mark, waited = min(_FIRST, longest), np.inf, np.inf, 0
    while len(changes) < most:
        residual = now.flows.total(now.slopes) + scheme.jumps @ now.value - scheme.discount * now.value
        correction = solver.solve(scheme.matrix(now.flows, scheme.discount + rho / step), residual)
        new = iterate_at(scheme, now.coefficients + correction, now.policy)
        moves = np.abs(new.value - now.value)
        move, place = moves.max(), scheme.describe(int(np.argmax(moves)))
        if not move < allowed or new.stale.sum() > now.stale.sum():
            if (step := min(step, _FIRST) / 5) >= _SHORTEST:
                continue
            if move < allowed:
                return Outcome(now, changes, failure=faults.no_controls(scheme, new.slopes, new.stale))
            return Outcome(now, changes, failure=f"The steps diverge: the value moves by {move:.2g} at {place}.")

        now, scale = new, value_range(new.value)
        changes.append(change := float(move * (1 + 1 / step) / scale))
        if max(change, local_change(moves, now.value) * (1 + 1 / step)) <= tolerance:
            failure = faults.no_controls(scheme, now.slopes, now.stale) if now.stale.any() else ""
            return Outcome(now, changes, not failure, failure)
        if not scheme.is_monotone:
            allowed = _SURGE * move + tolerance * scale
            mark, waited = (change, 0) if change < mark / 2 else (mark, waited + 1)
        if waited == _PATIENCE:
            longest, mark, waited = min(longest / 5, 1.0), np.inf, 0
            if longest < _SHORTEST_CYCLE:
                return Outcome(now, changes, failure=f"The steps cycle with a change of {change:.2g}, most at {place}.")
        step = min(step * (2 if step < _FIRST else 10), longest)
    return Outcome(now, changes)


def value_range(value: Floats) -> float:
    """A value that is level has only its size to go by."""
    return float(max(np.ptp(value), 1e-4 * np.abs(value).max(), 1e-300))
