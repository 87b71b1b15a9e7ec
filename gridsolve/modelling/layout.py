"""Named scalars and vectors, laid end to end in one flat block."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gridsolve.errors import InputError, did_you_mean
from gridsolve.symbolic.expression import Value
from gridsolve.symbolic.traced import Operand


@dataclass(frozen=True)
class Layout:
    variables: tuple[tuple[str, int | None], ...] = ()
    """Each name with its length, which is None for a scalar."""

    def __post_init__(self) -> None:
        for names in (self.names, self.columns):
            if len(set(names)) < len(names):
                twice = next(name for name in names if names.count(name) > 1)
                raise InputError(f"Two variables are both called `{twice}`. Rename one of them.")

    @staticmethod
    def of(shapes: Mapping[str, tuple[int, ...]]) -> "Layout":
        for name, shape in shapes.items():
            if not isinstance(name, str) or not name.isidentifier() or name.startswith("_"):
                raise InputError(f"{name!r} cannot name a variable. Use letters, digits and _, and a letter first.")
            if len(shape) > 1:
                raise InputError(f"`{name}` has the shape {shape}, but a variable is a number or a flat vector.")
        return Layout(tuple((name, shape[0] if shape else None) for name, shape in shapes.items()))

    def __add__(self, other: "Layout") -> "Layout":
        return Layout(self.variables + other.variables)

    @cached_property
    def names(self) -> list[str]:
        return [name for name, _ in self.variables]

    @cached_property
    def columns(self) -> list[str]:
        """A vector k of length 2 is the columns k1 and k2."""
        return [
            column
            for name, length in self.variables
            for column in ([name] if length is None else [f"{name}{k + 1}" for k in range(length)])
        ]

    @property
    def size(self) -> int:
        return len(self.columns)

    @cached_property
    def places(self) -> dict[str, int | slice]:
        """Where each variable lies in the block."""
        places: dict[str, int | slice] = {}
        start = 0
        for name, length in self.variables:
            places[name] = start if length is None else slice(start, start + length)
            start += 1 if length is None else length
        return places

    def split(self, block: np.ndarray) -> dict[str, Any]:
        """Each variable's part of the block: an entry for a scalar, and a slice for a vector."""
        return {name: block[place] for name, place in self.places.items()}

    def join(self, values: Mapping[str, Operand], source: str, missing: Iterable[Value] | None = None) -> list[Value]:
        """The flat block of what the model's method `source` returned. Names left out are taken from `missing`."""
        for name in values:
            if name not in self.places:
                raise InputError(f"`{source}` returns `{name}`, which is unknown. {did_you_mean(name, self.names)}")
        block = [0.0] * self.size if missing is None else list(missing)
        for name, length in self.variables:
            if name not in values:
                if missing is None:
                    raise InputError(f"`{source}` must also return `{name}`.")
                continue
            entries, place = list(np.ravel(values[name])), self.places[name]
            if len(entries) not in (1, length):
                raise InputError(f"`{source}` returns {len(entries)} values for `{name}`, which has {length or 1}.")
            if isinstance(place, slice):
                block[place] = entries if len(entries) == length else entries * (length or 0)
            else:
                block[place] = entries[0]
        return block

    def describe(self, block: Iterable[float]) -> str:
        return ", ".join(f"{column}={value:.6g}" for column, value in zip(self.columns, block, strict=True))

    def to_json(self) -> list[list[object]]:
        return [list(variable) for variable in self.variables]

    @staticmethod
    def from_json(stored: Iterable[tuple[str, int | None]]) -> "Layout":
        return Layout(tuple((name, length) for name, length in stored))


RESERVED = ("t", "path", "outside_box", "extrapolate", "along")
"""The columns of a solution's tables, and the keywords of its methods, that stand beside a model's variables."""


def require_distinct(*layouts: Layout, reserved: Iterable[str] = ()) -> None:
    """Refuses a name or a column that occurs twice among `layouts`, or is `reserved`."""
    names = sum(layouts, Layout()).names
    if taken := [name for name in reserved if name in names]:
        raise InputError(f"A variable cannot be called `{taken[0]}`, since a solution uses that name. Rename it.")


class UnknownVariable(InputError, AttributeError):
    """A model's method asked `s`, `u` or `shock` for a name that it does not hold."""


class Variables:
    """What a model's method gets as `s`, `u` or `shock`: variables by name, as in `s.k` or `s["k"]`.

    Each is a number or a vector, as the model declared it, which a type checker cannot know.
    """

    def __init__(self, values: Mapping[str, object]) -> None:
        self.__dict__.update(values)

    def __getattr__(self, name: str) -> Any:
        if name == "t":
            hint = "Only `s` has the period, in a model with a `horizon`. It is `s.t`, and the next is `s.t + 1`."
        elif self.__dict__:
            hint = did_you_mean(name, self.__dict__)
        else:
            hint = "The model declares none of this sort. Is a method, or its `return`, missing?"
        raise UnknownVariable(f"There is no variable `{name}` here. {hint}")

    def __getitem__(self, name: str) -> Any:
        if not isinstance(name, str):
            raise InputError(f"Variables go by name, as in `s.k`, not by position. These are {', '.join(vars(self))}.")
        return getattr(self, name)

    def __repr__(self) -> str:
        return f"Variables({self.__dict__})"
