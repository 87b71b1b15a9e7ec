"""The back end that a user asks for: by name, as an object, or as any executor."""

import inspect
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from functools import partial
from pkgutil import resolve_name

from gridsolve.errors import InputError, did_you_mean, whole_number
from gridsolve.submit.backend import Backend

# Each takes `workers` and its own options as keywords.
_BACKENDS = {
    "local": "gridsolve.submit.local:Local",
    "htcondor": "gridsolve.submit.htcondor.jobs:HTCondor",
    "pilots": "gridsolve.submit.htcondor.pilots:Pilots",
    "mock": "gridsolve.submit.mock:Mock",
}


def resolve(backend: str | Backend | Executor = "local", workers: int | None = None, **options: object) -> Backend:
    if workers is not None:
        options["workers"] = whole_number("workers", workers)
    if isinstance(backend, str):
        return by_name(backend, options)
    if isinstance(backend, Backend) and not isinstance(backend, type):
        if options:
            raise InputError(f"Give `{next(iter(options))}` to the back end itself, where you make it.")
        return backend
    if hasattr(backend, "get_executor"):  # A Dask client.
        backend = backend.get_executor(pure=False)
    if isinstance(backend, Executor):
        return _build("executor", partial(resolve_name("gridsolve.submit.executor:OnExecutor"), backend), options)
    raise InputError(
        f"`backend` must be a name ({', '.join(_BACKENDS)}), a back end or a concurrent.futures.Executor, "
        f"not {backend!r}."
    )


def by_name(name: str, options: Mapping[str, object]) -> Backend:
    if name not in _BACKENDS:
        raise InputError(f"There is no back end `{name}`. {did_you_mean(name, _BACKENDS)}")
    given = {option: value for option, value in options.items() if (option, value) != ("workers", None)}
    return _build(name, resolve_name(_BACKENDS[name]), given)


def _build(name: str, make: Callable[..., Backend], options: Mapping[str, object]) -> Backend:
    known = inspect.signature(make).parameters
    for option in options:
        if option not in known:
            raise InputError(f"The back end `{name}` has no option `{option}`. {did_you_mean(option, known)}")
    return make(**options)
