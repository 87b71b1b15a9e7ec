"""An NVIDIA GPU as a device."""

import importlib
import os
from functools import cache
from types import ModuleType
from weakref import WeakKeyDictionary

import numpy as np

from gridsolve.approximation.basis import Interpolant
from gridsolve.errors import WorkerError
from gridsolve.symbolic.graph import Graph
from gridsolve.worker.kernels.cuda.kernel import CudaKernel
from gridsolve.worker.kernels.cuda.launch import Launcher
from gridsolve.worker.kernels.device import CPU, Array, Device
from gridsolve.worker.kernels.kernel import Kernel

INSTALL = "`pip install 'cupy-cuda12x[ctk]'` adds CuPy and the CUDA libraries."

_TRIAL = 'extern "C" __global__ void trial(const long long threads) {}'


class Gpu(Device):
    numbers_at_once = 2**25
    """Enough to occupy a GPU, and yet several workers fit in its memory."""

    def __init__(self, cupy: ModuleType) -> None:
        self.cupy = cupy
        self._interpolants: WeakKeyDictionary[Interpolant, Interpolant] = WeakKeyDictionary()
        self.launcher = cache(lambda source, name: Launcher(cupy, source, name))

    def kernel(self, graph: Graph) -> Kernel:
        return CudaKernel(graph, self.cupy)

    def interpolant(self, interpolant: Interpolant) -> Interpolant:
        if interpolant not in self._interpolants:
            self._interpolants[interpolant] = interpolant.on_gpu(self.cupy, self.launcher)
        return self._interpolants[interpolant]

    def put(self, array: Array) -> Array:
        return self.cupy.asarray(array)

    def get(self, array: Array) -> Array:
        return self.cupy.asnumpy(array)


def device_for(name: str) -> Device:
    """This process's device in a run on "cpu" or "cuda". A pool sets GRIDSOLVE_DEVICE=cpu where it gave no GPU."""
    return CPU if "cpu" in (name, os.environ.get("GRIDSOLVE_DEVICE")) else open_gpu()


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
def _opened(cupy: ModuleType) -> Gpu:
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
