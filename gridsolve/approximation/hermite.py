"""Cubic Hermite pieces along one axis: slopes that do not overshoot, a tail beyond the ends, and local errors.

Arrays have a row for each knot, and any further axes.
"""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from gridsolve.arrays import Floats
from gridsolve.symbolic.expression import Value
from gridsolve.symbolic.traced import where

Scalar = TypeVar("Scalar", Value, Floats)

TAIL = np.append([1.02, 1.05, 1.1, 1.18], np.geomspace(1.3, 20, 17))
"""The tail's knots are this many times as far from the pole as the last knot, or as near to it as the first."""

_NOISE = 2e-11
"""Of the values, as a share of their size: what a node's solver leaves."""

_SPAN = 0.4
"""In the logarithm of the distance from the pole."""

_STEEPEST = 30.0
"""The largest elasticity of a tail's slope."""


def weights(x: Scalar, left: Scalar, right: Scalar, order: int) -> list[list[Scalar]]:
    """The factors of a piece's left value and slope and its right value and slope, and then their derivatives.

    Beyond its ends, the piece goes on along its tangent.
    """
    width = right - left
    inverse, edge = 1 / width, where(x < left, left, where(right < x, right, x))
    t, beyond = (edge - left) * inverse, x - edge
    s = 1 - t
    rise, climb = t * t * (3 - 2 * t), 6 * t * s * inverse
    slopes = [-climb, s * (1 - 3 * t), climb, t * (1 - 3 * s)]
    values = [s * s * (3 - 2 * s), width * t * s * s + slopes[1] * beyond, rise, slopes[3] * beyond - width * t * t * s]
    if order < 2:
        return [values, slopes]
    inside = where(beyond == 0, inverse, 0.0)
    bend = 6 * (s - t) * inverse * inside
    return [values, slopes, [-bend, (6 * t - 4) * inside, bend, (6 * t - 2) * inside]]


def _widths(knots: Floats, like: Floats) -> Floats:
    return np.diff(knots).reshape(-1, *[1] * (like.ndim - 1))


def secants(knots: Floats, values: Floats) -> Floats:
    return (values[1:] - values[:-1]) / _widths(knots, values)


def parabola_slopes(knots: Floats, values: Floats) -> Floats:
    """At each knot, the slope of the parabola through it and its two nearest neighbours in order."""
    h, secant = _widths(knots, values), secants(knots, values)
    bend = (secant[1:] - secant[:-1]) / (h[1:] + h[:-1])
    return np.concatenate(
        [secant[:1] - bend[:1] * h[:1], secant[:-1] + bend * h[:-1], secant[-1:] + bend[-1:] * h[-1:]]
    )


def limited(knots: Floats, values: Floats, slopes: Floats) -> Floats:
    """The slopes, cut to three times the secants beside them, which keeps monotone data monotone (Hyman, 1983).

    A piece whose slopes differ in sign holds an extremum, and may be steeper by so much that a parabola is exact.
    """
    secant, sizes = np.abs(secants(knots, values)), np.abs(slopes)
    turning = slopes[:-1] * np.sign(slopes[1:]) < 0
    rounding = 1e-15 * np.abs(values[1:]) / _widths(knots, values)
    most = np.full_like(slopes, np.inf)
    most[:-1] = 3 * (secant + rounding) + 2 * turning * sizes[1:]
    most[1:] = np.minimum(most[1:], 3 * (secant + rounding) + 2 * turning * sizes[:-1])
    return np.clip(slopes, -most, most)


def tail(distances: Floats, values: Floats, slopes: Floats, ratios: Floats) -> tuple[Floats, Floats]:
    """Values and slopes at `ratios` times the first of the knots' `distances` from the pole, which run inward."""
    rows, steps = tail_spans(distances)
    logs = np.log(ratios).reshape(-1, *[1] * (values.ndim - 1))
    with np.errstate(all="ignore"):
        return power_law(values[0], list(slopes[rows]), distances[0], list(steps), logs)


def tail_spans(distances: Floats) -> tuple[list[int], Floats]:
    """The three knots that a tail's elasticity is measured on, and the two steps between them in logarithms.

    Short spans would let the tail feed on its own effect.
    """
    with np.errstate(all="ignore"):
        inward = np.abs(np.log(distances / distances[0]))
        last = len(inward) - 1 - (distances[-1] == 0 and len(inward) > 3)
        far = min(max(int(inward.searchsorted(2 * _SPAN)), 2), last)
        rows = [0, min(max(int(inward.searchsorted(inward[far] / 2)), 1), far - 1), far]
        return rows, -np.diff(np.log(distances[rows]))


def power_law(
    value: Scalar, slopes: Sequence[Scalar], distance: Scalar, steps: Sequence[Scalar], logs: Scalar
) -> tuple[Scalar, Scalar]:
    """The value and the slope at exp(`logs`) times the end's `distance` from the pole, from the `tail_spans`.

    The slope keeps its elasticity, as that of CRRA utility does. A tangent would cross 0, and reward leaving the box.
    Of the two spans' elasticities the smaller counts, so that a kink in one cannot mislead.
    """
    near, far = (np.log(slopes[k + 1] / slopes[k]) / steps[k] for k in range(2))
    elasticity = where((near > 0) & (far > 0), np.minimum(np.minimum(near, far), _STEEPEST), 0.0)
    power = where(elasticity == 1, 1e-12, 1 - elasticity)
    return value + slopes[0] * distance * np.expm1(power * logs) / power, slopes[0] * np.exp(-elasticity * logs)


def slope_errors(knots: Floats, values: Floats, slopes: Floats) -> Floats:
    """For each piece, the largest error of its slope, from how its higher derivatives jump to its neighbours'.

    On a smooth function that is h³ |f''''| / 125. A jump in the second derivative shows a kink, or inexact slopes.
    """
    h, secant = _widths(knots, values), secants(knots, values)
    third = 6 * (slopes[:-1] + slopes[1:] - 2 * secant) / h**2
    second = (slopes[1:] - slopes[:-1]) / h
    fourth = np.abs(np.diff(third, axis=0)) * 2 / (h[1:] + h[:-1])
    jump = np.abs((second - third * h / 2)[1:] - (second + third * h / 2)[:-1])
    errors = np.zeros_like(secant)
    errors[:-1] = fourth * h[:-1] ** 3 / 125 + jump * h[:-1] / 10
    errors[1:] = np.maximum(errors[1:], fourth * h[1:] ** 3 / 125 + jump * h[1:] / 10)
    narrowest = np.minimum(h, np.minimum(np.concatenate([h[:1], h[:-1]]), np.concatenate([h[1:], h[-1:]])))
    return np.maximum(errors - _NOISE * np.abs(values[1:]) * h**2 / narrowest**3, 0.0)  # less the values' own noise
