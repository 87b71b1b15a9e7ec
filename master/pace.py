"""How long tasks take and how large their results are, as measured on the latest jobs."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:  # `status` needs no NumPy.
    from gridsolve.arrays import Floats

MEMORY = 0.75
"""The weight that the past keeps at each job."""


@dataclass
class Pace:
    cost: float = 0.0
    time: float = 0.0
    cold_rate: float = 0.0
    """Seconds per unit of cost with compilation included: an upper bound, until there is a true measure."""

    trial_rate: float = 0.0
    """The same for the few nodes that were tried before the run. Too rough to size jobs by."""

    result_bytes: float = 0.0
    """Per task."""

    def measure(self, costs: "Floats", seconds: "Floats", cold: bool, size: int) -> None:
        self.result_bytes = max(size / len(costs), MEMORY * self.result_bytes)
        if cold:
            self.cold_rate = float(seconds[0] / costs[0])
            costs, seconds = costs[1:], seconds[1:]
        if len(costs):
            self.cost = MEMORY * self.cost + float(costs.sum())
            self.time = MEMORY * self.time + float(seconds.sum())

    @property
    def rate(self) -> float | None:
        """Seconds per unit of cost."""
        return self.time / self.cost if self.time else self.cold_rate or None

    def seconds(self, cost: float) -> float | None:
        return None if self.rate is None else self.rate * cost

    def warm_seconds(self, cost: float) -> float | None:
        """The same, but only from a measure that has no compilation in it."""
        return self.seconds(cost) if self.time else None

    def at_most(self, cost: float) -> float | None:
        """The seconds that this cost should take, from the trial if nothing else is known."""
        return self.seconds(cost) or self.trial_rate * cost or None
