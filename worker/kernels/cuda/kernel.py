"""A graph compiled for a GPU."""

from collections.abc import Mapping
from types import ModuleType

import numpy as np

from gridsolve.arrays import Floats
from gridsolve.symbolic.graph import Functions, Graph
from gridsolve.worker.kernels.cuda.launch import Launcher
from gridsolve.worker.kernels.cuda.source import Source
from gridsolve.worker.kernels.kernel import Blocks, Compiled, Counts, Kernel
from gridsolve.worker.kernels.schedule import Varies


class CudaKernel(Kernel):
    def __init__(self, graph: Graph, cupy: ModuleType) -> None:
        super().__init__(graph)
        self._cupy = cupy

    def _compile(self, graph: Graph, varies: Mapping[str, Varies]) -> Compiled:
        source = Source(graph, varies)
        launch = Launcher(self._cupy, source.text, "run")

        def run(counts: Counts, given: Mapping[str, Floats], functions: Functions) -> Blocks:
            arguments: list[Floats | int] = []
            for name in source.blocks:
                arguments += [self._cupy.asarray(given[name], np.float64), given[name].shape[-1]]
            out = self._cupy.empty((len(source.rows), counts.nodes))
            launch(*counts, *arguments, out)
            return {name: out[rows] for name, rows in source.results.items()}

        return run
