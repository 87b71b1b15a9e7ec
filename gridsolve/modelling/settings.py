"""A setting's default, and its value as the type that it is declared with."""

import dataclasses
import math
from collections.abc import Callable
from numbers import Real
from typing import Any, Literal, get_origin

import numpy as np

from gridsolve.errors import InputError


def is_users(cls: type) -> bool:
    """Whether this is a class of the user's, or a built-in model, and not one of the kinds that they derive from."""
    return not cls.__module__.startswith("gridsolve.modelling.")


def owner_of(kind: type, name: str) -> type:
    """The class that gives a setting its default."""
    return next(cls for cls in kind.__mro__ if name in vars(cls) or name in getattr(cls, "__annotations__", ()))


def default_of(kind: Any, name: str) -> Any:
    """The default as Python would look it up, or MISSING. A field alone knows of no mixin and no later assignment."""
    owner = owner_of(kind, name)
    if name in vars(owner):
        return vars(owner)[name]
    fields = dataclasses.fields(owner if dataclasses.is_dataclass(owner) else kind)
    field = next(field for field in fields if field.name == name)
    return field.default if field.default_factory is dataclasses.MISSING else field.default_factory()


def differs(value: Any, default: object) -> bool:
    return value is not default and not np.array_equal(value, np.asarray(default))


def converted(name: str, value: Any, annotation: object, default: object) -> object:
    """`value` as the type that its setting has. Only int, float, bool and str are known; other types pass."""
    text = annotation.__name__ if isinstance(annotation, type) else str(annotation)
    types = {"str"} if get_origin(annotation) is Literal else {word.strip() for word in text.split("|")}
    value = value.item() if isinstance(value, np.generic) else value
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if is_number and math.isnan(value):
        raise InputError(f"The setting `{name}` is NaN. Give it a number.")
    if "None" in types and (value is None or (isinstance(value, str) and value.lower() == "none")):
        return None
    convert: Callable[..., object]
    match sorted(types - {"None"}):
        case ["int"]:
            convert, expected, fits = int, "a whole number", is_number and value % 1 == 0
        case ["float"]:
            convert, expected, fits = float, "a number", is_number
        case ["bool"]:
            convert, expected, fits = bool, "true or false", isinstance(value, int) and value in (0, 1)
        case ["str"]:
            convert, expected, fits = str, "a word", isinstance(value, str)
        case _:
            convert, expected = lambda same: same, f"like its default, {default!r:.60}"
            expected = "a number" if isinstance(default, Real) and not isinstance(default, bool) else expected
            numeric = isinstance(default, Real | list | tuple | np.ndarray) and "str" not in types
            fits = not (numeric and isinstance(value, str))
    if not fits:
        raise InputError(f"The setting `{name}` must be {expected}, not {value!r:.60}.")
    return convert(value)
