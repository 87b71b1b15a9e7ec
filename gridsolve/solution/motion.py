"""How the states of a model in discrete time move: by one draw, or to all that can follow."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from gridsolve.arrays import Floats, Integers
from gridsolve.errors import SolveError
from gridsolve.problems.equilibrium import EquilibriumProblem
from gridsolve.solution.evaluator import Evaluator, require_code


class Outcomes(NamedTuple):
    """Next period's points, each with the number of today's point that leads to it, and its chance from there."""

    x: Floats
    discrete: Integers
    origin: Integers
    chance: Floats


class Motion:
    def __init__(self, evaluator: Evaluator) -> None:
        self._problem, self._inside, self._function = evaluator.problem, evaluator.inside, evaluator.function
        self._quadrature = evaluator.attempt.discretisation.quadrature

    @property
    def outcome_count(self) -> int:
        """The most that one point has."""
        problem = self._problem
        following = (max(len(to) for to, _ in chain.rows) for chain in problem.spaces[0].chains)
        return math.prod(following) * problem.shocks_with(self._quadrature).count

    def outcomes(self, x: Floats, discrete: Integers, policy: Floats, t: int) -> Outcomes:
        """Over the next discrete states, and the points of the quadrature rule that the solver used."""
        problem = self._problem
        require_code(problem.graphs["transition"].calls, problem.functions)
        distinct, group = np.unique(discrete, return_inverse=True)
        successors, chances = problem.successors(t, distinct)
        shocks, weights = problem.rule(self._quadrature)
        origin, place, shock = np.nonzero(chances[group, :, None] * np.ones(len(weights)))
        following, chance = successors[group[origin], place], chances[group[origin], place] * weights[shock]
        blocks = problem.at(t, self._inside(x, t)[:, origin], discrete[origin]) | problem.control_blocks(
            policy[:, origin]
        )
        chance = chance * problem.chances(t, blocks, following)
        blocks |= {"e": shocks[shock].T, "z_next": problem.space(t + 1).values(following)}
        if isinstance(problem, EquilibriumProblem):  # Its transition may read next period's policy.
            moved = problem.next_states(blocks, partial(self._function(problem.following(t)).at, states=following))
        else:
            moved = problem.evaluate("transition", **blocks)
        moved = np.broadcast_to(moved, (len(x), len(origin)))
        if not (finite := np.isfinite(moved).all(axis=0)).all():
            start = origin[finite.argmin()]
            raise SolveError(
                f"The next state is not finite from {problem.space(t).describe(x[:, start], discrete[start])}."
            )
        return Outcomes(moved, following, origin, chance)
