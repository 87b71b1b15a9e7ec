"""A graph compiled to run on a batch of nodes."""

import ctypes
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from gridsolve.arrays import Floats
from gridsolve.symbolic.graph import Functions, Graph
from gridsolve.worker.kernels import machine_code
from gridsolve.worker.kernels.elementary import lowered
from gridsolve.worker.kernels.llvm import LANES, Program
from gridsolve.worker.kernels.schedule import Varies

_POINTER = ctypes.POINTER(ctypes.c_double)
_CALLBACK = ctypes.CFUNCTYPE(None, _POINTER, ctypes.c_int64, _POINTER, ctypes.c_int64, ctypes.c_int64)


class Counts(NamedTuple):
    nodes: int
    outer_rows: int
    inner_rows: int


class Kernel:
    """Compiled for the CPU on first use, for the way in which its inputs vary. `schedule` explains the loops."""

    def __init__(self, graph: Graph) -> None:
        self.graph = lowered(graph)
        self._compiled: dict[tuple[Varies, ...], Any] = {}

    def __call__(
        self,
        functions: Functions | None = None,
        outer: Any = None,
        inner: Any = None,
        **blocks: Floats,
    ) -> dict[str, Floats]:
        """Each output, as (entries, nodes).

        A block is (entries, nodes), or (entries,) if all nodes share it. Spare blocks are ignored. The tables
        `outer` and `inner` hold blocks of (rows, entries), and a total runs over every pair of their rows.
        """
        outer, inner = outer or {}, inner or {}
        counts = Counts(_count(blocks, 1), _count(outer, 0), _count(inner, 0))
        if not (counts.outer_rows and counts.inner_rows):
            raise ValueError("a table needs at least one row")
        varies = {name: Varies.BY_NODE if block.ndim == 2 else Varies.NEVER for name, block in blocks.items()}
        varies |= dict.fromkeys(outer, Varies.BY_OUTER_ROW) | dict.fromkeys(inner, Varies.BY_INNER_ROW)
        if "start" in self.graph.outputs:
            varies["state"] = Varies.BY_PASS
        given = {**blocks, **outer, **inner}
        for name, size in self.graph.inputs.items():
            if varies[name] is not Varies.BY_PASS and given[name].shape[0 if name in blocks else 1] < size:
                raise ValueError(f"the block `{name}` needs {size} entries, not {given[name].shape}")
        key = tuple(varies[name] for name in self.graph.inputs)
        if key not in self._compiled:
            self._compiled[key] = self._compile(varies)
        return self._run(self._compiled[key], counts, given, functions or {})

    def _compile(self, varies: Mapping[str, Varies]) -> Any:
        program = Program(self.graph, varies)
        return program, machine_code.load(program.text)

    def _run(
        self, compiled: Any, counts: Counts, given: Mapping[str, Floats], functions: Functions
    ) -> dict[str, Floats]:
        program, run = compiled
        arrays = [np.ascontiguousarray(given[name], float) for name in program.blocks]
        results = {name: np.empty((len(self.graph.outputs[name]), counts.nodes)) for name in program.results}
        workspace = np.empty((program.slots + 1) * LANES)
        frame: list[Any] = [*counts, -(-workspace.ctypes.data // (8 * LANES)) * 8 * LANES]
        for array in arrays:
            frame += [array.ctypes.data, array.shape[-1]]
        raised: list[BaseException] = []
        callbacks = [_callback(functions[name], raised) for name in self.graph.calls]
        frame += [result.ctypes.data for result in results.values()]
        frame += [ctypes.cast(callback, ctypes.c_void_p).value for callback in callbacks]
        if counts.nodes:
            packed = (ctypes.c_int64 * len(frame))(*frame)
            run(ctypes.addressof(packed))
        if raised:
            raise raised[0]
        return results


def _count(blocks: Mapping[str, Floats], axis: int) -> int:
    counts = {block.shape[axis] for block in blocks.values() if block.ndim == 2}
    if len(counts) > 1:
        raise ValueError(f"blocks differ in length: { {name: block.shape for name, block in blocks.items()} }")
    return counts.pop() if counts else 1


def _callback(function: Callable[[Floats], Floats], raised: list[BaseException]) -> Any:
    """An exception cannot cross compiled code, so it is kept in `raised`, and the kernel runs out on NaNs."""
    if hasattr(function, "ctypes"):  # machine code already
        return function.ctypes

    def on_lanes(given: Any, arguments: int, taken: Any, results: int, lanes: int) -> None:
        out = np.ctypeslib.as_array(taken, (results, lanes))
        try:
            out[:] = np.nan if raised else function(np.ctypeslib.as_array(given, (arguments, lanes)))
        except BaseException as error:
            out[:] = np.nan
            raised.append(error)

    return _CALLBACK(on_lanes)
