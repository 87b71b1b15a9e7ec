"""One job: a bundle in, a result out, whatever goes wrong."""

import platform
import threading
import traceback
from collections import OrderedDict
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from gridsolve.errors import InputError, SolveError, WorkerError
from gridsolve.formats.bundle import SOFTWARE, Bundle, Result, input_path, unflatten
from gridsolve.formats.files import write_file
from gridsolve.formats.record import DamagedRecord, Record
from gridsolve.formats.task import Task
from gridsolve.threads import one_thread
from gridsolve.worker import cores

Fetch = Callable[[str], bytes]
"""Gives the file of the input with this digest."""


class InputCache:
    """Decoded inputs by digest, so that a handler gets the same object for the same content."""

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._entries: OrderedDict[str, tuple[Record, int]] = OrderedDict()
        self._bytes = 0

    def lacks(self, bundle: Bundle) -> list[str]:
        """The inputs that `load` would have to fetch."""
        pairs = zip(bundle.digests, bundle.inputs, strict=True)
        return [digest for digest, flat in pairs if not flat and digest not in self._entries]

    def load(self, bundle: Bundle, fetch: Fetch) -> list[Record]:
        for digest, flat in zip(bundle.digests, bundle.inputs, strict=True):
            if digest not in self._entries:
                data = bytes(flat) or fetch(digest)  # A copy, since a view would keep the whole bundle alive.
                record = unflatten(data, digest) if flat else Record.decode(data)
                if record.digest != digest:
                    raise DamagedRecord(f"the input {digest} holds something else")
                size = len(data) + 2048  # With the Python objects around it.
                self._entries[digest] = record, size
                self._bytes += size
            self._entries.move_to_end(digest)
        while self._bytes > self._limit and len(self._entries) > len(bundle.digests):
            self._bytes -= self._entries.popitem(last=False)[1][1]
        return [self._entries[digest][0] for digest in bundle.digests]


inputs_cache = InputCache(limit=128 << 20)
_used: set[tuple[str, str]] = set()
one_at_a_time = threading.RLock()
"""Handlers keep caches and scratch arrays, which an executor's threads must not share."""


def is_first_use(handler: str, inputs: Sequence[Record]) -> bool:
    """Whether this process meets a handler and a model, a task's first input, for the first time, and may compile."""
    use = (handler, inputs[0].digest if inputs else "")
    first = use not in _used
    _used.add(use)
    return first


def run_job(bundle: Path, result: Path, inputs: Path) -> None:
    """Do the tasks in the file `bundle`, whose large inputs are in the folder `inputs`, and write `result`."""
    outcome = run_bundle(bundle.read_bytes, lambda digest: input_path(inputs, digest).read_bytes())
    write_file(result, outcome.encode(), durable=False)


def run_sent(bundle: bytes, inputs: dict[str, bytes]) -> bytes | None:
    """The result's file for a worker that shares no disk with the master, or None if it needs more `inputs`."""
    with one_at_a_time:
        if any(digest not in inputs for digest in inputs_cache.lacks(Bundle.decode(bundle))):
            return None
        return run_bundle(lambda: bundle, inputs.__getitem__).encode()


def run_bundle(read: Callable[[], bytes], fetch: Fetch) -> Result:
    """The result of the bundle that `read` gives. A failure is a result too."""
    result = Result(machine=platform.node())
    results: list[bytes] = []
    seconds: list[float] = []
    with one_at_a_time, one_thread():
        began = cores.cpu_seconds()
        try:
            bundle = Bundle.decode(read())
            result = replace(result, run=bundle.run, job=bundle.job)
            if bundle.software != SOFTWARE:
                message = f"The worker has {SOFTWARE}, but the master has {bundle.software}. Give them the same."
                return replace(result, failure="worker", message=message)
            inputs = inputs_cache.load(bundle, fetch)
            result = replace(result, cold=is_first_use(bundle.handlers[0], inputs))

            def task_at(index: int) -> Task:
                used = tuple([inputs[use] for use in bundle.uses[index].tolist()])
                return Task(bundle.handlers[index], unflatten(bundle.works[index]), used)

            for flat, task_seconds in cores.results_of(task_at, len(bundle.works)):
                results.append(flat)
                seconds.append(task_seconds)
        except (Exception, SystemExit) as error:
            result = _failed(result, error)
        return replace(result, results=results, seconds=np.array(seconds), cpu_seconds=cores.cpu_seconds() - began)


def _failed(result: Result, error: BaseException) -> Result:
    if isinstance(error, DamagedRecord):
        return replace(result, failure="worker", message=f"A file reached the worker damaged: {error}.")
    if isinstance(error, InputError | SolveError):
        return replace(result, failure="input" if isinstance(error, InputError) else "solve", message=str(error))
    if isinstance(error, WorkerError):
        return replace(result, failure="worker", message=str(error))
    if isinstance(error, ImportError):
        message = f"The worker cannot import a package ({error}). Install it where the workers run."
        return replace(result, failure="worker", message=message)
    return replace(result, failure="worker", message="".join(traceback.format_exception(error, limit=-4)).strip())
