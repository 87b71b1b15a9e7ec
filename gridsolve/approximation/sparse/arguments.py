"""What callers pass to a grid or an interpolant, converted once and checked."""

from collections.abc import Sequence
from contextlib import suppress
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from gridsolve.approximation.sparse.indices import MAX_DIMENSIONS
from gridsolve.arrays import Booleans, Floats, Integers
from gridsolve.errors import InputError

Array = TypeVar("Array", bound=np.ndarray)


def numbers(given: ArrayLike, name: str) -> Floats:
    try:
        return np.asarray(given, np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"`{name}` must be numbers ({error}).") from None


def bounds(box: ArrayLike) -> Floats:
    given = numbers(box, "box")
    pairs = np.array(given, ndmin=2)
    if pairs.shape[1:] != (2,) or not 0 < len(pairs) <= MAX_DIMENSIONS:
        raise InputError(f"`box` needs a (lower, upper) pair for each dimension, but its shape is {given.shape}.")
    for row, (lower, upper) in enumerate(pairs.tolist()):
        if not 0 < upper - lower < np.inf:
            raise InputError(f"Row {row} of `box` is ({lower}, {upper}). Give finite bounds, the lower one first.")
    return frozen(pairs)


def point_rows(points: ArrayLike, dimensions: int) -> tuple[Floats, tuple[int, ...]]:
    """One row a point, and the shape of the batch. The last axis is the coordinates, but one dimension needs none."""
    x = numbers(points, "points")
    if dimensions == 1 and (x.ndim < 2 or x.shape[-1] != 1):
        x = x[..., None]
    if x.shape[-1:] != (dimensions,):
        hint = " Transpose them." if x.ndim == 2 and len(x) == dimensions else ""
        raise InputError(f"Points need {dimensions} coordinates in each row, but their shape is {x.shape}.{hint}")
    return x.reshape(-1, dimensions), x.shape[:-1]


def by_point(given: ArrayLike, count: int, name: str) -> Floats:
    """A number or a row for each point, in an array that the caller cannot change afterwards."""
    array = numbers(given, name)
    if array.ndim not in (1, 2) or len(array) != count or not array.size:
        raise InputError(
            f"`{name}` needs a number or a row for each of {count:,} points, but its shape is {array.shape}."
        )
    return array.copy() if array.flags.writeable else array


def mask(given: ArrayLike, count: int, name: str) -> Booleans:
    array = np.asarray(given)
    if array.dtype != bool or array.shape != (count,):
        raise InputError(
            f"`{name}` needs true or false for each of {count:,} points, not {array.dtype} of shape {array.shape}."
        )
    return array


def some_dimensions(given: Sequence[int] | slice, dimensions: int) -> Integers:
    with suppress(IndexError, TypeError):
        chosen = np.arange(dimensions)[given if isinstance(given, slice) else list(given)]
        if len(set(chosen.tolist())) == len(chosen):
            return chosen
    raise InputError(f"`dimensions` must be a slice, or different whole numbers below {dimensions}, not {given}.")


def require_result(result: Floats, shape: tuple[int, ...]) -> None:
    """An array to fill has this shape, except that it may have fewer outputs, which are the second axis."""
    same = result.ndim > 1 and (result.shape[0], *result.shape[2:]) == (shape[0], *shape[2:])
    if not (same and result.shape[1] <= shape[1] and result.dtype.kind == "f"):
        raise InputError(
            f"A result needs floats of shape {shape}, or fewer outputs, not {result.dtype} {result.shape}."
        )


def frozen(array: Array) -> Array:
    array.flags.writeable = False
    return array
