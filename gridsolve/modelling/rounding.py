"""Numbers as papers print them: how far rounding may have moved each, judged by the digits that it has."""

from decimal import Decimal

import numpy as np

from gridsolve.arrays import Floats

EXACT = 1e-6
"""A sum that is off by less than this share needs no mention."""

_MOST_ERROR = 0.025
"""A sum that is off by more than this share is a mistake, however few digits its terms have."""


def decimals(number: float) -> int:
    """How many digits follow the point in the shortest way to write `number`."""
    return max(-int(Decimal(repr(float(number))).normalize().as_tuple().exponent), 0)


def explains(terms: Floats, error: float, size: float = 1.0) -> bool:
    """Whether rounding can have put the sum of `terms` off by `error`, where `size` is what it is judged against.

    The terms are taken to be printed to a common number of decimals, or of two or more significant digits.
    """
    if abs(error) <= EXACT * size:
        return True
    printed = terms[terms != 0]
    if not printed.size or not abs(error) <= _MOST_ERROR * size:
        return False
    places = np.array([decimals(term) for term in printed])
    leading = np.floor(np.log10(np.abs(printed)))
    to_decimals = len(terms) * 10.0 ** -places.max()
    to_digits = np.sum(10.0 ** (leading - max((places + leading).max(), 1)))
    return abs(error) <= max(to_decimals, to_digits) / 2 * (1 + EXACT)


def note(what: str, error: float) -> str:
    """What to say of probabilities that were rescaled, if anything."""
    if abs(error) <= EXACT:
        return ""
    return f"{what} miss a sum of 1 by up to {abs(error):.2g}, as if rounded, and were rescaled."


def is_rounded(typed: Floats, exact: Floats) -> bool:
    """Whether each entry of `typed` is that of `exact`, to the digits that it has. 1 counts as 1.0."""
    places = np.array([max(decimals(number), abs(number) < 10) for number in typed], float)
    return bool(np.all(np.abs(typed - exact) <= 10**-places / 2 * (1 + EXACT)))
