"""The random numbers of a simulation, with any shocks that the user gives in their place."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from gridsolve.arrays import Floats, Integers
from gridsolve.errors import InputError, did_you_mean
from gridsolve.problems.problem import Problem


class Draws(np.random.Generator):
    """Everything is drawn even where it is given, so that the other shocks are what they would have been."""

    def __init__(self, problem: Problem, seed: int | list[int]) -> None:
        super().__init__(np.random.PCG64(seed))
        self._problem = problem
        self.given: dict[str, Floats] = {}
        """For some columns of the shocks and Markov states, their values by period and path."""
        self.impulse: dict[str, float] = {}
        """What is added to the shocks of period 0."""
        self.drawn: list[Floats] = []
        """The shocks of each period so far."""

    def states(self, t: int, discrete: Integers, decided: Floats | None = None) -> Integers:
        """Next period's discrete states. They are asked for before the shocks."""
        following, space = self._problem.space(t).draw(discrete, self, decided), self._problem.space(t + 1)
        if not self.given.keys() & space.markov.columns:
            return following
        return space.find(self._with_given(space.values(following), space.markov.columns, len(self.drawn) + 1))

    def shocks(self, count: int) -> Floats:
        columns = self._problem.shocks.layout.columns
        shocks = self._with_given(self._problem.shocks.draw(count, self), columns, len(self.drawn))
        if self.impulse and not self.drawn:
            shocks = shocks + np.array([[self.impulse.get(name, 0.0)] for name in columns])
        self.drawn.append(shocks)
        return shocks

    def _with_given(self, block: Floats, columns: Sequence[str], period: int) -> Floats:
        for name in self.given.keys() & columns:
            block[columns.index(name)] = self.given[name][period]
        return block


def given_shocks(problem: Problem, shocks: Mapping[str, ArrayLike], paths: int) -> dict[str, Floats]:
    """By column, as (periods, paths). The user gives a series for all paths, or a row for each."""
    if problem.kind == "hjb":
        raise InputError("An HJB model takes many small steps in a period, so its shocks cannot be given or reported.")
    if not isinstance(shocks, Mapping):
        raise InputError('`shocks` gives a series for some shocks or Markov states by name, as in {"e": [0.1, 0, 0]}.')
    known, found = [*problem.shocks.layout.columns, *problem.spaces[0].markov.columns], {}
    for name, series in shocks.items():
        if name not in known:
            raise InputError(f"The model has no shock or Markov state `{name}`. {did_you_mean(name, known)}")
        try:
            rows = np.atleast_2d(np.asarray(series, float))
        except (TypeError, ValueError):
            raise InputError(f"The shock `{name}` must be a series of numbers, not {series!r:.60}.") from None
        if rows.ndim > 2 or len(rows) not in (1, paths) or not rows.size or not np.isfinite(rows).all():
            raise InputError(
                f"The shock `{name}` must have a finite number for each period: one series, or a row for each of the "
                f"{paths} paths. Its shape is {np.shape(series)}."
            )
        found[name] = np.broadcast_to(rows, (paths, rows.shape[1])).T
    return found
