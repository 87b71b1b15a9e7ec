"""What each way to find a distribution gives."""

from dataclasses import dataclass, field

import numpy as np

from gridsolve.arrays import Floats
from gridsolve.solution.distribution.mesh import Cloud
from gridsolve.solution.solved import Points, Solved

_FLAT = 1e-3
"""A mean's error counts against at least this share of its variable's largest size."""


@dataclass(frozen=True)
class Population:
    """One period's points, or those of the long run."""

    columns: Floats
    """A row for each state and policy, and a column for each point."""

    mass: Floats

    @staticmethod
    def of(solved: Solved, cloud: Cloud, policy: Floats, t: int) -> "Population":
        return Population(np.vstack([cloud.x, solved.space(t).values(cloud.discrete), policy]), cloud.mass)

    @property
    def means(self) -> Floats:
        return self.columns @ self.mass

    @property
    def sizes(self) -> Floats:
        """What an error in each mean counts against: about the larger of the mean and the standard deviation."""
        return np.maximum(np.sqrt(self.columns**2 @ self.mass), _FLAT * np.abs(self.columns).max(axis=1)) + 1e-300


@dataclass(frozen=True)
class Found:
    populations: list[Population]
    errors: Floats
    """Of the means, with a row for each population."""

    doubts: list[str] = field(default_factory=list)
    """Reasons why it may be inaccurate."""

    classes: int = 1
    """The number of stationary distributions."""


def policy_at(solved: Solved, cloud: Cloud, t: int) -> Floats:
    return solved.policy(Points(cloud.x, cloud.discrete, np.full(len(cloud.mass), t)))
