"""Whole models through the CUDA path, from `gs.solve` down."""

from concurrent.futures import ThreadPoolExecutor
from functools import cache

import emulator
import numpy as np
import nvrtc
import pytest

import gridsolve as gs
from gridsolve.formats.bundle import as_stored
from gridsolve.master.methods import method_for
from gridsolve.modelling.tracer import trace
from gridsolve.models import IRBC, OLG, Growth, Portfolio
from gridsolve.worker.bellman.objective import Objective
from gridsolve.worker.equilibrium import newton
from gridsolve.worker.handlers import execute

# Anderson's acceleration magnifies rounding, so two runs take different paths, and meet only as they converge.
CONVERGED = {"tolerance": 1e-11}
CASES = {
    "growth": ("growth", {"sectors": 2}),
    "sparse-growth": ("growth", {"sectors": 1, "approximation": "sparse", "level": 4}),
    "portfolio": ("portfolio", {"stocks": 2, "quadrature": 9, "horizon": 2, "degree": 3}),
    "brock-mirman": ("brock-mirman", {"degree": 8, **CONVERGED}),
    "irbc": ("irbc", CONVERGED),
    "irreversible-irbc": ("irbc", {"irreversible": True, "level": 3, **CONVERGED}),
    "chebyshev-irbc": ("irbc", {"approximation": "chebyshev", "degree": 2, **CONVERGED}),
    "spline-growth": ("growth", {"sectors": 2, "approximation": "spline", "level": 3, "horizon": 2}),
    # Its coefficients include cross derivatives, which magnify what the iteration leaves a hundredfold.
    "spline-irbc": ("irbc", {"countries": 1, "approximation": "spline", "level": 2, "tolerance": 1e-12}),
    "smolyak-growth": ("growth", {"sectors": 1, "approximation": "smolyak", "level": 4}),
    # The first reads the Markov state in its transition, and the second has a rule so large that a coarse one leads.
    "smolyak-brock-mirman": ("brock-mirman", {"approximation": "smolyak", "level": 4, **CONVERGED}),
    "smolyak-portfolio": (
        "portfolio",
        {"stocks": 2, "quadrature": 9, "horizon": 1, "approximation": "smolyak", "level": 2},
    ),
    "smolyak-irbc": ("irbc", {"approximation": "smolyak", **CONVERGED}),
    "olg": ("olg", {"generations": 4, **CONVERGED}),
}


def solve(name, settings, device):
    with ThreadPoolExecutor(1) as here:
        return gs.solve(name, settings=settings, device=device, backend=here, progress=False)


@cache
def solved(case, gpu=None):
    """The solution, and the source of each kernel that the emulator ran for it."""
    name, settings = CASES[case]
    emulator.launched.clear()
    # A worker keeps a model's kernels, so each kind of GPU gets a model of its own.
    settings = {**settings, "max_iterations": 1000 + (gpu is not None and gpu.cupy is emulator)}
    return solve(name, settings, "cuda" if gpu else "cpu"), set(emulator.launched)


@pytest.mark.parametrize("case", CASES)
def test_the_solution_agrees_with_the_cpus(gpu, case):
    (expected, none), (found, sources) = solved(case), solved(case, gpu)
    assert not none and bool(sources) == (gpu.cupy is emulator)
    for t in range(expected._solved.horizon or 1):
        coefficients = (solution._solved.attempt.functions[t].coefficients for solution in (found, expected))
        np.testing.assert_allclose(*coefficients, rtol=0, atol=1e-9)
    paths, others = (solution.simulate(2, paths=50, seed=0) for solution in (expected, found))
    for column in paths.column_names:
        np.testing.assert_allclose(others[column], paths[column], rtol=0, atol=1e-9, err_msg=column)


@pytest.mark.nvrtc
@pytest.mark.emulator
@pytest.mark.parametrize("case", CASES)
def test_nvrtc_compiles_every_kernel(emulated, case):
    sources = solved(case, emulated)[1]
    assert sources
    for source in sources:
        assert nvrtc.compile_for("sm_80", source).startswith(b"\x7fELF")


def method_on(device, model, solver="newton"):
    return method_for(as_stored(trace(model, {"solver": solver, "rescue": "scipy", "device": device})))


def first_tasks(model, device, solver="newton"):
    method = method_on(device, model, solver)
    return method.plan(as_stored(method.start(None)))


@pytest.mark.emulator
def test_each_step_of_an_adaptive_run_agrees_with_the_cpus_to_rounding(emulated):
    model = IRBC(irreversible=True, level=3, threshold=0.01, max_level=4, tolerance=1e-4)
    cpu, cuda = method_on("cpu", model), method_on("cuda", model)
    state, sizes = as_stored(cpu.start(None)), set()
    while not (progress := cpu.progress(state)).solved:
        expected, found = ([as_stored(execute(task)) for task in method.plan(state)] for method in (cpu, cuda))
        policies = (np.vstack([result.arrays["policy"] for result in results]) for results in (found, expected))
        np.testing.assert_allclose(*policies, rtol=0, atol=1e-12)
        state, sizes = as_stored(cpu.absorb(state, iter(expected))), sizes | {progress.points}
    assert len(sizes) > 1


@pytest.mark.emulator
@pytest.mark.parametrize(
    ("model", "solver"),
    [
        (OLG(generations=13), "newton"),  # enough for its first Jacobian to be the average successor's
        pytest.param(IRBC(level=2), "ipopt", marks=pytest.mark.ipopt),
        pytest.param(Growth(sectors=1, degree=2), "ipopt", marks=pytest.mark.ipopt),
    ],
)
def test_a_task_that_takes_a_rarer_path_agrees_with_the_cpu(emulated, model, solver):
    expected, found = (execute(first_tasks(model, device, solver)[0]) for device in ("cpu", "cuda"))
    assert expected.arrays
    for name, array in expected.arrays.items():
        np.testing.assert_allclose(found.arrays[name], array, rtol=0, atol=1e-9)


@pytest.mark.parametrize("model", [Portfolio(horizon=1), IRBC(countries=4, approximation="chebyshev", degree=2)])
def test_tasks_for_a_gpu_are_larger(model):
    assert len(first_tasks(model, "cuda")) < len(first_tasks(model, "cpu"))


def first_call(monkeypatch, owner, function, name, settings):
    """The function, and the arguments that a solve first gives it."""

    class Caught(BaseException):
        pass

    def catch(*arguments):
        raise Caught(*arguments)

    real = getattr(owner, function)
    monkeypatch.setattr(owner, function, catch)
    with pytest.raises(Caught) as caught:
        gs.solve(name, settings=settings, device="cuda", backend=gs.Mock(1, faults=0), progress=False)
    return real, caught.value.args


def traffic_of(function, *arguments):
    before = emulator.traffic.copy()
    return function(*arguments), emulator.traffic - before


@pytest.mark.emulator
@pytest.mark.parametrize("case", ["irbc", "irreversible-irbc", "olg"])
def test_no_array_moves_while_an_equilibrium_is_solved(emulated, monkeypatch, case):
    real, arguments = first_call(monkeypatch, newton, "solve", *CASES[case])
    real(*arguments)  # the policy's tables go to the device when first used
    (_, converged), traffic = traffic_of(real, *arguments)
    assert converged.all()
    assert traffic.keys() == {"launches", "flags"}


@pytest.mark.emulator
@pytest.mark.parametrize("case", ["growth", "sparse-growth"])
def test_a_bellman_batch_moves_no_more_arrays_for_taking_more_passes(emulated, monkeypatch, case):
    real, (objective, later, blocks, first, push, secant) = first_call(monkeypatch, Objective, "newton", *CASES[case])
    answer = real(objective, later, blocks, first, push, secant)["x"]
    cold, much = traffic_of(real, objective, later, blocks, first, push, secant)
    warm, little = traffic_of(real, objective, later, blocks, answer, 1e-6, secant)
    assert cold["passes"].sum() > warm["passes"].sum()
    assert (much["up"], much["down"]) == (little["up"], little["down"])
    if case == "growth":
        assert (much["launches"], much["flags"]) == (1, 0)
    else:
        assert much["launches"] != little["launches"]
