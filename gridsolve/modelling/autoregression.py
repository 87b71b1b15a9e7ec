"""Markov chains that stand in for the AR(1) process z' = (1 - rho) mean + rho z + sigma e, with e standard normal."""

import math

import numpy as np

from gridsolve.arrays import Floats
from gridsolve.errors import InputError, whole_number


def rouwenhorst(n: int, rho: float, sigma: float, *, mean: float = 0.0) -> tuple[Floats, Floats]:
    """Approximate an AR(1) process by Rouwenhorst's (1995) Markov chain.

    The chain has the process's mean, variance and autocorrelation exactly, however close `rho` is to 1.

    Args:
        n: The number of values.
        rho: The autocorrelation of the process.
        sigma: The standard deviation of its innovation.
        mean: Its unconditional mean.

    Returns:
        The `n` values in rising order, and the transition matrix, whose row i has the probabilities after value i.
    """
    n, deviation = _checked(n, rho, sigma, mean)
    stays = (1 + rho) / 2
    # The state counts how many of n - 1 switches are on, each of which stays as it is with that probability.
    on_after = [np.ones(1)]
    for _ in range(n - 1):
        on_after.append(np.convolve(on_after[-1], [1 - stays, stays]))
    transition = np.array([np.convolve(on_after[on], on_after[n - 1 - on][::-1]) for on in range(n)])
    return mean + math.sqrt(n - 1) * deviation * np.linspace(-1, 1, n), transition


def tauchen(n: int, rho: float, sigma: float, *, mean: float = 0.0, width: float = 3.0) -> tuple[Floats, Floats]:
    """Approximate an AR(1) process by Tauchen's (1986) Markov chain.

    The values are evenly spaced. Each gets the probability that the process lands nearer to it than to any other.

    Args:
        n: The number of values.
        rho: The autocorrelation of the process.
        sigma: The standard deviation of its innovation.
        mean: Its unconditional mean.
        width: How many unconditional standard deviations the values reach on each side of the mean.

    Returns:
        The `n` values in rising order, and the transition matrix, whose row i has the probabilities after value i.
    """
    n, deviation = _checked(n, rho, sigma, mean)
    if not 0 < width < math.inf:
        raise InputError(f"`width` counts standard deviations on each side of the mean, so it cannot be {width}.")
    values = width * deviation * np.linspace(-1, 1, n)
    edges = np.array([-np.inf, *(values[1:] + values[:-1]) / 2, np.inf])
    below = np.vectorize(math.erfc)((rho * values[:, None] - edges) / (sigma * math.sqrt(2))) / 2
    return mean + values, np.diff(below)


def _checked(n: int, rho: float, sigma: float, mean: float) -> tuple[int, float]:
    """The number of values, and the unconditional standard deviation."""
    if not -1 < rho < 1:
        raise InputError(f"`rho` must lie between -1 and 1, or the process has no stationary distribution: not {rho}.")
    if not 0 < sigma < math.inf:
        raise InputError(f"`sigma`, the standard deviation of the innovation, must be above 0, not {sigma}.")
    if not math.isfinite(mean):
        raise InputError(f"`mean` must be finite, not {mean}.")
    return whole_number("n", n, 2), sigma / math.sqrt(1 - rho**2)
