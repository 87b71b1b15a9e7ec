"""The table of what a worker can do. A handler is imported when its first task arrives."""

from collections.abc import Callable
from functools import cache
from pkgutil import resolve_name

from gridsolve.formats.record import Record
from gridsolve.formats.task import Task
from gridsolve.memory import keep_freed_memory

# A handler takes a task's work and inputs. It raises `SolveError` where doing the task again cannot help.
_HANDLERS = {
    "hjb": "gridsolve.worker.hjb.tasks:handle",
    "probe": "gridsolve.worker.probe:handle",
    "case": "gridsolve.running.sweep_case:handle",
    "equilibrium": "gridsolve.worker.equilibrium.tasks:handle",
    "bellman.maximise": "gridsolve.worker.bellman.tasks:maximise",
    "bellman.evaluate": "gridsolve.worker.bellman.tasks:evaluate",
    "bellman.howard": "gridsolve.worker.bellman.tasks:howard",
}


def execute(task: Task) -> Record:
    return _handler(task.handler)(task.work, task.inputs)


@cache
def _handler(name: str) -> Callable[[Record, tuple[Record, ...]], Record]:
    """A name that is not in the table is a `module:function`, as in tests."""
    keep_freed_memory()
    return resolve_name(_HANDLERS.get(name, name))
