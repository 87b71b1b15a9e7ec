"""A job's tasks on all the cores of its slot. Each task still runs on one thread, so the bits are the same."""

import multiprocessing
import os
import time
from collections.abc import Callable, Generator
from concurrent.futures import ProcessPoolExecutor

from gridsolve.formats.bundle import flatten
from gridsolve.formats.task import Task
from gridsolve.worker.handlers import execute

CORES = "GRIDSOLVE_CORES"
"""The variable in which a job's launcher says how many it has."""

FORK_SECONDS = 0.2
"""Less work is not worth forking for."""

CHUNKS_PER_CORE = 16

_latest_seconds: dict[str, float] = {}
_task_at: Callable[[int], Task]


def results_of(task_at: Callable[[int], Task], count: int) -> Generator[tuple[bytes, float], None, None]:
    """In order, each task's flat result and its share of the wall time.

    A handler's first task is done here, so that the forked processes inherit its kernels.
    """
    cores = int(os.environ.get(CORES) or 1)
    for index in range(count):
        task, left = task_at(index), count - index
        if min(cores, left) > 1 and left * _latest_seconds.get(task.handler, 0.0) > FORK_SECONDS:
            for flat, seconds in _forked(task_at, range(index, count), min(cores, left)):
                _latest_seconds[task.handler] = seconds
                yield flat, seconds / min(cores, left)
            return
        flat, _latest_seconds[task.handler] = _timed(task)
        yield flat, _latest_seconds[task.handler]


def cpu_seconds() -> float:
    """Of this thread, and of the forked processes that have ended."""
    times = os.times()
    return time.thread_time() + (times.children_user + times.children_system if CORES in os.environ else 0.0)


def _forked(task_at: Callable[[int], Task], indices: range, cores: int) -> Generator[tuple[bytes, float], None, None]:
    global _task_at
    _task_at = task_at  # The children inherit it, and with it the inputs, which need not be copied.
    with ProcessPoolExecutor(cores, multiprocessing.get_context("fork")) as children:
        yield from children.map(_in_child, indices, chunksize=max(1, len(indices) // (CHUNKS_PER_CORE * cores)))


def _in_child(index: int) -> tuple[bytes, float]:
    return _timed(_task_at(index))


def _timed(task: Task) -> tuple[bytes, float]:
    began = time.perf_counter()
    return flatten(execute(task)), time.perf_counter() - began
