"""Tasks and whole solves in this process, with no files, and with the bits that a worker would give."""

import time
from collections.abc import Sequence

import numpy as np

from gridsolve.errors import InputError, SolveError
from gridsolve.formats.bundle import Result, as_stored, flatten, unflatten
from gridsolve.formats.record import Record
from gridsolve.formats.task import Task
from gridsolve.master.active_run import check_cap
from gridsolve.master.bundler import JOB_BYTES
from gridsolve.master.method import Method
from gridsolve.threads import one_thread
from gridsolve.worker.handlers import execute
from gridsolve.worker.job import is_first_use, one_at_a_time


def solve_in_process(method: Method, max_iterations: int | None = None, start: Record | None = None) -> Record:
    """The state that `loop.run` would end in, bit for bit."""
    with one_thread():
        state = as_stored(method.start(None) if start is None else start)
        while not (progress := method.progress(state)).solved:
            check_cap(progress, max_iterations)
            results = (unflatten(_result(task, progress.iterations + 1)) for task in method.plan(state))
            state = as_stored(method.absorb(state, results))
        return state


def work_for(seconds: float, tasks: Sequence[Task], start: int, iteration: int) -> Result:
    """The results of the tasks from `start` on, until `seconds` have passed or they would fill a job's file.

    An unexpected error ends them too, as a `failure`, so that the task gets the retries and the report of a job.
    """
    results: list[bytes] = []
    size, failed, cold = 0, False, is_first_use((first := tasks[start]).handler, first.inputs)
    with one_at_a_time:
        cpu_began, times = time.thread_time(), [time.perf_counter()]
        try:
            for index in range(start, len(tasks)):
                results.append(_result(tasks[index], iteration))
                times.append(time.perf_counter())
                size += len(results[-1])
                if times[-1] - times[0] > seconds or size > JOB_BYTES:
                    break
        except (InputError, SolveError):
            raise
        except (Exception, SystemExit):
            failed = True
    ends, cpu = np.array(times), time.thread_time() - cpu_began
    return Result(
        results=results, seconds=ends[1:] - ends[:-1], cpu_seconds=cpu, cold=cold, failure="worker" if failed else ""
    )


def as_sent(task: Task) -> Task:
    """The task as a worker would get it."""
    return Task(task.handler, as_stored(task.work), tuple(map(as_stored, task.inputs)), task.cost)


def _result(task: Task, iteration: int) -> bytes:
    """A flat copy, since a handler may use its arrays again."""
    try:
        return flatten(execute(as_sent(task)))
    except (InputError, SolveError) as error:
        error.args = (f"Iteration {iteration}: {error}",)
        raise
