"""How often next period's states leave the box, and how far."""

from typing import NamedTuple

import numpy as np

from gridsolve.arrays import Floats, Integers
from gridsolve.modelling.states import ROUNDING, StateSpace
from gridsolve.problems.problem import Problem

_MOST_OUTCOMES = 128
"""Of a larger quadrature rule, or list of next discrete states, so many are drawn."""

_MOST_POINTS = 256
_NEGLIGIBLE = 1e-6
_BOUNDLESS = 100
"""In widths of the box."""


class Exits(NamedTuple):
    """Both have a row for each dimension, with its lower and its upper side."""

    shares: Floats
    """The mean probability of passing each face."""

    overshoot: Floats
    """The farthest that any next state lies beyond it, as a share of the box's width."""

    def advice(self, space: StateSpace, function: str, is_widened: bool = False) -> str:
        """About the bound that is passed most, or nothing if none is."""
        if not self.shares.any():
            return ""
        dimension, side = np.unravel_index(self.shares.argmax(), self.shares.shape)
        share = f"{self.shares.max():.0%}" if self.shares.max() >= 0.01 else "Under 1%"
        name, bound = space.continuous.columns[dimension], space.box[dimension, side]
        fact = f"{share} of next period's states have `{name}` {('below', 'above')[side]} {bound:g}"
        if is_widened:
            return f"{fact}, so gridsolve solved on a wider range. If `{name}` must not go there, add a constraint."
        return f"{fact}, where the {function} is extrapolated. {('Lower', 'Raise')[side]} that bound in `states`."

    def runaway(self, space: StateSpace) -> str:
        """Says so if a state goes so far that nothing can be holding it back, as in a Ponzi scheme."""
        if not self.overshoot.max(initial=0.0) > _BOUNDLESS:
            return ""
        dimension, side = np.unravel_index(self.overshoot.argmax(), self.overshoot.shape)
        far = space.box[dimension, side] + (-1, 1)[side] * self.overshoot.max() * np.ptp(space.box[dimension])
        return (
            f"Next period's `{space.continuous.columns[dimension]}` goes as far as {far:.3g}. The box is not a "
            "constraint, so state any limit on it, such as a borrowing limit, in `controls` or `inequalities`."
        )


def exits_of(problem: Problem, t: int, x: Floats, states: Integers, policy: Floats, periods: int = 1) -> Exits:
    """From some of the points, which are the columns of x, under this policy (columns, points).

    It takes fewer if the results of several `periods` are to be put together.
    """
    space, some = problem.space(t + 1), np.arange(0, len(states), 1 + len(states) * periods // _MOST_POINTS)
    some = np.union1d(some, [x.argmin(axis=1), x.argmax(axis=1)])  # A small step leaves only from beside a face.
    distinct, group = np.unique(states[some], return_inverse=True)
    following, chances = (table[group] for table in problem.successors(t, distinct))
    shocks, weights = problem.rule(0)
    if "z_next" not in problem.graphs["transition"].inputs:
        following, chances = following[:, :1], np.ones((len(group), 1))
    outcomes = np.arange(following.shape[1] * len(weights))
    if len(outcomes) > _MOST_OUTCOMES:
        likelihood = np.outer(chances.mean(axis=0), weights).ravel()
        outcomes = np.random.default_rng(0).choice(outcomes, _MOST_OUTCOMES, p=likelihood / likelihood.sum())
        chances, weights = np.ones_like(chances), np.ones_like(weights)
    point, (row, shock) = np.arange(len(group))[:, None], np.divmod(outcomes, len(weights))
    point, row, shock = (index.ravel() for index in np.broadcast_arrays(point, row, shock))
    blocks = problem.at(t, x[:, some[point]], distinct[group][point]) | problem.control_blocks(policy[:, some[point]])
    chance = chances[point, row] * weights[shock]
    if "z_next" in problem.graphs["transition"].inputs:
        chance = chance * problem.chances(t, blocks, following[point, row])
    moved = problem.evaluate("transition", **blocks, e=shocks[shock].T, z_next=space.values(following[point, row]))
    beyond = np.stack([space.lower - moved.T, moved.T - space.upper], axis=2) / (space.upper - space.lower)[:, None]
    leaves = (beyond > 100 * ROUNDING) & (chance > _NEGLIGIBLE)[:, None, None]
    shares = (leaves * chance[:, None, None]).sum(axis=0) / (chance.sum() or 1.0)
    return Exits(shares, np.where(leaves, beyond, 0.0).max(axis=0))
