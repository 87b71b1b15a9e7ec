"""The states of a solved HJB model through one unit of time, by Euler-Maruyama steps."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gridsolve.arrays import Booleans, Floats, Integers
from gridsolve.modelling.states import StateSpace


class Motion(NamedTuple):
    """What the policy makes of some points."""

    drift: Floats
    volatility: Floats
    rates: Floats
    """Of the jumps whose rates vary."""

    going: Booleans
    """False where a path has stopped."""


Law = Callable[[Floats, Integers], Motion]
"""At x in its discrete states."""

_PULL = 0.1
"""The most of a gap that a drift may close in a step. Euler's steps overstate a variance by half of this share."""

_SPREAD = 0.2
"""The largest standard deviation of a step, as a share of the box."""

_MOST_STEPS = 1000


class Diffusion:
    def __init__(self, space: StateSpace, motion: Law, longest_step: float, targets: Integers) -> None:
        """`targets` has the discrete state that each jump whose rate varies leads to, from each one."""
        self._space, self._motion, self._targets = space, motion, targets
        self._steps = max(math.ceil(1 / longest_step - 1e-9), _steps_needed(space, motion))
        self._jumps = _in_discrete_time(space, 1 / self._steps)

    def move(self, x: Floats, discrete: Integers, rng: np.random.Generator) -> tuple[Floats, Integers, Booleans]:
        """A drift stops at a bound, and a shock is mirrored in it. Last comes whether each bound was met on the way."""
        lower, upper = self._space.lower[:, None], self._space.upper[:, None]
        met = np.zeros((2, *x.shape), bool)
        for _ in range(self._steps):
            drift, volatility, rates, going = self._motion(x, discrete)
            x = x + drift / self._steps + volatility * rng.standard_normal(x.shape) / math.sqrt(self._steps)
            met |= [x < lower, x > upper]
            inside = np.clip(x, lower, upper)
            x = np.where(volatility == 0, inside, np.clip(2 * inside - x, lower, upper))
            discrete = self._jumped(discrete, rates, rng) if len(rates) else discrete
            discrete = np.where(going, self._jumps.draw(discrete, rng), discrete)
        return x, discrete, met

    def _jumped(self, discrete: Integers, rates: Floats, rng: np.random.Generator) -> Integers:
        """Each jump has an exponential waiting time. The first one happens, if it comes within the step."""
        targets, each = self._targets[:, discrete], np.arange(len(discrete))
        with np.errstate(divide="ignore"):
            waits = rng.exponential(size=rates.shape) / np.where((targets != discrete) & (rates > 0), rates, 0.0)
        first = waits.argmin(axis=0)
        return np.where(waits[first, each] < 1 / self._steps, targets[first, each], discrete)


def _steps_needed(space: StateSpace, motion: Law) -> int:
    """At a typical point of the box: at a borrowing limit the drift's slope is infinite, and no step would do."""
    rng, widths, count = np.random.default_rng(0), space.upper - space.lower, 64
    x = (space.lower + 0.9 * widths * rng.random((count, space.dimensions))).T
    discrete = rng.integers(space.discrete_count, size=count)
    drift, volatility, jumps, _ = motion(x, discrete)
    slopes = [(motion(x + gap[:, None], discrete)[0] - drift) / gap.sum() for gap in np.diag(0.1 * widths)]
    rates = np.abs(np.linalg.eigvals(np.nan_to_num(np.transpose(slopes)))).max(axis=1)
    rates = np.maximum(rates, jumps.max(axis=0, initial=0.0))
    spreads = np.abs(np.nan_to_num(volatility) / widths[:, None]).max(axis=0)
    return math.ceil(min(max(np.median(rates) / _PULL, (np.median(spreads) / _SPREAD) ** 2), _MOST_STEPS))


def _in_discrete_time(space: StateSpace, dt: float) -> StateSpace:
    from scipy.linalg import expm

    chains = (
        replace(chain, matrix=np.maximum(expm(dt * np.array(chain.matrix)), 0), continuous=False)
        for chain in space.chains
    )
    return replace(space, chains=tuple(chains))
