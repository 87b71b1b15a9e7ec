"""The working domain: the declared box, kept off any pole on its faces, and widened where next states leave it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gridsolve.arrays import Floats
from gridsolve.master.attempt import Discretisation
from gridsolve.modelling.states import ROUNDING

_INSET = 1e-6
_CORE = 1 / 3
_WIDE = 8
"""A positive range whose upper bound is so many times its lower one is widened by factors, and not by distances."""

_FAR = 4
"""In widths of the box."""

_FACTOR = 4
_BOLD, _MOST = 0.25, 1.0
"""The least and the most that a bold step moves a face, as shares of the box."""


def poles_of(boxes: Floats, tails: Sequence[bool]) -> list[float | None]:
    """A state that is never negative has a pole at 0 if its range comes near to it, or if it needs a tail.

    The tail of any other state has a pole far below the box, which makes it nearly exponential.
    """
    lower, upper = boxes[:, :, 0].min(axis=0), boxes[:, :, 1].max(axis=0)
    return [
        0.0 if low >= 0 and (tail or high >= _WIDE * low) else float(low - _FAR * (high - low)) if tail else None
        for low, high, tail in zip(lower, upper, tails, strict=True)
    ]


def inset(own: Discretisation) -> Discretisation:
    """Just inside the faces, with each lower one for a pole."""
    boxes = own.boxes + _INSET * np.ptp(own.boxes, axis=2, keepdims=True) * [1, -1]
    return replace(own, boxes=boxes, grid=replace(own.grid, poles=own.boxes[:, :, 0].min(axis=0).tolist()))


def core(own: Discretisation) -> Discretisation:
    """The middle of each range, where a rough guess is likelier to lead to a solution."""
    centres = own.boxes.mean(axis=2, keepdims=True)
    return replace(own, boxes=centres + _CORE * (own.boxes - centres))


def raised(own: Discretisation) -> Discretisation:
    """With a higher top, if the range is like that of wealth, which may always grow."""
    boxes, (lower, upper) = own.boxes.copy(), np.moveaxis(own.boxes, 2, 0)
    boxes[..., 1] = np.where((lower >= 0) & (upper >= _WIDE * lower), _FACTOR * upper, upper)
    return replace(own, boxes=boxes)


def is_widened(boxes: Floats, declared: Floats) -> bool:
    return bool(np.any(boxes[..., 0] < declared[..., 0]) or np.any(boxes[..., 1] > declared[..., 1]))


def widened(own: Discretisation, declared: Floats, overshoot: Floats, bold: bool) -> Discretisation:
    """Beyond each face that next states pass by this `overshoot`. A positive range stays so, unless they do not.

    A bold step is long enough for the change that it makes to tell how wrong the extrapolation was.
    """
    widths = np.ptp(declared, axis=2, keepdims=True)
    lower, upper = own.boxes[..., 0], own.boxes[..., 1]
    steps = np.clip(2 * overshoot, _BOLD, _MOST) if bold else np.minimum(1.2 * overshoot, _MOST)
    steps = steps * widths + bold * np.abs(own.boxes - declared)
    new = own.boxes + np.where(overshoot > 0, steps, 0.0) * [-1, 1]
    reach = declared[..., 0] - overshoot[:, 0] * widths[..., 0]
    reach = np.where(np.abs(reach) < ROUNDING * widths[..., 0], lower, reach)  # All is spent in a last period.
    positive = (lower > 0) & (reach > 0) & (overshoot[:, 0] > 0)
    new[..., 0] = np.where(positive, np.maximum(new[..., 0], np.minimum(lower, reach) / _FACTOR), new[..., 0])
    if bold:
        by_factor = (lower >= 0) & (upper >= _WIDE * lower) & (overshoot[:, 1] > 0)
        new[..., 1] = np.where(
            by_factor, np.maximum(new[..., 1], upper * (_FACTOR if len(overshoot) == 1 else 2)), new[..., 1]
        )
    poles = [
        None if pole is None or pole > low else pole
        for pole, low in zip(own.grid.poles, new[..., 0].min(axis=0), strict=False)
    ]
    return replace(own, boxes=new, grid=replace(own.grid, poles=poles))


def narrowed(box: Floats, overshoot: Floats) -> Floats:
    """So that next states leave half as far again, which about doubles the error of a tangent."""
    return box + np.minimum(overshoot / 2, 0.1) * np.ptp(box, axis=1, keepdims=True) * [1, -1]
