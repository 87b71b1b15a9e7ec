"""A first policy for an equilibrium model that has no `guess`: its steady state, and its linearisation there.

The shocks are at their means, and the Markov variables stay in their middle state. Each control is measured from its
bounds, as a logarithm or as log odds, so that the policy is inside them everywhere.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np

from gridsolve.arrays import Floats, Integers
from gridsolve.problems.equilibrium import EquilibriumProblem
from gridsolve.worker.equilibrium import newton

_MOST_UNKNOWNS = 40
_STARTS = (0.5, 0.15, 0.85)
_DIFFERENCE, _TOLERANCE, _ON_A_BOUND = 1e-7, 1e-8, 1e-7
_MOST_STEPS, _SETTLED = 2000, 1e-5
_FARTHEST = 3.0
"""The most that a logarithm or log odds may move from the steady state."""


class _System:
    """Its unknowns are the states, and each control's place: its share of its range, or its distance from a bound."""

    def __init__(self, problem: EquilibriumProblem) -> None:
        self.problem, self.state, self.box = problem, problem.discrete_count // 2, problem.spaces[0].box
        points, weights = problem.rule(0)
        self.fixed = {"e": weights @ points, "z_next": problem.spaces[0].values(self.state)}
        self.below, self.above = map(np.isfinite, self.ends(self.box.mean(axis=1, keepdims=True), self.state))
        self.lowest = np.vstack([self.box[:, :1], np.where(self.below, 0.0, -np.inf)])
        self.highest = np.vstack([self.box[:, 1:], np.where(self.above, 1.0 * self.below, np.inf)])
        self.scale = np.append(np.ptp(self.box, axis=1), np.ones(problem.controls.size))

    def ends(self, x: Floats, states: Integers | int) -> tuple[Floats, Floats]:
        lower, upper = self.problem.graphs["controls"].evaluate({}, **self.problem.at(0, x, states)).values()
        return lower, upper

    def controls(self, x: Floats, states: Integers | int, places: Floats) -> Floats:
        lower, upper = self.ends(x, states)
        origin = np.where(self.below, lower, np.where(self.above, upper, 0.0))
        return origin + places * np.where(self.below & self.above, upper - lower, 1.0)

    def conditions(self, today: Floats, later: Floats) -> Floats:
        """The law of motion and the equations, between two periods' unknowns."""
        problem, d = self.problem, len(self.box)
        u, u_next = (self.controls(own[:d], self.state, own[d:]) for own in (today, later))
        blocks = problem.at(0, today[:d], self.state) | self.fixed | {"u": u, "u_next": u_next, "x_next": later[:d]}
        equations = problem.evaluate("equations", **blocks, E=problem.evaluate("expectations", **blocks))
        return np.vstack([later[:d] - problem.evaluate("transition", **blocks), equations])

    def nearby(self, point: Floats) -> tuple[Floats, Floats]:
        """A step along each unknown, away from its upper bound, as (unknowns, steps, points); and their lengths."""
        steps = _DIFFERENCE * self.scale[:, None] * np.where(point + _DIFFERENCE < self.highest, 1, -1)
        return point[:, None] + np.eye(len(point))[:, :, None] * steps, steps

    def residuals(self, u: Floats, nodes: Integers) -> Floats:
        return self.conditions(u, u)

    def linearised(self, u: Floats, nodes: Integers) -> tuple[Floats, Floats]:
        (moved, steps), here = self.nearby(u), self.conditions(u, u)
        there = self.residuals(moved.reshape(len(u), -1), nodes).reshape(moved.shape)
        return here, ((there - here[:, None]) / steps).transpose(2, 0, 1)

    def steady_state(self) -> Floats | None:
        """Inside the box, from the first of several starts that leads to one."""
        d, (along, depth) = len(self.box), np.array(list(product(_STARTS, repeat=2))).T
        places = np.where(self.below & self.above, depth, depth / (1 - depth) * np.where(self.above, -1, 1))
        start = np.vstack([self.box[:, :1] + along * self.scale[:d, None], places])
        ends = (np.repeat(end, len(along), axis=1) for end in (self.lowest, self.highest))
        found, solved = newton.solve(self, np.arange(len(along)), start, next(ends), next(ends), self.scale, _TOLERANCE)
        solved &= np.all(np.abs(self.conditions(found, found)[:d]) <= _ON_A_BOUND * self.scale[:d, None], axis=0)
        return found[:, [solved.argmax()]] if solved.any() else None

    def slopes(self, steady: Floats) -> Floats | None:
        """Of the places along the states, by time iteration on the linear model (Rendahl, 2017), if it is stable."""
        d, (moved, steps), here = len(self.box), self.nearby(steady), self.conditions(steady, steady)
        still = np.repeat(steady, len(steady), axis=1)
        today, later = (
            (self.conditions(*pair) - here) / steps.T for pair in ((moved[..., 0], still), (still, moved[..., 0]))
        )
        held = d + np.flatnonzero(np.minimum(steady - self.lowest, self.highest - steady)[d:] <= _ON_A_BOUND)
        today[held], later[held] = np.eye(len(steady))[held], 0.0
        slopes: Floats = np.zeros((len(steady) - d, d))
        for _ in range(_MOST_STEPS if d else 0):
            found = np.linalg.solve(np.hstack([later[:, :d] + later[:, d:] @ slopes, today[:, d:]]), -today[:, :d])
            change, slopes = np.abs(found[d:] - slopes), found[d:].astype(float)
            if not np.any(change > _SETTLED * np.abs(slopes).max(axis=1, keepdims=True) + _TOLERANCE / self.scale[:d]):
                return slopes if np.abs(np.linalg.eigvals(found[:d])).max() <= 1 + _SETTLED else None
        return None if d else slopes


@dataclass(frozen=True)
class Linearisation:
    system: _System
    steady: Floats
    slopes: Floats

    def __call__(self, x: Floats, states: Integers | int) -> Floats:
        """The controls at the columns of x. A state whose range is positive counts by its logarithm."""
        system, (centre, place) = self.system, np.split(self.steady, [len(x)])
        with np.errstate(all="ignore"):
            shift = self.slopes @ np.where(system.box[:, :1] > 0, centre * np.log(x / centre), x - centre)
            room = np.where(system.below & system.above, 1 - place, 1.0)
            factor = np.exp(np.clip(np.nan_to_num(shift / (place * room)), -_FARTHEST, _FARTHEST))
            bounded = place * factor / np.where(system.below & system.above, room + place * factor, 1.0)
            return system.controls(x, states, np.where(system.below | system.above, bounded, place + shift))


def linearisation(problem: EquilibriumProblem) -> Linearisation | None:
    """None unless the box holds a stable steady state, about which the policy leaves the equations finite."""
    if problem.untraced or problem.dimensions + problem.controls.size > _MOST_UNKNOWNS:
        return None
    system = _System(problem)
    with np.errstate(all="ignore"):
        try:
            if (steady := system.steady_state()) is None or (slopes := system.slopes(steady)) is None:
                return None
        except np.linalg.LinAlgError:  # as where no risk settles a portfolio
            return None
        policy, x = Linearisation(system, steady, slopes), np.linspace(system.box[:, 0], system.box[:, 1], 11)[1:-1].T
        blocks = problem.at(0, x, system.state) | system.fixed | {"u": policy(x, system.state)}
        blocks["x_next"] = problem.evaluate("transition", **blocks, u_next=blocks["u"])
        expected = problem.evaluate("expectations", **blocks, u_next=policy(blocks["x_next"], system.state))
        return policy if np.isfinite(problem.evaluate("equations", **blocks, E=expected)).all() else None
