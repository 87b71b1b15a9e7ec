"""The names that a model's code mentions, read from its bytecode."""

import contextlib
import functools
import inspect
import sys
from collections.abc import Iterable
from types import CodeType, FunctionType

from gridsolve.modelling.model import Model
from gridsolve.modelling.user_code import LIBRARIES


def mentioned(members: Iterable[object]) -> set[str]:
    """The attributes and globals that these methods name, themselves or in the user's functions that they call."""
    names: set[str] = set()
    seen: set[int] = set()
    waiting = list(members)
    while waiting:
        member = waiting.pop()
        if id(member) in seen:
            continue
        seen.add(id(member))
        if inspect.isclass(member):
            waiting += vars(member).values()
        elif inspect.isfunction(member):
            names |= _names(member.__code__)
            waiting += (value for value in _reached(member) if _is_helper(value, str(member.__module__)))
        elif member is not None and not inspect.ismodule(member):
            wrapped = (getattr(member, name, None) for name in ("func", "fget", "__wrapped__"))
            waiting += filter(inspect.isfunction, wrapped)
    return names


def mentioned_from(cls: type, methods: Iterable[str]) -> set[str]:
    """The names that these methods of a class mention, themselves or through its other methods and properties."""
    names: set[str] = set()
    waiting = set(methods)
    while waiting:
        waiting = mentioned(getattr(cls, name, None) for name in waiting if not name.startswith("__")) - names
        names |= waiting
    return names


def _reached(function: FunctionType) -> list[object]:
    """What a function names among its globals, in the modules there, and in the scopes around it."""
    names = _names(function.__code__)
    reached = [function.__globals__.get(name) for name in names]
    reached += [vars(module).get(name) for module in filter(inspect.ismodule, reached) for name in names]
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # a cell may be empty
            reached.append(cell.cell_contents)
    return reached


def _is_helper(value: object, caller: str) -> bool:
    """Whether this is a function or class of the user's, and not of a library."""
    if not callable(value) or (inspect.isclass(value) and issubclass(value, Model)):
        return False
    module = str(getattr(value, "__module__", ""))
    file = getattr(sys.modules.get(module), "__file__", None) or ""
    return module == caller or not (module.startswith("gridsolve.") or file.startswith(LIBRARIES))


@functools.lru_cache(maxsize=4096)
def _names(code: CodeType) -> frozenset[str]:
    return frozenset(code.co_names).union(*(_names(inner) for inner in code.co_consts if inspect.iscode(inner)))
