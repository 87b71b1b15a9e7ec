"""Other points to start from. `ranges` hold the controls' "lower", "upper" and "guess" at each node."""

from collections.abc import Callable

import numpy as np

from gridsolve.arrays import Floats
from gridsolve.worker.kernels.kernel import Blocks


def scattered(ranges: Blocks, number: int) -> Floats:
    """Start number 1, 2, ... of a sequence that fills the bounds evenly, or strays from the guess without them."""
    lower, upper, guess = ranges["lower"], ranges["upper"], ranges["guess"]
    root = 2.0
    for _ in range(30):  # the generalised golden ratio, whose powers make a sequence of low discrepancy
        root = (1 + root) ** (1 / (len(guess) + 1))
    share = ((0.5 + number * root ** -np.arange(1.0, len(guess) + 1)) % 1)[:, None]
    stray = np.exp(4 * share - 2)
    below, above = np.isfinite(lower), np.isfinite(upper)
    with np.errstate(invalid="ignore"):
        return np.select(
            [below & above, below, above],
            [
                lower + share * (upper - lower),
                lower + stray * np.maximum(guess - lower, 0.01),
                upper - stray * np.maximum(upper - guess, 0.01),
            ],
            guess + (4 * share - 2) * (1 + np.abs(guess)),
        )


def around(ranges: Blocks, u: Floats) -> list[Floats]:
    """Starts on both sides of a maximum, at two distances."""
    sizes = np.minimum(
        np.maximum(np.abs(u), 0.1 * (ranges["upper"] - ranges["lower"]).clip(0, 1)), ranges["upper"] - ranges["lower"]
    )
    return [np.clip(u + share * sizes, ranges["lower"], ranges["upper"]) for share in (-0.15, -0.05, 0.05, 0.15)]


def best_defined(ranges: Blocks, objective: Callable[[Floats], Floats]) -> Floats:
    """The best of many candidates, for where the guess is of no use: log(cash - savings) may be defined only in a
    sliver of the bounds, so some candidates close in on them."""
    guess = ranges["guess"]
    ends = [np.where(np.isfinite(end), end, 0 * guess) for end in (ranges["lower"], ranges["upper"])]
    candidates = [end + (guess - end) * 0.25**k for end in ends for k in range(1, 10)]
    best, most = guess, np.full(guess.shape[1], -np.inf)
    for candidate in (*candidates, *(scattered(ranges, number) for number in range(1, 17))):
        candidate = np.clip(candidate, ranges["lower"], ranges["upper"])
        value = objective(candidate)
        better = np.isfinite(value) & (value > most)
        best, most = np.where(better, candidate, best), np.where(better, value, most)
    return best
