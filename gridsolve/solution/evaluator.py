"""What a solution asks of each kind of model. Points are columns: `x` is (dimensions, n), and `discrete` is (n,)."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from gridsolve.arrays import Floats, Integers
from gridsolve.errors import InputError
from gridsolve.master.attempt import Attempt
from gridsolve.problems.problem import Problem
from gridsolve.solution.draws import Draws
from gridsolve.symbolic.graph import Functions

Move = Callable[[Floats, Integers, Floats, int, Draws], tuple[Floats, Integers]]
"""From x, discrete, the policy there and t, to a random draw of next period's x and discrete."""


class Paths(NamedTuple):
    """A simulation. The last two axes are the period and the path."""

    x: Floats
    discrete: Integers
    policy: Floats

    def last(self, periods: int) -> "Paths":
        return Paths(self.x[:, -periods:], self.discrete[-periods:], self.policy[:, -periods:])


class Evaluator(ABC):
    """With no horizon, `t` is always 0.

    The problem has the model's untraced functions only if the user gave them. Where an answer needs one that is not
    there, a method raises InputError and asks for the model.
    """

    has_value = True
    measured_on = "uniform"
    """Which errors are the headline of a check: "uniform" or "path"."""

    most_checked: int | None = None
    """Where errors are dear to measure, the number of points that a check takes unless it is told."""

    def __init__(self, problem: Problem, attempt: Attempt) -> None:
        self.problem, self.attempt, self.function = problem, attempt, cache(attempt.functions.__getitem__)
        self.output_layout = problem.policy
        self.inputs: Sequence[str] = ()
        """The choices that a user may give beside the states."""

    def inside(self, x: Floats, t: int) -> Floats:
        """Where the model has a pole on a face of its box, the solver keeps just off it, and so do these points."""
        space, (lower, upper) = self.problem.space(t), self.attempt.discretisation.box(t).T[:, :, None]
        x = np.where((space.lower[:, None] <= x) & (x < lower), lower, x)
        return np.where((upper < x) & (x <= space.upper[:, None]), upper, x)

    def value(self, x: Floats, discrete: Integers, t: int) -> Floats:
        return self.function(t).at(x, discrete)[0]

    def nodes(self, discrete: int, t: int) -> Floats:
        """The grid, as (dimensions, n)."""
        return self.function(t).grids.each[discrete].points.T

    @abstractmethod
    def policy(self, x: Floats, discrete: Integers, t: int) -> Floats:
        """(columns of the policy, n), within its bounds."""

    def outputs(self, x: Floats, discrete: Integers, t: int, given: dict[str, Floats]) -> Floats:
        """What a user gets for a policy, in the `output_layout`. `given` has some of the `inputs`."""
        return self.policy(x, discrete, t)

    def alternatives(self, x: Floats, discrete: Integers, t: int) -> list[tuple[Floats, Floats]]:
        """Each policy that may be followed, with its probability at each point. Taste shocks make several."""
        return [(self.policy(x, discrete, t), np.ones(len(discrete)))]

    def drawn_policy(self, x: Floats, discrete: Integers, t: int, rng: np.random.Generator) -> Floats:
        policies, chances = zip(*self.alternatives(x, discrete, t), strict=True)
        if len(policies) == 1:
            return policies[0]
        sums = np.cumsum(chances, axis=0)
        return np.array(policies)[
            (sums <= rng.random(len(discrete)) * sums[-1]).sum(axis=0), :, np.arange(len(discrete))
        ].T

    @abstractmethod
    def errors(self, x: Floats, discrete: Integers, t: int) -> Floats:
        """The size of the residual at each point, in the model's own measure."""

    @abstractmethod
    def law_of_motion(self) -> Move: ...

    @abstractmethod
    def warnings(self, rng: np.random.Generator) -> list[str]:
        """What else a check should tell the user."""


def follow(evaluator: Evaluator, x: Floats, discrete: Integers, times: Sequence[int], rng: Draws) -> Paths:
    """The paths that begin at these points. `times` has the `t` of each period."""
    move, policy = evaluator.law_of_motion(), evaluator.drawn_policy(x, discrete, times[0], rng)
    shape = len(times), len(discrete)
    paths = Paths(np.empty((len(x), *shape)), np.empty(shape, np.int64), np.empty((len(policy), *shape)))
    for period, t in enumerate(times):
        if period:
            x, discrete = move(x, discrete, policy, times[period - 1], rng)
            policy = evaluator.drawn_policy(x, discrete, t, rng)
        paths.x[:, period], paths.discrete[period], paths.policy[:, period] = x, discrete, policy
    return paths


def require_code(names: Iterable[str], functions: Functions) -> None:
    """`names` are untraced methods that an answer needs."""
    if missing := [name for name in names if name not in functions]:
        raise InputError(
            f"This needs the model's own code, because `{missing[0]}` could not be traced and a run directory's "
            "code is never run. Give the model: gs.load(DIR, model=...), or --model FILE.py."
        )
