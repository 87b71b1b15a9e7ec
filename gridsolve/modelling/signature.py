"""How a model's method is called, and how what it returns is read. The same for expressions and for numbers."""

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeVar

import numpy as np

from gridsolve.arrays import Json, Number
from gridsolve.errors import InputError
from gridsolve.modelling.layout import Layout, Variables
from gridsolve.symbolic.expression import Expr
from gridsolve.symbolic.operations import CONDITIONS
from gridsolve.symbolic.traced import vector

Named = Mapping[str, Number | Sequence[Number]]
"""What most methods return: numbers and vectors by name."""

Bounds = Mapping[str, Sequence[Number | Sequence[float] | None]]
"""A (lower, upper) pair by name, with None for no bound."""

Residuals = Named | Number | Sequence[Number]
"""What `equations` and its fellows return, with names or without."""

Argument = Mapping[str, Layout] | str
"""Variables by name, from these blocks; or the name of a block that is passed as one bare number."""

Form = Literal["number", "named", "bounds", "equations", "inequalities"]
"""What a method returns, and the outputs that its graph gets:

number:       one number, the output "value".
named:        a dict of numbers and vectors, an output each.
bounds:       a dict of (lower, upper), where None is no bound: the outputs "NAME.lower" and "NAME.upper".
equations:    as named, or unnamed. Each is to be 0, and `a == b` means a - b.
inequalities: likewise. Each is to be 0 or more, and `a >= b` means a - b.
"""

Returned = TypeVar("Returned")

_POSITIONAL = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)


class TruthValue(InputError):
    """A method returned true or false where a residual is needed."""


@dataclass(frozen=True)
class Signature:
    name: str
    arguments: tuple[Argument, ...]
    form: Form

    @property
    def blocks(self) -> dict[str, int]:
        """The size of each block that the method can read."""
        sizes: dict[str, int] = {}
        for argument in self.arguments:
            sizes |= {argument: 1} if isinstance(argument, str) else {b: layout.size for b, layout in argument.items()}
        return sizes

    def call(self, method: Callable[..., object], blocks: Mapping[str, np.ndarray]) -> object:
        arguments = []
        for argument in self.arguments:
            if isinstance(argument, str):
                arguments.append(blocks[argument][0])
                continue
            values: dict[str, object] = {}
            for block, layout in argument.items():
                # A copy, since a method may change a vector in place.
                values |= {name: _entry(block, v) for name, v in layout.split(blocks[block].copy()).items()}
            arguments.append(Variables(values))
        with np.errstate(all="ignore"):
            return method(*arguments)

    def outputs(self, returned: object) -> dict[str, np.ndarray]:
        """Each output as an array with the shape that the method gave it."""
        if returned is None:
            raise InputError(f"`{self.name}` returns nothing. Is a `return` missing?")
        if self.form == "number":
            value = self._array(returned, "its value")
            if value.size != 1:
                raise InputError(f"`{self.name}` returns {value.size} numbers, but must return one. Is a sum missing?")
            return {"value": value.reshape(())}
        if self.form in ("equations", "inequalities") and not isinstance(returned, Mapping):
            returned = {self.name: returned}
        if not isinstance(returned, Mapping):
            raise InputError(f'`{self.name}` must return a dict by name, as in {{"k": ...}}, not {returned!r:.60}.')
        if self.form == "bounds":
            return {key: end for name, pair in returned.items() for key, end in self._bounds(name, pair).items()}
        arrays = {str(name): self._array(value, f"`{name}`") for name, value in returned.items()}
        return (
            arrays
            if self.form == "named"
            else {name: self._residual(name, returned[name], a) for name, a in arrays.items()}
        )

    def _array(self, value: Any, what: str) -> np.ndarray:
        try:
            flat = vector(value)
        except (TypeError, ValueError):
            raise InputError(f"`{self.name}` returns {value!r:.60} as {what}, which is not a number.") from None
        return flat if isinstance(value, list | tuple) else flat.reshape(np.shape(value))

    def _bounds(self, name: str, pair: object) -> dict[str, np.ndarray]:
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise InputError(f"`{self.name}` must give `{name}` as (lower, upper), with None for no bound.")
        ends = [
            self._array(far if end is None else end, f"a bound of `{name}`")
            for end, far in zip(pair, (-np.inf, np.inf), strict=True)
        ]
        try:
            lower, upper = np.broadcast_arrays(*ends)
        except ValueError:
            raise InputError(f"The two bounds of `{name}` in `{self.name}` differ in length.") from None
        return {f"{name}.lower": lower, f"{name}.upper": upper}

    def _residual(self, name: str, given: object, array: np.ndarray) -> np.ndarray:
        wanted = ("equal",) if self.form == "equations" else ("less", "less_equal")
        entries = []
        for entry in array.ravel():
            compared = type(entry) is Expr and entry.op in CONDITIONS
            if (compared and entry.op not in wanted) or _has_truth(given):
                sign = "a == b" if self.form == "equations" else "a >= b"
                raise TruthValue(f"`{self.name}` returns true or false for `{name}`. For {sign}, return a - b.")
            if compared:
                entry = entry.args[0] - entry.args[1] if entry.op == "equal" else entry.args[1] - entry.args[0]
            entries.append(entry)
        return vector(entries).reshape(array.shape)

    def to_json(self) -> Json:
        arguments = [
            a if isinstance(a, str) else [[b, layout.to_json()] for b, layout in a.items()] for a in self.arguments
        ]
        return {"name": self.name, "arguments": arguments, "form": self.form}

    @staticmethod
    def from_json(stored: Json) -> "Signature":
        arguments = [a if isinstance(a, str) else {b: Layout.from_json(v) for b, v in a} for a in stored["arguments"]]
        return Signature(stored["name"], tuple(arguments), stored["form"])


DISCRETE_BLOCKS = ("t", "z", "z_next", "choice")
"""The period, the Markov variables now and next period, and the discrete choices."""


def _entry(block: str, value: object) -> object:
    """A whole discrete number is an int, so that it can index a table."""
    if isinstance(value, float) and block in DISCRETE_BLOCKS and value.is_integer():
        return int(value)
    return np.float64(value) if isinstance(value, float) else value


def _has_truth(value: object) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_has_truth, value))
    return isinstance(value, bool) or getattr(value, "dtype", None) == np.bool_


@functools.lru_cache(maxsize=1024)
def _signature(function: Callable[..., object]) -> inspect.Signature:
    return inspect.signature(function)


def parameters(function: Callable[..., object]) -> Mapping[str, inspect.Parameter]:
    """As inspect.signature gives them. It takes longer than tracing a short method, so its answers are kept."""
    if inspect.ismethod(function) and inspect.isfunction(function.__func__):
        found = list(_signature(function.__func__).parameters.items())
        return dict(found[1:] if found and found[0][1].kind in _POSITIONAL else found)
    return (_signature if inspect.isfunction(function) else inspect.signature)(function).parameters


def parameter_count(method: Callable[..., object]) -> int:
    """How many arguments a method asks for, where it may leave the last one out."""
    return sum(p.default is p.empty and p.kind in _POSITIONAL for p in parameters(method).values())


def may_take_more(method: Callable[..., Returned]) -> Callable[..., Returned]:
    """Tells a type checker that a model may give this method a further argument."""
    return method
