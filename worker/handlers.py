"""A task names its handler, as `module:function`. A worker imports it when its first task arrives."""

from collections.abc import Callable
from functools import cache
from pkgutil import resolve_name

from gridsolve.formats.record import Record
from gridsolve.formats.task import Task
from gridsolve.memory import keep_freed_memory

Handler = Callable[[Record, tuple[Record, ...]], Record]
"""Takes a task's work and inputs. It raises `SolveError` where doing the task again cannot help."""


def name_of(function: Callable[..., object]) -> str:
    return f"{function.__module__}:{function.__qualname__}"


def execute(task: Task) -> Record:
    return _handler(task.handler)(task.work, task.inputs)


@cache
def _handler(name: str) -> Handler:
    keep_freed_memory()
    return resolve_name(name)
