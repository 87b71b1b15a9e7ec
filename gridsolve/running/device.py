"""Whether a run can use the device that it asks for."""

from importlib.util import find_spec

from gridsolve.errors import InputError, WorkerError
from gridsolve.formats.record import Record
from gridsolve.submit.backend import Backend
from gridsolve.submit.htcondor.options import PoolOptions

_ON_THE_CPU = {"bellman": {"guess", "terminal"}, "equilibrium": {"guess", "terminal", "indicator", "errors"}}
"""The kinds of model that have CUDA kernels, and those of their methods that none of these kernels calls."""


def check_model(model: Record) -> None:
    if model.meta["options"]["device"] == "cpu":
        return
    if model.meta["kind"] not in _ON_THE_CPU:
        raise InputError("The device `cuda` serves Bellman and equilibrium models only. Leave it out, to use the CPU.")
    if untraced := sorted(model.meta["untraced"].keys() - _ON_THE_CPU[model.meta["kind"]]):
        raise InputError(
            f"The device `cuda` cannot run `{untraced[0]}`, which could not be traced. "
            "Write it with NumPy's functions and gs.where, or leave the device out, to use the CPU."
        )


def check_device(model: Record, backend: Backend) -> None:
    """Only workers on this machine can be tried. Any other says what it lacks when it gets a task."""
    if model.meta["options"]["device"] == "cpu":
        return
    if backend.name in ("local", "mock"):
        from gridsolve.worker.kernels.cuda.gpu import device_for

        try:
            device_for(model.meta["options"]["device"])
        except WorkerError as error:
            raise InputError(f"{error} With GRIDSOLVE_DEVICE=cpu, or without the device, the CPU is used.") from None
    elif isinstance(backend, PoolOptions) and not (backend.python or backend.container or find_spec("cupy")):
        raise InputError(
            "The workers get a copy of this Python, which lacks CuPy. `pip install 'cupy-cuda12x[ctk]'` adds it, and "
            "needs no GPU here. Or name a `python` or `container` for the workers that has it."
        )
