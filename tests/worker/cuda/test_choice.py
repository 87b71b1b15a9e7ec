"""Which device a process uses, and what a user is told where there is none."""

import itertools
import math
import multiprocessing
import sys
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor

import emulator
import numpy as np
import pytest

import gridsolve as gs
from gridsolve.formats.record import Record
from gridsolve.models import BrockMirman
from gridsolve.running import device
from gridsolve.worker.kernels.cuda import gpu

SMALL = {"sectors": 1, "degree": 3, "horizon": 1}
ON_CUDA = Record({"options": {"device": "cuda"}})


@pytest.fixture(autouse=True)
def no_cupy(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    monkeypatch.delenv("GRIDSOLVE_DEVICE", raising=False)
    monkeypatch.setattr(gpu, "_opened", gpu._opened.__wrapped__)


def fails(message):
    def fail(*arguments):
        raise RuntimeError(message)

    return fail


@pytest.mark.parametrize("verb", [gs.solve, lambda *given, **named: gs.sweep(*given, vary={"beta": [0.8]}, **named)])
def test_without_cupy_nothing_is_started(tmp_path, verb):
    with pytest.raises(gs.InputError, match=r"needs CuPy.*pip install .cupy-cuda12x"):
        verb("growth", tmp_path / "run", settings=SMALL, device="cuda")
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("owner", "name", "broken", "message"),
    [
        (emulator.cuda.runtime, "getDeviceCount", lambda: 0, "needs an NVIDIA GPU"),
        (emulator.cuda.runtime, "getDeviceCount", fails("cudaErrorNoDevice"), "none was found.*cudaErrorNoDevice"),
        (emulator, "RawKernel", fails("=====\nno libnvrtc\n====="), r"cannot run code on it \(no libnvrtc\)"),
    ],
)
def test_without_a_working_gpu_nothing_is_started(tmp_path, monkeypatch, owner, name, broken, message):
    monkeypatch.setitem(sys.modules, "cupy", emulator)
    monkeypatch.setattr(owner, name, broken)
    with pytest.raises(gs.InputError, match=message):
        gs.solve("growth", tmp_path / "run", settings=SMALL, device="cuda")
    assert not (tmp_path / "run").exists()


def test_a_cupy_that_cannot_make_its_cache_folder_is_a_message(tmp_path, monkeypatch):
    (tmp_path / "cupy.py").write_text("import os; os.makedirs(__file__ + '/kernel_cache')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "cupy")
    with pytest.raises(gs.InputError, match=r"cannot be imported.*kernel_cache"):
        gs.solve("growth", settings=SMALL, device="cuda")


def test_the_master_of_a_pool_needs_no_gpu_and_cupy_only_to_pack_it(monkeypatch):
    device.check_device(ON_CUDA, gs.HTCondor(python="/opt/bin/python"))
    device.check_device(ON_CUDA, gs.Pilots(container="docker://gridsolve"))
    with pytest.raises(gs.InputError, match="lacks CuPy"):
        device.check_device(ON_CUDA, gs.HTCondor())
    monkeypatch.setattr(device, "find_spec", lambda name: True)
    device.check_device(ON_CUDA, gs.HTCondor())


def test_a_distant_worker_says_what_it_lacks_and_the_run_goes_on_without_it(tmp_path, monkeypatch):
    with ThreadPoolExecutor(1) as there, pytest.raises(gs.SolveError, match="needs CuPy") as raised:
        gs.solve("growth", tmp_path, settings=SMALL, device="cuda", backend=there, progress=False)
    assert "Traceback" not in str(raised.value)
    with pytest.raises(gs.InputError, match="needs CuPy"):
        gs.resume(tmp_path, backend="local")

    monkeypatch.setenv("GRIDSOLVE_DEVICE", "cpu")
    found = gs.resume(tmp_path, backend="local", workers=1, progress=False)
    expected = gs.solve("growth", settings=SMALL, workers=1, progress=False)
    assert found.value(k=[[1.0]], theta=[[1.0]]) == expected.value(k=[[1.0]], theta=[[1.0]])


class UntracedReward(BrockMirman):
    def reward(self, s, u):
        return math.log(u.c)


class UntracedEnds(BrockMirman):
    horizon: int = 2
    degree: int = 5

    def guess(self, s):
        return {"c": 0.7 * s.z * math.pow(s.k, self.alpha)}

    def terminal(self, s):
        return math.log(s.k)


@pytest.mark.parametrize(("model", "message"), [(UntracedReward, "cannot run `reward`"), ("huggett", "Bellman and")])
def test_a_model_with_no_cuda_kernels_is_refused(model, message):
    with pytest.raises(gs.InputError, match=message):
        gs.solve(model, device="cuda", progress=False)


@pytest.mark.emulator
def test_methods_that_only_the_cpu_calls_need_no_trace(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", emulator)
    with ThreadPoolExecutor(1) as here:
        cpu, cuda = (gs.solve(UntracedEnds, device=name, backend=here, progress=False) for name in ("cpu", "cuda"))
    assert cuda._solved.model.meta["untraced"].keys() == {"guess", "terminal"}
    np.testing.assert_allclose(cuda.value(k=[0.2], z=[0.9]), cpu.value(k=[0.2], z=[0.9]), rtol=0, atol=1e-9)


class InTurn(Executor):
    def __init__(self, *executors):
        self.turns = itertools.cycle(executors)

    def submit(self, *arguments):
        return next(self.turns).submit(*arguments)


@pytest.mark.emulator
def test_workers_with_and_without_a_gpu_share_a_run():
    def worker(name):
        start = f"import emulator, os, sys; sys.modules['cupy'] = emulator; os.environ['GRIDSOLVE_DEVICE'] = '{name}'"
        return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), exec, (start, {}))

    settings = {"sectors": 1, "degree": 3, "horizon": 6}
    with worker("cuda") as one, worker("cpu") as other:
        found = gs.solve(
            "growth", settings=settings, device="cuda", backend=InTurn(one, other), workers=2, progress=False
        )
        for question, answers in (
            ("'gridsolve.worker.bellman.tasks' in __import__('sys').modules", [True, True]),
            ("__import__('emulator').traffic['launches'] > 0", [True, False]),
        ):
            assert [each.submit(eval, question).result() for each in (one, other)] == answers
    expected, at = gs.solve("growth", settings=settings, workers=1, progress=False), {"k": [[1.0]], "theta": [[1.0]]}
    np.testing.assert_allclose(found.value(**at), expected.value(**at), rtol=0, atol=1e-9)
