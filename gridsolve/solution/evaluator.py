"""What a solution asks of each kind of model. Points are columns: `x` is (dimensions, n), and `discrete` is (n,)."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from pkgutil import resolve_name
from typing import Literal, NamedTuple, Protocol

import numpy as np

from gridsolve.arrays import Floats, Integers
from gridsolve.errors import InputError
from gridsolve.formats.record import Record
from gridsolve.symbolic.graph import Functions

Move = Callable[[Floats, Integers, Floats, int, np.random.Generator], tuple[Floats, Integers]]
"""From x, discrete, the policy there and t, to a random draw of next period's x and discrete."""


class Paths(NamedTuple):
    """A simulation. The last two axes are the period and the path."""

    x: Floats
    discrete: Integers
    policy: Floats

    def last(self, periods: int) -> "Paths":
        return Paths(self.x[:, -periods:], self.discrete[-periods:], self.policy[:, -periods:])


class Evaluator(Protocol):
    """Made from the traced model, the solved state, and the model's untraced functions if the user gave them.

    The model's meta has "spaces" (one StateSpace, or one for each period) and "policy" (a Layout), and its
    settings may have a "horizon". With none, `t` is always 0. The state's meta has "changes": one per iteration.
    Where an answer needs a function that is not there, a method raises InputError and asks for the model.
    """

    has_value: bool

    measured_on: Literal["uniform", "path"]
    """Which errors are the headline of a check."""

    def value(self, x: Floats, discrete: Integers, t: int) -> Floats: ...

    def policy(self, x: Floats, discrete: Integers, t: int) -> Floats:
        """(columns of the policy, n), within its bounds."""

    def errors(self, x: Floats, discrete: Integers, t: int) -> Floats:
        """The size of the error at each point, in the model's own measure."""

    def law_of_motion(self) -> Move: ...

    def nodes(self, discrete: int, t: int) -> Floats:
        """The grid, as (dimensions, n)."""

    def warnings(self, rng: np.random.Generator) -> list[str]:
        """What else a check should tell the user."""


def follow(
    evaluator: Evaluator, x: Floats, discrete: Integers, times: Sequence[int], rng: np.random.Generator
) -> Paths:
    """The paths that begin at these points. `times` has the `t` of each period."""
    move, policy = evaluator.law_of_motion(), evaluator.policy(x, discrete, times[0])
    shape = len(times), len(discrete)
    paths = Paths(np.empty((len(x), *shape)), np.empty(shape, np.int64), np.empty((len(policy), *shape)))
    for period, t in enumerate(times):
        if period:
            x, discrete = move(x, discrete, policy, times[period - 1], rng)
            policy = evaluator.policy(x, discrete, t)
        paths.x[:, period], paths.discrete[period], paths.policy[:, period] = x, discrete, policy
    return paths


def require_code(names: Iterable[str], functions: Functions) -> None:
    """`names` are untraced methods that an answer needs."""
    if missing := [name for name in names if name not in functions]:
        raise InputError(
            f"This needs the model's own code, because `{missing[0]}` could not be traced and a run directory's "
            "code is never run. Give the model: gs.load(DIR, model=...), or --model FILE.py."
        )


def by_discrete_state(discrete: Integers) -> Iterator[tuple[int, Integers]]:
    """Each discrete state that occurs, with the points that have it."""
    order = np.argsort(discrete, kind="stable")
    for points in np.split(order, np.flatnonzero(np.diff(discrete[order])) + 1) if len(order) else ():
        yield int(discrete[points[0]]), points


_EVALUATORS = {
    "hjb": "gridsolve.solution.hjb:HJBEvaluator",
    "equilibrium": "gridsolve.solution.equilibrium:EquilibriumEvaluator",
    "bellman": "gridsolve.solution.bellman:BellmanEvaluator",
}


def evaluator_for(model: Record, state: Record, functions: Functions) -> Evaluator:
    return resolve_name(_EVALUATORS[model.meta["kind"]])(model, state, functions)
