"""A setting's default, and its value as the type that it is declared with."""

import dataclasses
import json
import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from numbers import Real
from types import SimpleNamespace
from typing import Any, Literal, get_origin

import numpy as np

from gridsolve.errors import InputError, did_you_mean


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
    """`value` as the type that its setting has. Beyond int, float, bool and str, its default shows that type."""
    text = annotation.__name__ if isinstance(annotation, type) else str(annotation)
    types = {"str"} if get_origin(annotation) is Literal else {word.strip() for word in text.split("|")}
    value = value.item() if isinstance(value, np.generic) else value
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if is_number and math.isnan(value):
        raise InputError(f"The setting `{name}` is NaN. Give it a number.")
    if "None" in types and (value is None or (isinstance(value, str) and value.lower() == "none")):
        return None
    if (default is None or default is dataclasses.MISSING) and "ndarray" in text.lower():
        default = np.empty(0, int)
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
            convert, expected = partial(_like, default, name), f"like its default, {default!r:.60}"
            expected = "a number" if isinstance(default, Real) and not isinstance(default, bool) else expected
            numeric = isinstance(default, Real | list | tuple | np.ndarray) and "str" not in types
            fits = not (numeric and isinstance(value, str))
    if not fits:
        raise InputError(f"The setting `{name}` must be {expected}, not {value!r:.60}.")
    return convert(value)


def _like(default: Any, name: str, value: Any) -> object:
    """A list or a table, which is all that a file or a command can give, as the array or object that `default` is."""
    if isinstance(default, np.ndarray) and isinstance(value, list | tuple):
        with suppress(ValueError):
            array = np.array(value)
            if default.dtype.kind not in "iuf" or array.dtype.kind in "biuf":
                return array.astype(float) if default.dtype.kind == "f" else array
        raise InputError(f"The setting `{name}` must be numbers, in rows of equal length, not {value!r:.60}.")
    if isinstance(default, tuple) and isinstance(value, list):
        is_named = hasattr(default, "_make") and len(value) == len(default)
        return getattr(default, "_make")(value) if is_named else tuple(value)  # noqa: B009
    if isinstance(value, dict) and isinstance(default, dict):
        return (
            {key: _like(default.get(key), f"{name}.{key}", entry) for key, entry in value.items()}
            if type(value) is dict
            else value
        )
    if isinstance(value, dict) and (fields := _fields(default)) is not None:
        if unknown := [key for key in value if key not in fields]:
            raise InputError(f"The setting `{name}` has no field `{unknown[0]}`. {did_you_mean(unknown[0], fields)}")
        changes = {k: _like(fields[k], f"{name}.{k}", v) for k, v in value.items() if plain(v) != plain(fields[k])}
        return (
            SimpleNamespace(**fields | changes)
            if isinstance(default, SimpleNamespace)
            else dataclasses.replace(default, **changes)
        )
    return value


def _fields(value: object) -> dict[str, object] | None:
    """What an object of parameters is made from, if `value` is one."""
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value) if field.init}
    return vars(value) if isinstance(value, SimpleNamespace) else None


def plain(setting: object) -> object:
    """A setting as JSON holds it. What JSON cannot hold, such as a function, becomes the name of its type."""

    def encoded(value: object) -> object:
        return value.tolist() if hasattr(value, "tolist") else _fields(value) or type(value).__name__

    if type(setting) in (int, float, bool, str, type(None)):
        return setting
    return json.loads(json.dumps(setting, skipkeys=True, default=encoded))
