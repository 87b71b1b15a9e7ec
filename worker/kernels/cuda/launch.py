"""Starts a CUDA function on a line of threads."""

from types import ModuleType

import numpy as np

BLOCK = 64
"""Threads in a block. So few may each have the most registers, and a small batch still spreads over the GPU."""


class Launcher:
    """The function's first parameter is the count of threads. CuPy compiles it when first called, and caches it."""

    def __init__(self, cupy: ModuleType, source: str, name: str) -> None:
        self._cupy, self._function = cupy, cupy.RawKernel(source, name)

    def __call__(self, threads: int, *arguments: object) -> None:
        """A whole number goes as `long long`, and an array as its address, so one to fill must be in C order."""
        passed = tuple(
            np.int64(argument) if isinstance(argument, int) else self._cupy.ascontiguousarray(argument)
            for argument in (threads, *arguments)
        )
        if threads:
            self._function((-(-threads // BLOCK),), (BLOCK,), passed)
