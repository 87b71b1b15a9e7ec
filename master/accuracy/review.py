"""What error control knows between two steps, as a checkpoint holds it."""

from dataclasses import dataclass

from gridsolve.arrays import Floats
from gridsolve.master.accuracy.probes import Wanted
from gridsolve.master.accuracy.verdict import Verdict
from gridsolve.master.attempt import Attempt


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

    rounds: int = 0
    candidate: int = 0
    """How many bases have been given up."""

    caution: int = 0
    """How many wider domains have failed."""

    inset: bool = False
    one_task_starts: int = 0
    """How many starts in one task have been given up."""

    failure: str = ""
    """The first."""

    exhausted: bool = False
    """Whether the budget ended refinement."""

    deferred: bool = False
    """Whether the run ends once its given grid is solved, and leaves the estimate for later."""

    done: bool = False
