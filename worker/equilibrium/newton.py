"""Newton's method for lower <= u <= upper complementary to F(u), on a whole batch of nodes in array form.

A step solves the linearised problem with its bounds (Josephy, 1979). It is taken if the step that the same Jacobian
gives at its end is shorter (Deuflhard's natural monotonicity test, 2004), so the equations' units do not matter.
That second step is also the next one for as long as they shrink fast, which spares most Jacobians.
"""

from typing import Protocol

import numpy as np

from gridsolve.arrays import Booleans, Floats, Integers
from gridsolve.worker.equilibrium.jacobians import Jacobians

_MOST_STEPS = 60
_FAST = 0.1
"""A Jacobian is kept while each step is at most this share of the last."""

_SHORTEST = 1 / 32
"""A step that was cut to this share is taken regardless, to get across a kink."""

_MOST_FORCED = 2
"""A node is given up when more of those have brought no gain."""

_MOST_PIVOTS = 10
_ROUNDING = 1e-14


class Problem(Protocol):
    def residuals(self, u: Floats, nodes: Integers) -> Floats: ...

    def linearised(self, u: Floats, nodes: Integers) -> tuple[Floats, Floats]: ...


def solve(
    problem: Problem,
    nodes: Integers,
    start: Floats,
    lower: Floats,
    upper: Floats,
    scale: Floats,
    tolerance: float,
    cheaper: Problem | None = None,
) -> tuple[Floats, Booleans]:
    """The last point of each of `nodes`, and whether the step to it was within `tolerance` times `scale`.

    The first Jacobian may be that of a similar, `cheaper` problem. It is kept only where it proves fast.
    """
    u = np.clip(start, lower, upper)
    result, solved = u.copy(), np.zeros_like(nodes, bool)
    places, scale = np.flatnonzero(~solved), scale[:, None]

    def size(steps: Floats) -> Floats:
        return np.max(np.abs(steps) / scale, axis=0)

    with np.errstate(all="ignore"):
        residuals, matrices = (cheaper or problem).linearised(u, nodes)
        jacobians, residuals = Jacobians.of(matrices), problem.residuals(u, nodes) if cheaper else residuals
        step = _step(jacobians, places, residuals, lower - u, upper - u, scale)
        share, fresh = np.ones_like(u[0]), np.full_like(solved, not cheaper)
        forced = np.zeros_like(share)
        for count in range(_MOST_STEPS):
            length, untried = size(step), bool(cheaper) and count == 0
            done = (length <= (_ROUNDING if untried else tolerance)) & ~_beside_pole(step, u, lower, upper, scale)
            result[:, places], solved[places] = np.where(done, np.clip(u + step, lower, upper), u), done
            if not (going := (np.isfinite(length) | untried) & ~done & (forced <= _MOST_FORCED)).any():
                break
            if not going.all():
                places, fresh, forced = places[going], fresh[going], forced[going]
                u, step, lower, upper, share, length = (a[..., going] for a in (u, step, lower, upper, share, length))

            trial = np.clip(u + share * step, lower, upper)
            residuals = problem.residuals(trial, nodes[places])
            following = _step(jacobians, places, residuals, lower - trial, upper - trial, scale)
            ratio = size(following) / length
            taken = (ratio <= 1 - share / 4) | (np.isfinite(ratio) & (share <= _SHORTEST))
            fast, cut = (share == 1) & (ratio <= _FAST), ~taken & fresh
            forced += (share <= _SHORTEST) & (ratio >= 1)
            u, step = np.where(taken, trial, u), np.where(fast, following, step)
            share, fresh = np.where(cut, share / 2, 1.0), ~fast
            if (again := np.flatnonzero(~fast & ~cut)).size:
                at, own = u[:, again], places[again]
                residuals, matrices = problem.linearised(at, nodes[own])
                jacobians.renew(own, matrices)
                step[:, again] = _step(jacobians, own, residuals, lower[:, again] - at, upper[:, again] - at, scale)
    return result, solved


def _beside_pole(step: Floats, u: Floats, lower: Floats, upper: Floats, scale: Floats) -> Booleans:
    """Beside a pole at a bound, a step is about as short as the way back to it, however large the residual."""
    behind = np.where(step > 0, u - lower, upper - u)
    creeping = np.abs(step) > 0.01 * behind + 100 * _ROUNDING * scale
    return creeping.sum(axis=0) > 0


def _step(jacobians: Jacobians, places: Integers, residuals: Floats, down: Floats, up: Floats, scale: Floats) -> Floats:
    """down <= step <= up complementary to residuals + J step, by guessing which bounds bind until none is wrong.

    Where the guesses go round in a circle the first one's step stands, though it crosses a bound.
    """
    low, high = (down == 0) & (residuals > 0), (up == 0) & (residuals < 0)
    step = trial = _held(jacobians, places, residuals, low | high, np.zeros_like(down))
    nodes, slack = np.flatnonzero(np.ones_like(down[0], bool)), 10 * _ROUNDING * scale
    was_low, was_high = low, high
    for pivot in range(_MOST_PIVOTS):
        free = ~(low | high)
        now_low, now_high = free & (trial < down - slack), free & (trial > up + slack)
        if not free.all():
            matrices = jacobians.at(places)
            left = residuals + np.einsum("nij,jn->in", matrices, trial)
            rounding = np.einsum("nij,j->in", np.abs(matrices), slack[:, 0])
            now_low, now_high = now_low | (low & (left >= -rounding)), now_high | (high & (left <= rounding))
        wrong = ((now_low != low) | (now_high != high)).any(axis=0) & np.isfinite(trial).all(axis=0)
        if pivot:
            right = ~wrong & np.isfinite(trial).all(axis=0)
            step[:, nodes[right]] = trial[:, right]
            wrong &= ((now_low != was_low) | (now_high != was_high)).any(axis=0)
        if not wrong.any():
            break
        nodes, places = nodes[wrong], places[wrong]
        residuals, down, up = (a[:, wrong] for a in (residuals, down, up))
        was_low, was_high, low, high = (a[:, wrong] for a in (low, high, now_low, now_high))
        trial = _held(jacobians, places, residuals, low | high, np.where(low, down, up))
    return step


def _held(jacobians: Jacobians, places: Integers, residuals: Floats, held: Booleans, moves: Floats) -> Floats:
    """The step that `moves` the unknowns that are `held`, and solves the others' linearised equations."""
    step = jacobians.solve(places, held, np.where(held, moves, -residuals))
    # An infinite residual must not pass for a bound that binds, nor an infinite slope for a step of 0.
    sound = np.isfinite(residuals).all(axis=0) & np.isfinite(step).all(axis=0)
    return np.where(sound, np.where(held, moves, step), np.nan)
