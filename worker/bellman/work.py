"""What the tasks of value iteration are given, and what they give back.

A task's inputs are the model, the basis of next period's value function, today's basis, and then the coefficients of
the `known` states, in one record or several.
"""

from dataclasses import dataclass

from gridsolve.arrays import Floats, Integers


@dataclass(frozen=True)
class Work:
    t: int
    states: Integers
    known: Integers
    quadrature: int = 0
    span: list[int] | None = None
    """The first and the end of a range of today's nodes, unless there are `points`."""

    points: Floats | None = None
    policy: Floats | None = None
    """To start from or to evaluate, with a row for each point of each state."""

    starts: int = 1
    slopes: bool = False
    keep_policy: bool = False
    hide_free: bool = False
    """Whether to give NaN for a control that makes no difference, as a portfolio where nothing is saved."""

    fit: bool = False
    """Whether the nodes are the whole grid, and the result is to be their values' coefficients."""

    tentative: bool = False
    """Whether a failure is a result, since the master has more to try."""

    periods: float = 0.0
    before: Floats | None = None
    """For Howard's step, how long the policy holds, and the coefficients before the last maximisation.

    A maximisation at all the nodes of a small model takes that step too, if it is given `periods`.
    """


@dataclass(frozen=True)
class Result:
    table: Floats | None = None
    """A row for each point of each state: the value, any slopes, and any policy."""

    coefficients: Floats | None = None
    """A row for each state."""

    held: Floats | None = None
    """The coefficients after Howard's step."""

    dropped: int = 0
    moduli: list[float] | None = None
    """The largest and the sum of how much of a constant added to next period's value comes through."""

    failure: str = ""
