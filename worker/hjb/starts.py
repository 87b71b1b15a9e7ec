"""The first iterate on a grid: from the model's guess, or from a solution on another grid."""

import numpy as np

from gridsolve.arrays import Floats
from gridsolve.errors import SolveError
from gridsolve.worker.hjb import faults
from gridsolve.worker.hjb.scheme import Scheme
from gridsolve.worker.hjb.steps import Iterate, iterate_at

_MENDABLE = 0.25
"""The share of the nodes that may lack controls at the start. A few mend themselves."""

_POWERS = -100.0, 100.0
"""Of ten, between which the scale of a value is sought."""

_OFFSETS, _SIZES, _FACTORS = (1.0, 0.03), (1.0, 300.0), np.logspace(-3, 3, 13)

_SURELY = 0.99
"""A node starts as stopped only among others that were. That region can grow at once, but shrinks by a node a step."""


def guessed(scheme: Scheme) -> Iterate:
    """The guess's reward for ever. Where no control suits that, as when it is level, it is tilted.

    A step back in time adds that reward, for the length of the step, to the later value.
    """
    hamiltonian, space, guess = scheme.hamiltonian, scheme.hamiltonian.space, scheme.guess
    share = (scheme.states["x"][: space.dimensions] - space.lower[:, None]) / (space.upper - space.lower)[:, None]
    tilts = [np.log(1 + share).sum(axis=0), np.log(2 - share).sum(axis=0)]
    if "guessed_value" in hamiltonian.graphs and not scheme.pace:
        value = hamiltonian.evaluate("guessed_value", **scheme.states)["value"][0]
    elif hamiltonian.is_recursive:
        value = _nearest_power(scheme, share)
    else:
        value = hamiltonian.evaluate("reward", u=guess, **scheme.states)["value"][0]
        value /= scheme.discount + scheme.pace if scheme.discount.min() > 0 else scheme.rate
    size = np.abs(value).mean() or 1.0
    first = _adding(scheme, value)
    least = _flaws(scheme, first)
    others = [size * tilt for tilt in tilts]
    if "v" in hamiltonian.graphs["policy"].inputs:  # The value's sign matters too.
        others = [np.sign(value.mean()) * size + other / space.dimensions for other in others] + others
    for other in others:
        if any(least) and (flaws := _flaws(scheme, tilted := _adding(scheme, other))) < least:
            first, least = tilted, flaws
    if not first.stale.any() and faults.escape_speeds(scheme, first.escaping).any():
        first = _rescaled(scheme, first)
    if first.stale.mean() > _MENDABLE:
        cause = faults.no_controls(scheme, first.blocks, first.slopes, first.stale)
        raise SolveError(f"{cause}\nThat is at the first guess of the value. Mend the model, or give a better `guess`.")
    if not first.stale.any():
        faults.check_policy(scheme, first.blocks, first.slopes)
        faults.check_constraints(scheme, first.escaping)
    return first


def _nearest_power(scheme: Scheme, share: Floats) -> Floats:
    """A reward that depends on the value may be defined for one sign of it only, and suggests no size.

    So this is the one, of some increasing and decreasing powers of the states, that comes nearest to the equation.
    """

    def distance(value: Floats) -> tuple[int, float]:
        one = _adding(scheme, value)
        relative = np.abs(scheme.residual(one.value, one.slopes, one.flows) / one.value)
        return int(one.stale.sum()), float(np.nan_to_num(relative.mean(), nan=np.inf))

    sums = [offset + own.mean(axis=0) for offset in _OFFSETS for own in (share, 1 - share)]
    shapes = [shape for total in sums for shape in (total, np.sqrt(total), -1 / total)]
    best = min((size * shape for shape in shapes for size in _SIZES), key=distance)
    return min((factor * best for factor in _FACTORS), key=distance)


def _adding(scheme: Scheme, value: Floats) -> Iterate:
    return iterate_at(scheme, scheme.coefficients(scheme.later + value), scheme.guess)


def _flaws(scheme: Scheme, one: Iterate) -> tuple[int, bool]:
    """How many nodes have no controls and, if none, whether the controls fail to maximise.

    A slope of the wrong sign can still give finite controls, as it does under an even power.
    """
    stale = int(one.stale.sum())
    return stale, not stale and bool(faults.policy_fault(scheme, one.blocks, one.slopes))


def _rescaled(scheme: Scheme, first: Iterate) -> Iterate:
    """A guess may be in other units than the model's, so it is scaled until the states climb it as often as not.

    The steeper the value, the more the controls make them climb, so bisection finds that scale.
    """
    evaluate, central, (low, high) = scheme.hamiltonian.evaluate, first.slopes.central(), _POWERS
    while high - low > 1 / 2:
        factor = 10 ** (middle := (low + high) / 2)
        blocks = first.blocks | {name: factor * first.blocks[name] for name in {"v", "jumps"} & first.blocks.keys()}
        u = evaluate("policy", dv=factor * central, d2v=-factor * np.abs(first.slopes.second), **blocks)["value"]
        climbs = np.sum(evaluate("drift", u=u, **blocks)["value"] * central, axis=0) > 0
        low, high = (low, middle) if climbs.mean() > 1 / 2 else (middle, high)
    scaled = iterate_at(scheme, 10**high * first.coefficients, first.policy)
    return first if scaled.stale.any() or faults.escape_speeds(scheme, scaled.escaping).any() else scaled


def resumed(scheme: Scheme, start: Floats, interpolated: bool) -> Iterate:
    """From a table, which may be `interpolated`.

    A broken line's curvature tells nothing of how much risk to take or of where to stop, so those choices stay.
    """
    hamiltonian, bounds = scheme.hamiltonian, scheme.hamiltonian.evaluate("controls", **scheme.states)
    policy = np.clip(start[:, 1 : 1 + hamiltonian.controls.size].T, bounds["lower"], bounds["upper"])
    coefficients = scheme.coefficients(start[:, 0])
    keep = hamiltonian.chooses_risk and interpolated
    if (first := iterate_at(scheme, coefficients, policy, keep)).stale.any():
        policy = np.where(iterate_at(scheme, coefficients, policy, keep=True).stale, scheme.guess, policy)
        first = iterate_at(scheme, coefficients, policy, keep)
    return first._replace(stopped=start[:, -1] > _SURELY) if hamiltonian.problem.stops else first
