"""A graph compiled to run on a batch of nodes."""

import ctypes
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from gridsolve.arrays import Floats
from gridsolve.symbolic.cuts import cut, driven_by
from gridsolve.symbolic.graph import Functions, Graph, Instruction
from gridsolve.worker.kernels import machine_code
from gridsolve.worker.kernels.elementary import lowered
from gridsolve.worker.kernels.llvm import LANES, Program
from gridsolve.worker.kernels.schedule import Varies

_POINTER = ctypes.POINTER(ctypes.c_double)
_CALLBACK = ctypes.CFUNCTYPE(None, _POINTER, ctypes.c_int64, _POINTER, ctypes.c_int64, ctypes.c_int64)
_ALIGNMENT = 8 * LANES

_LONG_TABLE, _WORTH_A_TABLE = 64, 24
"""From so many inner rows, with so many operations on each alone, a second kernel call costs less than it saves."""

_TABULATED = "tabulated"

Blocks = dict[str, Floats]


class Counts(NamedTuple):
    nodes: int
    outer_rows: int
    inner_rows: int


Compiled = Callable[[Counts, Mapping[str, Floats], Functions], Blocks]


class Kernel:
    """Compiled for the CPU on first use, for the way in which its inputs vary. `schedule` explains the loops."""

    def __init__(self, graph: Graph) -> None:
        self.graph = lowered(graph)
        self._reads = [name for name in self.graph.inputs if name != "state" or "start" not in graph.outputs]
        self._compiled: dict[tuple[bool | Varies, ...], Compiled] = {}

    def __call__(
        self,
        functions: Functions | None = None,
        outer: Mapping[str, Floats] | None = None,
        inner: Mapping[str, Floats] | None = None,
        **blocks: Floats,
    ) -> Blocks:
        """Each output, as (entries, nodes).

        A block is (entries, nodes), or (entries,) if all nodes share it. Spare blocks are ignored. The tables
        `outer` and `inner` hold blocks of (rows, entries), and a total runs over every pair of their rows. An outer
        block may be (groups, rows, entries), and then the block "group" picks one for each node.
        """
        compiled, counts, given = self._prepared(outer or {}, inner or {}, blocks, may_tabulate=True)
        return compiled(counts, given, functions or {})

    def bind(self, outer: Blocks, inner: Blocks, **blocks: Floats) -> "Call":
        """For a loop that changes these contiguous blocks in place. Each run then costs Python about a microsecond."""
        compiled, counts, given = self._prepared(outer, inner, blocks, may_tabulate=False)
        assert isinstance(compiled, _MachineCode)
        return Call(compiled, counts, given, {})

    def _prepared(
        self, outer: Mapping[str, Floats], inner: Mapping[str, Floats], blocks: Blocks, may_tabulate: bool
    ) -> tuple[Compiled, Counts, Blocks]:
        counts = Counts(_count(blocks, -1), _count(outer, -2), _count(inner, -2))
        if not (counts.outer_rows and counts.inner_rows):
            raise ValueError("a table needs at least one row")
        given, key = {**blocks, **outer, **inner}, []
        for name in self._reads:
            shape = given[name].shape
            if name in blocks:
                key.append(Varies.BY_NODE if len(shape) == 2 else Varies.NEVER)
            elif name in outer:
                key.append(Varies.BY_OUTER_ROW if len(shape) == 2 else Varies.BY_GROUP_AND_OUTER_ROW)
            else:
                key.append(Varies.BY_INNER_ROW)
            if shape[0 if name in blocks else -1] < self.graph.inputs[name]:
                raise ValueError(f"the block `{name}` needs {self.graph.inputs[name]} entries, not {shape}")
        tabulates = may_tabulate and counts.inner_rows >= _LONG_TABLE
        if (compiled := self._compiled.get((tabulates, *key))) is None:
            varies = {"state": Varies.BY_PASS, "group": Varies.BY_NODE} | dict(zip(self._reads, key, strict=True))
            compiled = self._tabulated(varies) if tabulates else self._whole(self.graph, varies)
            self._compiled[tabulates, *key] = compiled
        return compiled, counts, given

    def _whole(self, graph: Graph, varies: Mapping[str, Varies]) -> Compiled:
        if Varies.BY_GROUP_AND_OUTER_ROW in varies.values():
            graph = replace(graph, instructions=(*graph.instructions, Instruction("input", (), ("group", 0))))
        return self._compile(graph, varies)

    def _tabulated(self, varies: Mapping[str, Varies]) -> Compiled:
        """What depends only on the inner row, such as exp(shock), is computed once for all nodes and passes."""
        by_row, shared = ([n for n in varies if varies[n] is own] for own in (Varies.BY_INNER_ROW, Varies.NEVER))
        early = driven_by(self.graph, by_row, shared)
        saved = sum(own and op != "input" for own, (op, _, _) in zip(early, self.graph.instructions, strict=True))
        if saved < _WORTH_A_TABLE:
            return self._whole(self.graph, varies)
        before, after = cut(self.graph, early, _TABULATED)
        tabulate = self._compile(before, {**varies, **dict.fromkeys(by_row, Varies.BY_NODE)})
        rest = self._whole(after, {**varies, _TABULATED: Varies.BY_INNER_ROW})

        def run(counts: Counts, given: Mapping[str, Floats], functions: Functions) -> Blocks:
            as_nodes = {**given, **{name: given[name].T.copy() for name in by_row}}
            table = tabulate(Counts(counts.inner_rows, 1, 1), as_nodes, functions)[_TABULATED]
            return rest(counts, {**given, _TABULATED: table.T.copy()}, functions)

        return run

    def _compile(self, graph: Graph, varies: Mapping[str, Varies]) -> Compiled:
        return _MachineCode(graph, varies)


class _MachineCode:
    def __init__(self, graph: Graph, varies: Mapping[str, Varies]) -> None:
        program = Program(graph, varies)
        self.code, self.blocks, self.space = (
            machine_code.load(program.text),
            program.blocks,
            (program.slots + 1) * LANES,
        )
        self.ends = np.cumsum([0, *(len(graph.outputs[name]) for name in program.results)]).tolist()
        self.results, self.calls = program.results, graph.calls

    def __call__(self, counts: Counts, given: Mapping[str, Floats], functions: Functions) -> Blocks:
        call = Call(self, counts, given, functions)
        if counts.nodes:
            call.run()
        if call.raised:
            raise call.raised[0]
        return {name: call.rows[self.ends[k] : self.ends[k + 1]] for k, name in enumerate(self.results)}


class Call:
    """A kernel with its arguments. Each `run` overwrites `rows`, which has the entries of all the outputs in order."""

    def __init__(self, code: _MachineCode, counts: Counts, given: Mapping[str, Floats], functions: Functions) -> None:
        arrays = [np.ascontiguousarray(given[name], float) for name in code.blocks]
        self.rows, workspace = np.empty((code.ends[-1], counts.nodes)), np.empty(code.space)
        frame = [*counts, -(-_address(workspace) // _ALIGNMENT) * _ALIGNMENT]
        for array in arrays:
            frame += _address(array), array.shape[-1]
        self.raised: list[BaseException] = []
        callbacks = [_callback(functions[name], self.raised) for name in code.calls]
        first = _address(self.rows)
        frame += [first + 8 * counts.nodes * row for row in code.ends[:-1]]
        frame += [ctypes.cast(callback, ctypes.c_void_p).value or 0 for callback in callbacks]
        packed = (ctypes.c_int64 * len(frame))(*frame)
        self._owned = arrays, workspace, callbacks, packed
        self.run = partial(code.code, ctypes.addressof(packed))


def _address(array: Floats) -> int:
    return array.__array_interface__["data"][0]


def _count(blocks: Mapping[str, Floats], axis: int) -> int:
    counts = {block.shape[axis] for block in blocks.values() if block.ndim > 1}
    if len(counts) > 1:
        raise ValueError(f"blocks differ in length: { {name: block.shape for name, block in blocks.items()} }")
    return counts.pop() if counts else 1


def _callback(function: Callable[[Floats], Floats], raised: list[BaseException]) -> "ctypes._CFunctionType":
    """An exception cannot cross compiled code, so it is kept in `raised`, and the kernel runs out on NaNs."""
    if hasattr(function, "ctypes"):  # machine code already
        return function.ctypes

    def on_lanes(given: "ctypes._Pointer", arguments: int, taken: "ctypes._Pointer", results: int, lanes: int) -> None:
        out = np.ctypeslib.as_array(taken, (results, lanes))
        try:
            out[:] = np.nan if raised else function(np.ctypeslib.as_array(given, (arguments, lanes)))
        except BaseException as error:
            out[:] = np.nan
            raised.append(error)

    return _CALLBACK(on_lanes)
