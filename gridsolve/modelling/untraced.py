"""The methods of a model that could not be traced, as functions that a kernel can call."""

import contextlib
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np

from gridsolve.arrays import Floats, Json
from gridsolve.errors import InputError
from gridsolve.formats.record import Record
from gridsolve.modelling import shipping
from gridsolve.modelling.signature import Signature
from gridsolve.modelling.user_code import failing_line
from gridsolve.symbolic.graph import Functions

_MOST_REMEMBERED = 20_000


class PythonFunction:
    """Calls a method node by node. An exception gives NaN, so that a solver steps back from a domain's edge."""

    def __init__(self, stored: Json, model: object, folder: Path | None) -> None:
        self.signature = Signature.from_json(stored)
        self.method = getattr(model, self.signature.name)
        self.outputs, self.size, self.folder = stored["outputs"], stored["size"], folder
        self.ends = np.cumsum(list(self.signature.blocks.values()))[:-1]
        self.last_error = ""
        self.recent: dict[bytes, tuple[Floats, str]] = {}  # a node that is done is evaluated again with its neighbours

    def __call__(self, arguments: Floats) -> Floats:
        if len(self.recent) > _MOST_REMEMBERED:
            self.recent.clear()
        results = np.empty((self.size, arguments.shape[1]))
        with contextlib.chdir(self.folder) if self.folder else contextlib.nullcontext():
            for node, column in enumerate(arguments.T):
                if (key := column.tobytes()) not in self.recent:
                    self.recent[key] = self._one(column)
                results[:, node], self.last_error = self.recent[key]
        return results

    def _one(self, column: Floats) -> tuple[Floats, str]:
        blocks = dict(zip(self.signature.blocks, np.split(column, self.ends), strict=True))
        try:
            returned = self.signature.call(self.method, blocks)
            if self.signature.form == "number" and isinstance(returned, float):
                return np.array([returned]), ""
            outputs = self.signature.outputs(returned)
            flat = np.concatenate([np.asarray(outputs[key], float).ravel() for key in self.outputs])
            return flat.reshape(self.size), ""
        except Exception as error:
            line = failing_line(error)
            return np.full(self.size, np.nan), f"{type(error).__name__}: {error}" + (f", in {line}" if line else "")


def bind(untraced: Mapping[str, Json], model: object, folder: Path | None = None) -> Functions:
    """The functions of a traced model's entry "untraced", from the user's own object."""
    return {name: PythonFunction(stored, model, folder) for name, stored in untraced.items()}


def _changed(untraced: Mapping[str, Json], functions: Functions) -> list[str]:
    """The methods that no longer give their "example": arguments and results, as text, since JSON has no NaN."""
    names = []
    for name, stored in untraced.items():
        at, results = (np.array(numbers, float)[:, None] for numbers in stored["example"])
        with np.errstate(all="ignore"):
            if not np.allclose(functions[name](at), results, rtol=1e-6, atol=1e-12, equal_nan=True):
                names.append(name)
    return names


def unpack(model: Record) -> Functions:
    """The functions of a traced model, from the code that it carries. This runs that code: only solving may.

    They hold a copy of the model and of the globals that it names, so nothing that the user does later changes them.
    """
    return Unpacked(model) if model.meta["untraced"] else {}


class Unpacked(dict[str, Callable[[Floats], Floats]]):
    def __init__(self, model: Record) -> None:
        super().__init__(bind(model.meta["untraced"], *shipping.unpack(model)))
        self.record = model

    def __reduce__(self) -> tuple[object, ...]:
        """The copy of the user's class has no name under which pickle could find it."""
        return Unpacked, (self.record,)


def checked_copy(untraced: Mapping[str, Json], model: object) -> Functions:
    """The same for the user's own object, once it has shown that it is the model that a run solved."""
    with shipping.files_read() as files:
        if names := _changed(untraced, bind(untraced, model)):
            raise InputError(
                f"This `{names[0]}` gives other results than the one that the run solved. "
                "Give the model as it was then, or solve it again."
            )
    return unpack(Record({"untraced": untraced}, shipping.pack(model, files))) if untraced else {}
