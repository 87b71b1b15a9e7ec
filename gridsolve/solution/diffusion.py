"""The states of a solved HJB model through one unit of time, by Euler-Maruyama steps."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gridsolve.arrays import Booleans, Floats, Integers
from gridsolve.modelling.states import StateSpace

Motion = Callable[[Floats, Integers], tuple[Floats, Floats]]
"""The drift and the volatility under the policy, at x in its discrete states."""

_PULL = 0.1
"""The most of a gap that a drift may close in a step. Euler's steps overstate a variance by half of this share."""

_SPREAD = 0.2
"""The largest standard deviation of a step, as a share of the box."""

_MOST_STEPS = 1000


class Diffusion:
    def __init__(self, space: StateSpace, motion: Motion, longest_step: float) -> None:
        self._space, self._motion = space, motion
        self._steps = max(math.ceil(1 / longest_step - 1e-9), _steps_needed(space, motion))
        self._jumps = _in_discrete_time(space, 1 / self._steps)

    def move(self, x: Floats, discrete: Integers, rng: np.random.Generator) -> tuple[Floats, Integers, Booleans]:
        """A drift stops at a bound, and a shock is mirrored in it. Last comes whether each bound was met on the way."""
        lower, upper = self._space.lower[:, None], self._space.upper[:, None]
        met = np.zeros((2, *x.shape), bool)
        for _ in range(self._steps):
            drift, volatility = self._motion(x, discrete)
            x = x + drift / self._steps + volatility * rng.standard_normal(x.shape) / math.sqrt(self._steps)
            met |= [x < lower, x > upper]
            inside = np.clip(x, lower, upper)
            x = np.where(volatility == 0, inside, np.clip(2 * inside - x, lower, upper))
            discrete = self._jumps.draw(discrete, rng)
        return x, discrete, met


def _steps_needed(space: StateSpace, motion: Motion) -> int:
    """At a typical point of the box: at a borrowing limit the drift's slope is infinite, and no step would do."""
    rng, widths, count = np.random.default_rng(0), space.upper - space.lower, 64
    x = (space.lower + 0.9 * widths * rng.random((count, space.dimensions))).T
    discrete = rng.integers(space.discrete_count, size=count)
    drift, volatility = motion(x, discrete)
    slopes = [(motion(x + gap[:, None], discrete)[0] - drift) / gap.sum() for gap in np.diag(0.1 * widths)]
    rates = np.abs(np.linalg.eigvals(np.nan_to_num(np.transpose(slopes)))).max(axis=1)
    spreads = np.abs(np.nan_to_num(volatility) / widths[:, None]).max(axis=0)
    return math.ceil(min(max(np.median(rates) / _PULL, (np.median(spreads) / _SPREAD) ** 2), _MOST_STEPS))


def _in_discrete_time(space: StateSpace, dt: float) -> StateSpace:
    from scipy.linalg import expm

    chains = (
        replace(chain, matrix=np.maximum(expm(dt * np.array(chain.matrix)), 0), continuous=False)
        for chain in space.chains
    )
    return replace(space, chains=tuple(chains))
