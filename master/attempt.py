"""One attempt to solve a model on one discretisation, as a checkpoint holds it."""

from dataclasses import dataclass, field

import numpy as np

from gridsolve.approximation.anderson import History
from gridsolve.approximation.basis import GridSettings
from gridsolve.approximation.fitted import Fitted, Grids
from gridsolve.arrays import Arrays, Floats
from gridsolve.formats.bundle import flatten, unflatten
from gridsolve.formats.record import Record
from gridsolve.master.safeguard import Safeguard
from gridsolve.modelling.states import StateSpace
from gridsolve.worker.bellman.howard import Rounds


@dataclass(frozen=True)
class Discretisation:
    """All that makes the problem which is solved differ from the model as written."""

    grid: GridSettings
    boxes: Floats
    """The working domain of each of the model's spaces."""

    tolerance: float
    quadrature: int = 0
    """The points of each open rule, or 0 for the default."""

    starts: int = 1
    tentative: bool = False
    """Whether there is something else to try if this fails."""

    optional: bool = False
    """Whether a solution is already in hand, so that a failure needs no explanation."""

    in_one_task: bool = False
    """See drivers/one_task.py."""

    visited: Floats | None = None
    """Points on paths, one a row, if the domain is the region that these visit. The error is then judged there."""

    def box(self, t: int) -> Floats:
        return self.boxes[min(t, len(self.boxes) - 1)]


@dataclass(frozen=True)
class Periods:
    """A function for each period that is done. Each is one array of bytes, so that many periods cost a step little."""

    arrays: Arrays = field(default_factory=dict)

    def __getitem__(self, t: int) -> Fitted:
        return Fitted.from_arrays(unflatten(self.arrays[str(t)].data).arrays)

    def with_period(self, t: int, function: Fitted) -> "Periods":
        return Periods({**self.arrays, str(t): np.frombuffer(flatten(Record({}, function.to_arrays())), np.uint8)})

    def to_arrays(self) -> Arrays:
        return self.arrays

    @staticmethod
    def from_arrays(arrays: Arrays) -> "Periods":
        return Periods(arrays)


@dataclass
class Iteration:
    """Where the search for a fixed point stands on its present grids."""

    grids: Grids
    iterate: Floats | None
    """Values at the nodes or coefficients, as the operator prefers, or None to start from a guess in the task."""

    since: int = 0
    """The number of iterations before these grids came."""

    rung: int = 0
    """How many more regular grids are to come."""

    refinements: int = 0
    warm: bool = False
    """Whether it began from an earlier run, so that the model's guess is yet to be tried."""

    accelerates: bool = True
    accelerated: bool = False
    """Whether any iterate since the start was not a plain one."""

    safeguard: Safeguard = field(default_factory=Safeguard)
    fallback: Floats | None = None
    """The iterate to go back to if acceleration goes astray. It is None after a plain step."""

    waiting: list[int] = field(default_factory=list)
    """How many nodes were left unsolved, in each iteration on these grids that left any."""

    # For Anderson's method.
    history: History | None = None
    gains: list[float] = field(default_factory=list)
    trust: int = 0

    # For Howard's step.
    policy: Floats | None = None
    before: Floats | None = None
    """The iterate before the last maximisation, for as long as its policy is being evaluated."""

    rounds: Rounds | None = None


@dataclass
class OpenPeriod:
    """The period in hand, going backward. While its grids are refined, `table` has the results on those `before`."""

    t: int
    grids: Grids
    before: Grids | None = None
    table: Floats | None = None


@dataclass
class Attempt:
    """It is solved once it has neither an `iteration` nor a `period`."""

    discretisation: Discretisation
    functions: Periods = field(default_factory=Periods)
    """The value function, the policy or, for an HJB model, both side by side."""

    policies: Periods = field(default_factory=Periods)
    """The fitted policy of a Bellman model that could not be traced, for readers who lack its code."""

    coarser: Fitted | None = None
    """The solution on the grid before this one, where the operator estimates the error by it."""

    iteration: Iteration | None = None
    period: OpenPeriod | None = None
    changes: list[float] = field(default_factory=list)
    node_problems: int = 0
    points: int = 0
    notes: list[str] = field(default_factory=list)
    distance: float | None = None
    """How far the iterate may still be from its limit, as a share of its size."""

    gain: float = 1.0
    """How many times the fixed point magnifies an error that is made anew in each step."""

    work: float = 0.0
    """The cost of its steps. See `Operator.work`."""

    indicator: float = 0.0
    """The largest local error that refinement has left."""

    @property
    def solved(self) -> bool:
        return self.iteration is None and self.period is None

    @property
    def is_one_task(self) -> bool:
        """Whether all that is left to do is one task."""
        return self.discretisation.in_one_task and not self.solved


def declared_boxes(spaces: list[StateSpace]) -> Floats:
    return np.array([space.box for space in spaces])
