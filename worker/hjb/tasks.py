"""The task of an HJB run: steps on one grid, until they converge or its iterations are used up."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from gridsolve.approximation import bases
from gridsolve.arrays import Floats
from gridsolve.errors import SolveError
from gridsolve.formats.record import Record
from gridsolve.formats.typed import decode, encode
from gridsolve.problems.hjb import HJBProblem
from gridsolve.worker.hjb import faults
from gridsolve.worker.hjb.hamiltonian import Hamiltonian
from gridsolve.worker.hjb.scheme import Scheme
from gridsolve.worker.hjb.steps import Iterate, iterate_at, take_steps
from gridsolve.worker.hjb.work import Result, Work
from gridsolve.worker.problems import decoded

_hamiltonian = lru_cache(8)(Hamiltonian)


@np.errstate(all="ignore")
def handle(record: Record, inputs: Sequence[Record]) -> Record:
    work, hamiltonian = decode(Work, record), _hamiltonian(decoded(HJBProblem, inputs[0]))
    scheme = Scheme(hamiltonian, bases.stored(inputs[1].arrays))
    guess = np.broadcast_to(
        hamiltonian.evaluate("guess", **scheme.states)["value"], (hamiltonian.controls.size, scheme.size)
    )
    faults.check_model(scheme, guess)
    first = _guessed(scheme, guess) if work.start is None else _resumed(scheme, work.start, guess, work.interpolated)
    last, changes, converged, failure = take_steps(scheme, first, work.tolerance, work.iterations)
    if converged:
        faults.check_policy(scheme, last.slopes)
        faults.check_constraints(scheme, last.escaping)
    elif failure:
        failure += faults.singular_bound(scheme, last.value, last.slopes)
    return encode(Result(np.vstack([last.value, last.policy]).T, changes, bool(converged), failure))


def _guessed(scheme: Scheme, guess: Floats) -> Iterate:
    """The guess's reward for ever. Where no control suits that, as when it is level, it is tilted."""
    space = scheme.hamiltonian.space
    value = scheme.hamiltonian.evaluate("reward", u=guess, **scheme.states)["value"][0] / scheme.discount
    share = (scheme.states["x"] - space.lower[:, None]) / (space.upper - space.lower)[:, None]
    size = np.abs(value).mean() or 1.0
    first = iterate_at(scheme, scheme.coefficients(value), guess)
    least = _flaws(scheme, first)
    for tilt in (np.log(1 + share), np.log(2 - share)):
        if any(least):
            tilted = iterate_at(scheme, scheme.coefficients(size * tilt.sum(axis=0)), guess)
            if (flaws := _flaws(scheme, tilted)) < least:
                first, least = tilted, flaws
    if not first.stale.any() and faults.escape_speeds(scheme, first.escaping).any():
        first = _rescaled(scheme, first)
    if first.stale.mean() > 0.25:  # a few may mend themselves
        cause = faults.no_controls(scheme, first.slopes, first.stale)
        raise SolveError(f"{cause}\nThat is at the first guess of the value. Mend the model, or give a better `guess`.")
    if not first.stale.any():
        faults.check_policy(scheme, first.slopes)
        faults.check_constraints(scheme, first.escaping)
    return first


def _flaws(scheme: Scheme, one: Iterate) -> tuple[int, bool]:
    """How many nodes have no controls and, if none, whether the controls fail to maximise.

    A slope of the wrong sign can still give finite controls, as it does under an even power.
    """
    stale = int(one.stale.sum())
    return stale, not stale and bool(faults.policy_fault(scheme, one.slopes))


def _rescaled(scheme: Scheme, first: Iterate) -> Iterate:
    """The multiple of the value whose states move least, since a guess may be in other units than the model's."""
    multiples = (iterate_at(scheme, 10.0**power * first.coefficients, first.policy) for power in range(-60, 61, 2))
    sound = (one for one in multiples if not (one.stale.any() or faults.escape_speeds(scheme, one.escaping).any()))
    return min(sound, key=lambda one: np.mean(one.flows.forward - one.flows.backward), default=first)


def _resumed(scheme: Scheme, start: Floats, guess: Floats, interpolated: bool) -> Iterate:
    hamiltonian, bounds = scheme.hamiltonian, scheme.hamiltonian.evaluate("controls", **scheme.states)
    policy = np.clip(start[:, 1:].T, bounds["lower"], bounds["upper"])
    policy = np.where(np.isfinite(hamiltonian.flows(scheme.states, scheme.faces, policy).reward), policy, guess)
    first = iterate_at(scheme, scheme.coefficients(start[:, 0]), policy)
    if hamiltonian.chooses_risk and interpolated:  # a broken line's curvature tells nothing of risk
        return first._replace(policy=policy, flows=hamiltonian.flows(scheme.states, first.slopes, policy))
    return first
