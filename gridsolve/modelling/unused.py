"""Finds what a model defines and nothing uses. A misspelt method or setting would be passed over in silence."""

import dataclasses
import inspect
from collections.abc import Iterable, Mapping
from numbers import Real

from gridsolve.errors import InputError, closest
from gridsolve.modelling.mentions import mentioned
from gridsolve.modelling.model import Model, kind_of, no_effect, no_setting
from gridsolve.modelling.settings import default_of, differs, is_users, owner_of
from gridsolve.modelling.signature import parameters

_INDIRECT = {"getattr", "vars", "__dict__", "asdict", "astuple", "attrgetter", "eval"}
"""With any of these, code may read a setting without naming it."""

_GENERATED = {"__repr__", "__replace__"}
"""What a dataclass adds, which reads every setting."""

_WITHOUT_DEFAULT = {"terminal": "self, s", "rates": "self, s, u"}
"""The arguments of the methods that an HJB model may have, though gs.HJB does not."""


def arguments_of(model: Model, method: str) -> str:
    """The arguments that a method must have, as they are written after its name."""
    default = getattr(kind_of(type(model)), method, None)
    return ", ".join(parameters(default)) if default else _WITHOUT_DEFAULT[method]


def defines(model: Model, name: str) -> bool:
    """Whether the user's class has this method, beside any default of its kind."""
    owner = next((cls for cls in type(model).__mro__ if name in vars(cls)), None)
    return owner is not None and is_users(owner)


def check_methods(
    model: Model, required: tuple[str, ...], optional: tuple[str, ...], foreign: Mapping[str, str]
) -> None:
    """Refuses a method that is missing or misspelt, or one of the `foreign` that nothing calls, with its fix."""
    title = type(model).__name__
    own = {
        name: member
        for cls in reversed(type(model).__mro__)
        for name, member in vars(cls).items()
        if not name.startswith("__")
        and is_users(cls)
        and callable(getattr(member, "func", getattr(member, "fget", member)))
    }
    known = (*required, *optional)
    missing = [name for name in known if not defines(model, name)]
    for name in sorted(own.keys() - mentioned(own.values()) - set(known)):
        if fix := f"Did you mean `{close}`?" if (close := closest(name, missing)) else foreign.get(name):
            raise InputError(f"{title} has a method `{name}` that nothing calls. {fix}")
    for name in known:
        if name in required and name in missing:
            raise InputError(f"{title} needs a method `{name}`.")
        if not callable(getattr(model, name)):
            arguments = arguments_of(model, name)
            raise InputError(f"`{name}` must be a method that returns its value: def {name}({arguments}).")


def unused_notes(model: Model, traced: Iterable[str]) -> list[str]:
    """Notes on the settings that no method reads, and on the methods of a state `s` that are not `traced` or called."""
    classes, kind = type(model).__mro__[:-1], kind_of(type(model))
    members = [item for cls in filter(is_users, classes) for item in vars(cls).items() if item[0] not in _GENERATED]
    used = mentioned(member for _, member in members)
    notes = _idle_notes(model, kind)
    if used & _INDIRECT:
        return notes
    used |= mentioned([getattr(kind, "discount", None)]) | {*dir(kind), *traced}
    used |= {"horizon", "terminal"} if hasattr(model, "horizon") else set()
    settings = [field.name for field in dataclasses.fields(model)]
    # A mixin's number, or one assigned to a finished class, is no setting.
    strays = {name for name, member in members if isinstance(member, Real) and name[0] != "_"} - {*used, *settings}
    notes += [no_setting(type(model), name) for name in sorted(strays) if closest(name, settings)]
    unread = [name for name in settings if name not in used]
    _refuse_near_misses(model, kind, unread)
    if unread := [name for name in unread if not isinstance(getattr(model, name), str)]:  # text may label a case
        notes.append(
            f"No method reads `{'`, `'.join(unread)}`, so changing {'them' if len(unread) > 1 else 'it'} has no "
            "effect. What the class body computes from a setting stays fixed, unless it is a @property."
        )
    if uncalled := sorted({name for name, member in members if name not in used and _takes_state(member)}):
        inherited = {name: member for cls in reversed(kind.__mro__) for name, member in vars(cls).items()}
        ours = ", ".join(name for name, member in inherited.items() if _takes_state(member))
        notes.append(f"Nothing calls `{'`, `'.join(uncalled)}`. The methods of a gs.{kind.__name__} include {ours}.")
    return notes


def _idle_notes(model: Model, kind: type[Model]) -> list[str]:
    """On numerical settings without effect, but for those of an approximation that the caller has left."""
    cls = type(model)
    idle = model._idle() if model.approximation == default_of(cls, "approximation") else {}
    if "max_level" in model._approximations[model.approximation] and not model._refines():
        idle.setdefault("max_level", no_effect("max_level", "a regular grid", "a `threshold`"))
    return [
        why
        for name, why in idle.items()
        if differs(getattr(model, name), default_of(kind, name))
        and not owner_of(cls, name).__module__.startswith("gridsolve.models.")
    ]


def _takes_state(member: object) -> bool:
    return inspect.isfunction(member) and list(parameters(member))[1:2] == ["s"]


def _refuse_near_misses(model: Model, kind: type[Model], unread: list[str]) -> None:
    ours = [field.name for field in dataclasses.fields(kind)]
    for name in unread:
        if close := closest(name, ours):
            raise InputError(
                f"{type(model).__name__} has a setting `{name}` that nothing reads. Did you mean `{close}`?"
            )
