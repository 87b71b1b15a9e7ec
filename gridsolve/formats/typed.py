"""Dataclasses as records, so that tasks, results and checkpoints are typed objects wherever they are used.

An array field is stored under its name, and the arrays of a nested object under "name/". Other fields go in the JSON.
"""

import dataclasses
from functools import cache
from types import NoneType, UnionType
from typing import TypeVar, Union, get_args, get_origin, get_type_hints

import numpy as np

from gridsolve.arrays import Array, Arrays, Json, part
from gridsolve.formats.record import Record

Typed = TypeVar("Typed")


def encode(item: object) -> Record:
    arrays: dict[str, Array] = {}
    return Record(_flattened(item, "", arrays), arrays)


def decode(kind: type[Typed], record: Record) -> Typed:
    """A field that the record lacks keeps its default."""
    return _built(kind, dict(record.meta), record.arrays)


@cache
def _stored_apart(kind: type) -> dict[str, type]:
    """The fields that are not plain JSON: arrays, dataclasses, and objects with `to_arrays` and `from_arrays`."""
    found = {}
    for name, hint in get_type_hints(kind).items():
        if get_origin(hint) in (Union, UnionType):
            hint = next(option for option in get_args(hint) if option is not NoneType)
        own = get_origin(hint) or hint
        own = get_origin(getattr(own, "__value__", None)) or own  # From NumPy 2.5 on, NDArray is an alias.
        if own is np.ndarray or dataclasses.is_dataclass(own) or hasattr(own, "from_arrays"):
            found[name] = own
    return found


def _flattened(item: object, prefix: str, arrays: dict[str, Array]) -> Json:
    meta = dict(vars(item))
    for name, kind in _stored_apart(type(item)).items():  # type: ignore[arg-type]
        if (value := meta[name]) is None:
            continue
        if kind is np.ndarray:
            arrays[prefix + name], meta[name] = value, True
        elif hasattr(kind, "from_arrays"):
            arrays.update({f"{prefix}{name}/{key}": array for key, array in value.to_arrays().items()})
            meta[name] = True
        else:
            meta[name] = _flattened(value, f"{prefix}{name}/", arrays)
    return meta


def _built(kind: type[Typed], meta: Json, arrays: Arrays) -> Typed:
    for name, own in _stored_apart(kind).items():  # type: ignore[arg-type]
        if meta.get(name) is None:
            continue
        if own is np.ndarray:
            meta[name] = arrays[name]
        elif hasattr(own, "from_arrays"):
            meta[name] = own.from_arrays(part(arrays, f"{name}/"))
        else:
            meta[name] = _built(own, dict(meta[name]), part(arrays, f"{name}/"))
    return kind(**meta)
