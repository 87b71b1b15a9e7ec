"""Runs a model's methods on expressions, to get their graphs. One that cannot be traced stays a Python call."""

import dataclasses
import inspect
import json
import math
from collections.abc import Iterable, Mapping, Sequence
from contextvars import copy_context
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gridsolve.arrays import Floats, Json
from gridsolve.errors import GridsolveError, InputError
from gridsolve.formats.record import Record
from gridsolve.modelling import declarations, shipping, untraced
from gridsolve.modelling.given import given, shared_name_notes
from gridsolve.modelling.layout import Layout
from gridsolve.modelling.model import Model, kind_of
from gridsolve.modelling.settings import plain
from gridsolve.modelling.signature import Argument, Form, Signature, parameters
from gridsolve.modelling.unused import arguments_of, defines, unused_notes
from gridsolve.modelling.user_code import blamed, failing_line, running_line
from gridsolve.symbolic.expression import Untraceable, Watch, ancestry, call, watch
from gridsolve.symbolic.graph import Graph
from gridsolve.symbolic.merging import merged
from gridsolve.symbolic.traced import Misuse, Traced, Values, symbols, vector

_MOST_CASES = 1000
"""How often one method may be traced again, for the values of the discrete variables that it branches on."""

_AGREEMENT = 1e-8
"""How close a method's result on numbers must be to its graph's."""


def trace(model: Model, options: Mapping[str, object]) -> Record:
    """The model as data: all that a master, a worker or a stored solution needs of it."""
    tracer = Tracer(model)
    with shipping.files_read() as files, blamed(type(model).__name__), np.errstate(all="ignore"):
        model._check()
        (context := copy_context()).run(declarations.noted.set, tracer.notes)
        meta = context.run(model._trace, tracer)
        tracer.notes += unused_notes(model, tracer.methods)
    numerical = [field.name for field in dataclasses.fields(kind_of(type(model)))]
    tracer.notes += shared_name_notes(model, numerical)
    settings = {field.name: plain(getattr(model, field.name)) for field in dataclasses.fields(model)}
    meta |= {"kind": model._kind, "name": type(model).__name__, "settings": settings, "options": dict(options)}
    meta |= {"untraced": tracer.untraced, "notes": tracer.notes}
    meta["given"] = given(model, numerical)
    return Record(json.loads(json.dumps(meta)), shipping.pack(model, files) if tracer.untraced else {})


def _agree(a: float, b: float) -> bool:
    return math.isclose(a, b, rel_tol=_AGREEMENT, abs_tol=_AGREEMENT) or (math.isnan(a) and math.isnan(b))


class Outputs(NamedTuple):
    graph: Graph
    shapes: dict[str, tuple[int, ...]]


class Tracer:
    """A kind's `_trace` declares the blocks, then asks for each method's outputs as expressions of them."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.symbols: dict[str, Traced] = {}
        self.samples: dict[str, Floats] = {}
        self.cases: dict[str, Floats | Sequence[Floats]] = {}
        self.untraced: dict[str, Json] = {}
        self.notes: list[str] = []
        self.methods: set[str] = set()
        """The names of those whose outputs have been asked for."""

    def block(self, name: str, sample: ArrayLike, cases: Floats | Sequence[Floats] | None = None) -> Traced:
        """Declares a block, and returns its symbols.

        `sample` is a sound value of it, at which methods are tried on numbers. A discrete block also has its
        `cases`, as (entries, values): a method that branches or indexes on it is traced for each.
        """
        self.samples[name] = np.array(sample, float).ravel()
        self.symbols[name] = symbols(name, len(self.samples[name]))
        if cases is not None:
            self.cases[name] = cases
        return self.symbols[name]

    def defines(self, name: str) -> bool:
        return defines(self.model, name)

    def note_unread(self, blocks: Mapping[str, Layout], graphs: Iterable[Graph]) -> None:
        """Notes the variables of these blocks that none of the graphs reads."""
        read = {data for graph in graphs for op, _, data in graph.instructions if op == "input"}
        for block, layout in blocks.items():
            for name, entries in layout.split(np.arange(layout.size)).items():
                if np.size(entries) and not any((block, entry) in read for entry in np.ravel(entries)):
                    self.notes.append(f"Nothing in the model depends on `{name}`.")

    def at_samples(self, values: Values) -> Floats:
        """Expressions of the declared blocks, as numbers."""
        functions = untraced.bind(self.untraced, self.model)
        return Graph.of(values=values).evaluate(functions, **self.samples)["values"][:, 0]

    def outputs(self, name: str, form: Form, *arguments: Argument) -> dict[str, np.ndarray]:
        """What the method returns, as expressions: a scalar or an array for each output."""
        signature = Signature(name, arguments, form)
        method = getattr(self.model, name)
        self.methods.add(name)
        if not self.defines(name) and name != "discount":  # The defaults are plain. This one reads a user's setting.
            returned = signature.outputs(signature.call(method, self.symbols))
            return {key: values[()] for key, values in returned.items()}
        try:
            inspect.Signature(list(parameters(method).values())).bind(*arguments)
        except TypeError:
            wanted = arguments_of(self.model, name)
            raise InputError(f"`{name}` must be a method with the arguments ({wanted}).") from None
        try:
            graph, shapes = self._traced(signature, {}, [_MOST_CASES])
            self._compare(signature, graph)
        except Untraceable as refusal:
            graph, shapes = self._untraced(signature, refusal)
        return {key: values.reshape(shapes[key])[()] for key, values in graph(**self.symbols).items()}

    def _traced(self, signature: Signature, fixed: dict[tuple[str, int], float], budget: list[int]) -> Outputs:
        blocks = {block: self.symbols[block].copy() for block in signature.blocks}
        for (block, index), value in fixed.items():
            blocks[block][index] = value
        watching = Watch(running_line)
        token = watch.set(watching)
        try:
            try:
                returned = signature.call(getattr(self.model, signature.name), blocks)
            finally:
                watch.reset(token)
        except Misuse as error:
            raise InputError(f"{error}\n  in {failing_line(error)}") from None
        except (Untraceable, Exception) as error:
            refusal = watching.refusal or Untraceable(f"on variables it raises {type(error).__name__}: {error}")
            refusal.add_note(failing_line(error))
            return self._by_cases(signature, fixed, budget, refusal)
        outputs = signature.outputs(returned)
        return Outputs(Graph.of(**outputs), {key: np.shape(value) for key, value in outputs.items()})

    def _by_cases(
        self, signature: Signature, fixed: dict[tuple[str, int], float], budget: list[int], refusal: Untraceable
    ) -> Outputs:
        """If the number that was needed depends on discrete variables alone, each value of one is traced."""
        needed = [
            node for node in ancestry([] if refusal.variable is None else [refusal.variable]) if node.op == "input"
        ]
        if not needed or any(node.data[0] not in self.cases for node in needed):
            raise refusal
        block, index = needed[0].data
        values = np.unique(self.cases[block][index]).tolist()
        budget[0] -= len(values)
        if budget[0] < 0:
            raise refusal
        traced = {value: self._traced(signature, {**fixed, (block, index): value}, budget) for value in values}
        shapes = traced[values[0]].shapes
        if any(case.shapes != shapes for case in traced.values()):
            raise InputError(f"`{signature.name}` must return the same names and lengths in every case.")
        return Outputs(merged(needed[0], {value: case.graph for value, case in traced.items()}), shapes)

    def _on_numbers(self, signature: Signature) -> dict[str, np.ndarray]:
        with blamed(f"`{signature.name}`"):
            return signature.outputs(signature.call(getattr(self.model, signature.name), self.samples))

    def _compare(self, signature: Signature, graph: Graph) -> None:
        """Code can tell an expression from a number, or draw random ones. Then its graph is not the function."""
        try:
            direct = self._on_numbers(signature)
        except GridsolveError:  # such as `a >= b`, which has a residual only when traced
            return
        for key, values in graph.evaluate({}, **self.samples).items():
            expected = np.array(direct.get(key, np.nan), float).ravel()
            if expected.size != len(values) or not all(map(_agree, values[:, 0], expected)):
                raise Untraceable("it treats variables and numbers differently")

    def _untraced(self, signature: Signature, refusal: Untraceable) -> Outputs:
        outputs, again = self._on_numbers(signature), self._on_numbers(signature)
        flat = [np.array(vector(list(found.values())), float) for found in (outputs, again)]
        if not np.array_equal(flat[0], flat[1], equal_nan=True):
            raise InputError(f"`{signature.name}` gives another result each time. Declare what is random in `shocks`.")
        line = next((f" ({note})" for note in getattr(refusal, "__notes__", ()) if note), "")
        self.notes.append(f"`{signature.name}` runs as slow Python with numerical derivatives, because {refusal}{line}")
        at = np.concatenate([self.samples[block] for block in signature.blocks])
        example = [numbers.astype(str).tolist() for numbers in (at, flat[0])]
        stored = {"outputs": list(outputs), "size": len(flat[0]), "example": example}
        self.untraced[signature.name] = signature.to_json() | stored
        arguments = [symbol for block in signature.blocks for symbol in self.symbols[block]]
        results = call(signature.name, arguments, len(flat[0]))
        ends = np.cumsum([np.size(value) for value in outputs.values()])
        pieces = {
            key: results[end - np.size(value) : end] for (key, value), end in zip(outputs.items(), ends, strict=True)
        }
        return Outputs(Graph.of(**pieces), {key: np.shape(value) for key, value in outputs.items()})
