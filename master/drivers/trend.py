"""What the changes from one iteration to the next say of a run's prospects."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

_LEVEL = 0.9999


@dataclass(frozen=True)
class Trend:
    changes: Sequence[float]
    """Those on the present grid."""

    @property
    def rate(self) -> float:
        """The latest ratio of one change to the one before. They may swing, so two spans' largest are used."""
        span = min(len(self.changes) // 2, 10)
        before = max(self.changes[-2 * span : -span], default=0.0)
        return (max(self.changes[-span:]) / before) ** (1 / span) if before else 1.0

    @property
    def falling(self) -> bool:
        return self.rate < _LEVEL

    @property
    def stalled(self) -> bool:
        """Whether the least change has lately fallen by less than a thousandth an iteration."""
        span = min(len(self.changes) // 2, 50)
        return span >= 10 and min(self.changes[-span:]) > 0.999**span * min(self.changes[:-span])

    def iterations_left(self, distance: float | None, tolerance: float) -> float | None:
        if not distance or not 0 < self.rate < _LEVEL:
            return None
        return max(math.log(tolerance / distance) / math.log(self.rate), 1.0)

    def __str__(self) -> str:
        if len(self.changes) < 2:
            return f"last change {self.changes[0]:.2g}" if self.changes else ""
        fall = f"falling {min(100 * (1 - self.rate), 99):.2g}% an iteration" if self.falling else "not falling"
        return f"last change {self.changes[-1]:.2g}, {fall}"
