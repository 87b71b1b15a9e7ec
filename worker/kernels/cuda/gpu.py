"""An NVIDIA GPU as a device."""

import importlib
from functools import cache
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from gridsolve.errors import WorkerError
from gridsolve.symbolic.graph import Graph
from gridsolve.worker.kernels.cuda.interpolant import CudaInterpolant
from gridsolve.worker.kernels.cuda.kernel import CudaKernel
from gridsolve.worker.kernels.cuda.launch import Launcher
from gridsolve.worker.kernels.device import Device
from gridsolve.worker.kernels.kernel import Kernel

INSTALL = "`pip install 'gridsolve[gpu]'` adds CuPy and the CUDA libraries."

_TRIAL = 'extern "C" __global__ void trial(const long long threads) {}'


class Gpu(Device):
    numbers_at_once = 2**25
    """Enough to occupy a GPU, and yet several workers fit in its memory."""

    def __init__(self, cupy: Any) -> None:
        self.cupy = cupy
        self._interpolants: WeakKeyDictionary[Any, CudaInterpolant] = WeakKeyDictionary()

    def kernel(self, graph: Graph) -> Kernel:
        return CudaKernel(graph, self.cupy)

    def interpolant(self, interpolant: Any) -> CudaInterpolant:
        if interpolant not in self._interpolants:
            self._interpolants[interpolant] = CudaInterpolant(interpolant, self.cupy)
        return self._interpolants[interpolant]

    def put(self, array: Any) -> Any:
        return self.cupy.asarray(array)

    def get(self, array: Any) -> Any:
        return self.cupy.asnumpy(array)


def open_gpu() -> Gpu:
    """The first GPU that this process may see. Raises WorkerError with what is missing."""
    try:
        cupy = importlib.import_module("cupy")
    except (ImportError, OSError) as error:  # Importing it makes its cache folder.
        raise WorkerError(
            f"The device `cuda` needs CuPy, which cannot be imported ({_gist(error)}). {INSTALL}"
        ) from None
    return _opened(cupy)


@cache
def _opened(cupy: Any) -> Gpu:
    try:
        missing = "" if cupy.cuda.runtime.getDeviceCount() else "CUDA counts none"
    except RuntimeError as error:
        missing = _gist(error)
    if missing:
        raise WorkerError(
            f"The device `cuda` needs an NVIDIA GPU, and none was found ({missing}). "
            "Check the driver with nvidia-smi, and CUDA_VISIBLE_DEVICES."
        )
    try:  # CuPy loads the compiler and cuBLAS on first use, which would be in the middle of a task.
        Launcher(cupy, _TRIAL, "trial")(1)
        cupy.asnumpy(cupy.linalg.solve(cupy.asarray(np.ones((1, 1, 1))), cupy.asarray(np.ones((1, 1, 1)))))
    except Exception as error:
        raise WorkerError(f"CuPy finds a GPU, but cannot run code on it ({_gist(error)}). {INSTALL}") from None
    return Gpu(cupy)


def _gist(error: Exception) -> str:
    """CuPy frames some of its messages in lines of `=`."""
    return " ".join(word for word in str(error).split() if word.strip("="))[:400]
