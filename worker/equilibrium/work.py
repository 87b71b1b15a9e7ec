"""What a task of time iteration is given, and what it gives back. Arrays have a row for each node.

Its inputs are the model, and then next period's policy in the `known` states, in one record or in one for each.
"""

from dataclasses import dataclass

from gridsolve.arrays import Floats, Integers


@dataclass(frozen=True)
class Work:
    t: int
    x: Floats
    states: Integers
    start: Floats
    scale: Floats
    """Of each control. Newton's last step is at most `tolerance` times this."""

    tolerance: float
    known: Integers
    fused: bool
    quadrature: int = 0
    tentative: bool = False
    """Whether a failure is a result, since the master has more to try."""

    patient: bool = False
    """Whether a hard node may be left for a later iteration."""

    optional: bool = False
    """Whether the run has a solution already, so that no failure can end it."""


@dataclass(frozen=True)
class Result:
    policy: Floats | None = None
    failure: str = ""
    waiting: int = 0
    """How many nodes were left unsolved. Each has a near solution, or else NaN."""
