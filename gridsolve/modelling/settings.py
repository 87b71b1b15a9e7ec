"""A setting's default, and its value as the type that it is declared with."""

import dataclasses
import inspect
import math
from numbers import Integral, Real
from typing import Any

import numpy as np

from gridsolve.errors import InputError


def is_users(cls: type) -> bool:
    """Whether this is a class of the user's, or a built-in model, and not one of the kinds that they derive from."""
    return not cls.__module__.startswith("gridsolve.modelling.")


def owner_of(kind: type, name: str) -> type:
    """The class that gives a setting its default."""
    return next(cls for cls in kind.__mro__ if name in vars(cls) or name in inspect.get_annotations(cls))


def default_of(kind: Any, name: str) -> Any:
    """The default as Python would look it up, or MISSING. A field alone knows of no mixin and no later assignment."""
    owner = owner_of(kind, name)
    if name in vars(owner):
        return vars(owner)[name]
    field = getattr(owner, "__dataclass_fields__", kind.__dataclass_fields__)[name]
    return field.default if field.default_factory is dataclasses.MISSING else field.default_factory()


def converted(name: str, value: Any, annotation: Any, default: Any) -> Any:
    """`value` as the type that its setting has. Only int, float, bool and str are known; other types pass."""
    text = annotation.__name__ if isinstance(annotation, type) else str(annotation)
    types = {word.strip() for word in text.split("|")}
    value = value.item() if isinstance(value, np.generic) else value
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if is_number and math.isnan(value):
        raise InputError(f"The setting `{name}` is NaN. Give it a number.")
    if "None" in types and (value is None or (isinstance(value, str) and value.lower() == "none")):
        return None
    types.discard("None")
    if types == {"int"}:
        expected = (
            None if is_number and (isinstance(value, Integral) or float(value).is_integer()) else "a whole number"
        )
    elif types == {"float"}:
        expected = None if is_number else "a number"
    elif types == {"bool"}:
        expected = None if isinstance(value, bool | int) and value in (0, 1) else "true or false"
    elif types == {"str"}:
        expected = None if isinstance(value, str) else "a word"
    else:
        if isinstance(value, str) and isinstance(default, Real | list | tuple | np.ndarray) and "str" not in types:
            like = (
                "a number"
                if isinstance(default, Real) and not isinstance(default, bool)
                else f"like its default, {default!r:.60}"
            )
            raise InputError(f"The setting `{name}` must be {like}, not {value!r}.")
        return value
    if expected:
        raise InputError(f"The setting `{name}` must be {expected}, not {value!r:.60}.")
    return {"int": int, "float": float, "bool": bool, "str": str}[types.pop()](value)
