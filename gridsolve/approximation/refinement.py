"""The one rule of refinement: a basis gets more nodes wherever an indicator of its local error reaches the threshold.

Grids only grow, so they settle.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from gridsolve.approximation.basis import Basis, GridSettings
from gridsolve.approximation.fitted import Fitted, Grids
from gridsolve.approximation.sizes import own_sizes
from gridsolve.arrays import Floats

Indicator = Callable[[Basis, Floats], Floats | None]
"""From a basis and coefficients on it, the size of the error by node and direction, or None if it has none."""

_BISECTIONS = 12


class Refinement(NamedTuple):
    grids: Grids | None
    """None if there is no node to add."""

    largest: float
    """The largest indicator."""

    excess: Floats | None = None
    """The indicators over the threshold, for an automatic basis that all states share and that can be thinned."""


def largest_surplus(basis: Basis, coefficients: Floats) -> Floats | None:
    surpluses = basis.surpluses(coefficients)
    return None if surpluses is None else np.abs(surpluses).max(axis=2)


def value_errors(steered: Sequence[int], jumps: bool, basis: Basis, coefficients: Floats) -> Floats | None:
    """Relative errors of a value function, and of its slopes along the states that the policy moves."""
    if (surpluses := basis.surpluses(coefficients)) is None:
        return None
    values = basis.at_nodes(coefficients)
    errors = np.abs(surpluses) / own_sizes(values.reshape(-1, 1)).reshape(values.shape)[:, None]
    return np.maximum(errors, basis.slope_errors(coefficients, steered, jumps)).max(axis=2)


def refine(function: Fitted, indicator: Indicator, settings: GridSettings, together: bool) -> Refinement:
    """With `together`, the discrete states keep one basis, which is refined wherever any of them needs it."""
    grids = function.grids
    if settings.threshold is None:
        return Refinement(None, 0.0)
    own = [grids.across(function.coefficients)] if together else function.each
    finer, largest = [], 0.0
    for basis, coefficients in zip(grids.each, own, strict=False):
        if (sizes := indicator(basis, coefficients)) is None:
            return Refinement(None, 0.0)
        at, largest = partial(_refined, basis, sizes, settings), max(largest, float(sizes.max()))
        finer.append(within_limit(basis, at, settings.threshold, float(sizes.max()), settings.max_points))
    if all(new is old for new, old in zip(finer, grids.each, strict=False)):
        thins = settings.relative and together and basis.has_slopes
        return Refinement(None, largest, sizes / settings.threshold if thins and sizes is not None else None)
    return Refinement(Grids(finer * len(grids.each) if together else finer), largest)


def within_limit(
    basis: Basis, at: Callable[[float], Basis], threshold: float, largest: float, most: int | None
) -> Basis:
    """The refinement `at` the threshold or, where that passes `most` points, at the lowest one that does not."""
    finer = at(threshold)
    if most and len(finer) > max(most, len(basis)):
        finer, low, high = basis, threshold, largest
        for _ in range(_BISECTIONS):
            tried = at(middle := (low * high) ** 0.5)
            finer, low, high = (tried, low, middle) if len(tried) <= most else (finer, middle, high)
    return finer


def _refined(basis: Basis, sizes: Floats, settings: GridSettings, threshold: float) -> Basis:
    return basis.refined(sizes / threshold, settings)
