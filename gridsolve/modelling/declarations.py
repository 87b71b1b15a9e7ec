"""Checks on the numbers with which a model declares its states and shocks."""

import math
from collections.abc import Mapping, Sequence
from contextvars import ContextVar
from typing import ClassVar, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from gridsolve.arrays import Floats
from gridsolve.errors import InputError, whole_number
from gridsolve.modelling.layout import Layout

Pair = Sequence[ArrayLike] | Floats
"""Two numbers or two vectors, such as (lower, upper)."""


noted: ContextVar[list[str]] = ContextVar("noted")
"""While a model is traced, where the notes of its declarations go."""


class Declaration:
    """States or shocks, whose variables are named by keywords."""

    _example: ClassVar[str]
    _layout: Layout
    _note = ""
    """What the user should know of how the declaration was read."""

    def __new__(cls, *unnamed: object, **named: object) -> Self:
        if unnamed:
            raise InputError(f"gs.{cls.__name__} takes each argument by name, as in {cls._example}.")
        if isinstance(named.get("size"), tuple | list | np.ndarray):
            raise InputError("`size` is the length of a vector. Give the variable another name.")
        return super().__new__(cls)

    def __repr__(self) -> str:
        return f"gs.{type(self).__name__}({', '.join(f'{name}=...' for name in self._layout.names)})"


First = TypeVar("First")
Second = TypeVar("Second")


def numbers(values: object, what: str) -> Floats:
    try:
        array = np.array(values, float)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be numbers, in rows of equal length, not {values!r:.80}.") from None
    if not np.all(np.isfinite(array)):
        raise InputError(f"{what} must be finite, not {values!r:.80}.")
    return array


def _shape(size: int | None) -> tuple[int, ...]:
    return () if size is None else (whole_number("size", size),)


def copies(size: int | None) -> int:
    return math.prod(_shape(size))


def pairs(variables: Mapping[str, object], size: int | None, form: str, example: str) -> tuple[Layout, Floats, Floats]:
    """Variables that are each given as a pair of numbers or vectors, such as (lower, upper)."""
    shapes, firsts, seconds = {}, [np.empty(0)], [np.empty(0)]
    for name, pair in variables.items():
        listed = isinstance(pair, list) and any(np.ndim(entry) for entry in pair)
        if listed or not isinstance(pair, tuple | list | np.ndarray) or len(pair) != 2:
            raise InputError(
                f"`{name}` names a variable, so give it one pair {form}, as in {example}. "
                "For a vector, add size=, or pair two arrays."
            )
        first, second = (numbers(entry, f"The {form} of `{name}`") for entry in pair)
        try:
            shapes[name] = np.broadcast_shapes(first.shape, second.shape, _shape(size))
        except ValueError:
            raise InputError(f"The lengths in {form} of `{name}` do not agree, with each other or with size.") from None
        firsts.append(np.broadcast_to(first, shapes[name]).ravel())
        seconds.append(np.broadcast_to(second, shapes[name]).ravel())
    return Layout.of(shapes), np.concatenate(firsts), np.concatenate(seconds)


def outcomes(variables: Mapping[str, object], size: int | None, example: str) -> tuple[Layout, Floats]:
    """Variables that take their listed values together: the layout, and one row of values per outcome."""
    arrays = {name: numbers(values, f"The values of `{name}`") for name, values in variables.items()}
    lengths = {len(array) if array.ndim else 0 for array in arrays.values()}
    if len(lengths) != 1 or 0 in lengths:
        raise InputError(f"Give each variable a list of values, all of one length, as in {example}.")
    if size is not None and (len(arrays) > 1 or any(array.ndim > 1 for array in arrays.values())):
        raise InputError("With size=, give one variable with a flat list of values.")
    shapes = {name: _shape(size) or array.shape[1:] for name, array in arrays.items()}
    return Layout.of(shapes), np.column_stack(list(arrays.values()))


def parts(declared: object, kinds: tuple[type[First], type[Second]], source: str) -> list[First | Second]:
    """What the model's method `source` returned: nothing, one declaration, or several."""
    found: list = [] if declared is None else list(declared) if isinstance(declared, tuple | list) else [declared]
    for part in found:
        if not isinstance(part, kinds):
            expected = " or ".join(f"gs.{kind.__name__}(...)" for kind in kinds)
            raise InputError(f"`{source}` must return {expected}, or a tuple of them, not {part!r:.60}.")
    notes = noted.get([])
    notes += (part._note for part in found if part._note and part._note not in notes)
    return found
