"""What each way to find a distribution gives."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from gridsolve.arrays import Floats, Integers
from gridsolve.errors import SolveError
from gridsolve.solution.distribution.mesh import Cloud
from gridsolve.solution.motion import Motion, Outcomes
from gridsolve.solution.solved import Solved

_FLAT = 1e-3
"""A mean's error counts against at least this share of its variable's largest size."""


@dataclass(frozen=True)
class Population:
    """One period's points, or those of the long run."""

    columns: Floats
    """A row for each state and policy, and a column for each point."""

    mass: Floats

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


class Conduct(NamedTuple):
    """What is done at some points. With taste shocks, a point has an entry for each choice."""

    point: Integers
    share: Floats
    policy: Floats

    @staticmethod
    def at(solved: Solved, cloud: Cloud, t: int) -> "Conduct":
        policies, shares = zip(*solved.evaluator.alternatives(cloud.x, cloud.discrete, t), strict=True)
        share = np.concatenate(shares)
        taken = np.flatnonzero(share != 0)
        point, policy = taken % len(cloud.mass), np.hstack(policies)[:, taken]
        if not (finite := np.isfinite(policy).all(axis=0)).all():
            wrong = point[finite.argmin()]
            place = solved.space(t).describe(cloud.x[:, wrong], cloud.discrete[wrong])
            raise SolveError(f"The policy is not finite at {place}, so there is no distribution.")
        return Conduct(point, share[taken], policy)

    def outcomes(self, solved: Solved, cloud: Cloud, t: int) -> Outcomes:
        own = Motion(solved.evaluator).outcomes(cloud.x[:, self.point], cloud.discrete[self.point], self.policy, t)
        return own._replace(origin=self.point[own.origin], chance=self.share[own.origin] * own.chance)

    def population(self, solved: Solved, cloud: Cloud, t: int) -> Population:
        held = np.flatnonzero(mass := cloud.mass[self.point] * self.share)
        x, discrete, _ = cloud.where(self.point[held])
        return Population(np.vstack([x, solved.space(t).values(discrete), self.policy[:, held]]), mass[held])
