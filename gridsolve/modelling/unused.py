"""Finds what a model defines and nothing uses. A misspelt method or setting would be passed over in silence."""

import contextlib
import dataclasses
import inspect
import sys
from collections.abc import Iterable
from typing import Any

from gridsolve.errors import InputError, closest
from gridsolve.modelling.model import Model
from gridsolve.modelling.user_code import LIBRARIES

_INDIRECT = {"getattr", "vars", "__dict__", "asdict", "astuple", "attrgetter", "eval"}
"""With any of these, code may read a setting without naming it."""

_GENERATED = {"__repr__", "__replace__"}
"""What a dataclass adds, which reads every setting."""


def is_users(cls: type) -> bool:
    return not cls.__module__.startswith("gridsolve.modelling.")


def mentioned(members: Iterable[Any]) -> set[str]:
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


def _reached(function: Any) -> list[Any]:
    """What a function names among its globals, in the modules there, and in the scopes around it."""
    names = _names(function.__code__)
    reached = [function.__globals__.get(name) for name in names]
    reached += [vars(module).get(name) for module in filter(inspect.ismodule, reached) for name in names]
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # a cell may be empty
            reached.append(cell.cell_contents)
    return reached


def _is_helper(value: Any, caller: str) -> bool:
    """Whether this is a function or class of the user's, and not of a library."""
    if not callable(value) or (inspect.isclass(value) and issubclass(value, Model)):
        return False
    module = str(getattr(value, "__module__", ""))
    file = getattr(sys.modules.get(module), "__file__", None) or ""
    return module == caller or not (module.startswith("gridsolve.") or file.startswith(LIBRARIES))


def _names(code: Any) -> set[str]:
    return set(code.co_names).union(*(_names(inner) for inner in code.co_consts if inspect.iscode(inner)))


def unused_notes(model: Model) -> list[str]:
    """Notes on the settings that no method reads, and on the methods of a state `s` that none calls."""
    classes = [cls for cls in type(model).__mro__ if cls is not object]
    kind = next(cls for cls in classes if issubclass(cls, Model) and not is_users(cls))
    members = [item for cls in filter(is_users, classes) for item in vars(cls).items() if item[0] not in _GENERATED]
    used = mentioned(member for _, member in members)
    if used & _INDIRECT:
        return []
    used |= mentioned([getattr(kind, "discount", None)]) | set(dir(kind))
    notes = []
    unread = [field.name for field in dataclasses.fields(model) if field.name not in used]
    _refuse_near_misses(model, kind, unread)
    if unread := [name for name in unread if not isinstance(getattr(model, name), str)]:  # text may label a case
        notes.append(
            f"No method reads `{'`, `'.join(unread)}`, so changing {'them' if len(unread) > 1 else 'it'} has no "
            "effect. What the class body computes from a setting stays fixed, unless it is a @property."
        )
    if uncalled := sorted({name for name, member in members if name not in used and _takes_state(member)}):
        ours = ", ".join(name for name, member in vars(kind).items() if _takes_state(member))
        notes.append(f"Nothing calls `{'`, `'.join(uncalled)}`. The methods of a gs.{kind.__name__} include {ours}.")
    return notes


def _takes_state(member: Any) -> bool:
    return inspect.isfunction(member) and list(inspect.signature(member).parameters)[1:2] == ["s"]


def _refuse_near_misses(model: Model, kind: type[Model], unread: list[str]) -> None:
    ours = [field.name for field in dataclasses.fields(kind)]
    for name in unread:
        if name == "horizon":
            raise InputError(f"{type(model).__name__} sets a `horizon`, but a gs.{kind.__name__} model has no end.")
        if close := closest(name, ours):
            raise InputError(
                f"{type(model).__name__} has a setting `{name}` that nothing reads. Did you mean `{close}`?"
            )
