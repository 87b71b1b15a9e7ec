"""A test of the CUDA path runs on the emulator, and again on a GPU if this machine has one."""

import sys

import emulator
import pytest

from gridsolve.errors import WorkerError
from gridsolve.worker.kernels.cuda.gpu import open_gpu
from gridsolve.worker.kernels.device import CPU

GPUS = [pytest.param("emulated", marks=pytest.mark.emulator)]
try:
    open_gpu()
except WorkerError:
    pass
else:
    GPUS.append("real")


@pytest.fixture
def emulated(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", emulator)
    monkeypatch.delenv("GRIDSOLVE_DEVICE", raising=False)
    return open_gpu()


def opened(request):
    return request.getfixturevalue("emulated") if request.param == "emulated" else open_gpu()


@pytest.fixture(params=GPUS)
def gpu(request):
    return opened(request)


@pytest.fixture(params=["cpu", *GPUS])
def device(request):
    return CPU if request.param == "cpu" else opened(request)
