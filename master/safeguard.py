"""The watchdog on an accelerated iteration, which can cycle or lead to a fixed point that plain steps would leave."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple


class Limits(NamedTuple):
    patience: int
    """How many steps in a row may fail to reach a new least residual, unless the residual is falling again."""

    rise: float = math.inf
    """How many times the least it may be."""


@dataclass(frozen=True)
class Safeguard:
    least: float | None = None
    latest: float | None = None
    idle: int = 0
    """The steps since the least residual."""

    tripped: bool = False
    setbacks: int = 0
    pause: int = 0
    """Plain steps before the next accelerated one."""

    def after(self, size: float, modulus: float, limits: Limits, accelerated: bool) -> "Safeguard":
        """Given the residual's size at an iterate. It makes progress if it falls as a contraction's would."""
        if not accelerated or self.least is None or self.latest is None or size <= modulus * self.least:
            return replace(self, least=size, latest=size, idle=0)
        stalled = self.idle >= limits.patience and not size <= modulus * self.latest
        return replace(self, latest=size, idle=self.idle + 1, tripped=stalled or size > limits.rise * self.least)

    def after_setback(self) -> "Safeguard":
        """Each time, twice as many plain steps follow."""
        return Safeguard(setbacks=self.setbacks + 1, pause=2 ** (self.setbacks + 1))
