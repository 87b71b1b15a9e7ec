"""What error control knows between two steps, as a checkpoint holds it."""

from dataclasses import dataclass
from typing import Literal

from gridsolve.arrays import Floats
from gridsolve.master.accuracy.probes import Wanted
from gridsolve.master.accuracy.verdict import Verdict
from gridsolve.master.attempt import Attempt

Scope = Literal["box", "core", "box from core", "paths"]
"""Where polynomials in many dimensions are solved: on the box or, if that fails, on its middle and from there on the
box again. Last comes the region that paths visit."""


@dataclass
class Review:
    budget: float = 1.0
    spent: float = 0.0
    """The work of the attempts that are over."""

    wanted: Wanted | None = None
    """Set while the checkpoint's attempt is being probed."""

    answer: Attempt | None = None
    """The best solution so far, while another is attempted."""

    policies: Floats | None = None
    overshoot: Floats | None = None
    """Of that solution: its policies at the sample, and how far its next states leave the box."""

    added: Floats | None = None
    """Its errors that a finer grid would not show."""

    verdict: Verdict | None = None
    difference: float | None = None
    """Between its policies and those of the solution before it, if that had the same basis."""

    fall: float = 0.0
    """That difference over the one before it, or 0 if there was none."""

    stalled: bool = False
    """Whether its grid had no more nodes than the one before it. See `Plans.has_stalled`."""

    rounds: int = 0
    candidate: int = 0
    """How many bases have been given up."""

    caution: int = 0
    """How many wider domains have failed."""

    inset: bool = False
    """Whether the domain keeps just inside the faces of the box, since a start on them failed."""

    one_task_starts: int = 0
    """How many starts in one task have been given up."""

    scope: Scope = "box"
    pilot: Attempt | None = None
    visited: Floats | None = None
    """A solution that leads to the next scope, and points on its paths."""

    of_the_box: "Review | None" = None
    """As it was when the solve turned to the region that paths visit, to go back to if that misses the target too."""

    failure: str = ""
    """The message of the first start that failed."""

    exhausted: bool = False
    """Whether the budget ended refinement."""

    deferred: bool = False
    """Whether the run ends once its given grid is solved, and leaves the estimate for later."""

    done: bool = False

    @property
    def over_the_box(self) -> float | None:
        """The estimate that was reached there, if two solutions were compared."""
        own = self.of_the_box
        return own.verdict.estimate if own and own.verdict and own.rounds > 1 else None
