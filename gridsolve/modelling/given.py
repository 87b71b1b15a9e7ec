"""Which numerical settings a user has given, and so fixed, and which are left to the solver.

A setting is given if the model's class or the call that made the model names it, even at its default value. One that
the model's own methods read is a parameter of the model, and is not given.
"""

import dataclasses
import functools
import traceback
from collections.abc import Iterable
from types import FrameType

from gridsolve.modelling.settings import is_users, owner_of
from gridsolve.modelling.user_code import is_ours

GRID_SETTINGS = frozenset(
    "degree stretch level basis threshold max_level points max_points refine_by combine split".split()  # noqa: SIM905
)
NUMERICAL_SETTINGS = GRID_SETTINGS | frozenset(
    "approximation tolerance starts howard anderson damping batch max_iterations".split()  # noqa: SIM905
)

_REPLACE = getattr(dataclasses, "_replace", dataclasses.replace).__code__
_CACHED_PROPERTY = functools.cached_property.__get__.__code__
_COPIED = "settings that were copied, not named"


def note_call(model: object, settings: Iterable[str], caller: FrameType) -> None:
    """Records the settings that a call passes to a new model, and for each whether the user named it."""
    copied = caller.f_locals.get(_COPIED, ()) if caller.f_code is _REPLACE else ()
    passed = {name: name not in copied for name in settings if name in NUMERICAL_SETTINGS}
    vars(model)["_named_settings"] = passed | vars(model).get("_named_settings", {})


def note_read(model: object, name: str, reader: FrameType) -> None:
    """Records that the code in `reader` has read the numerical setting `name`."""
    if reader.f_code is _REPLACE:
        # It passes every setting to the copy. Its frame carries the list of those that nobody named to `note_call`.
        if not vars(model).get("_named_settings", {}).get(name):
            reader.f_locals[_COPIED] = (*reader.f_locals.get(_COPIED, ()), name)
    elif not is_ours(reader) and name not in read_settings(model) and _defines_the_model(reader):
        vars(model)["_read_settings"] = read_settings(model) | {name}


def _defines_the_model(reader: FrameType) -> bool:
    """Whether this is the user's code, run to make or to trace a model. A script that prints a setting is not."""
    if reader.f_globals.get("__name__") == "dataclasses" or reader.f_code.co_name == "__repr__":
        return False
    callers = (frame.f_code for frame, _ in traceback.walk_stack(reader))
    return any(code.co_name in ("__post_init__", "_trace") or code is _CACHED_PROPERTY for code in callers)


def read_settings(model: object) -> frozenset[str]:
    """The numerical settings that the model's own methods have read."""
    return vars(model).get("_read_settings", frozenset())


def given(model: object, settings: Iterable[str]) -> list[str]:
    """Those of a traced model's `settings` that are numerical and given, in alphabetical order."""
    named = vars(model).get("_named_settings", {})
    return [
        name
        for name in sorted(NUMERICAL_SETTINGS.intersection(settings) - read_settings(model))
        if named.get(name) or is_users(owner_of(type(model), name))
    ]


def shared_name_notes(model: object, settings: Iterable[str]) -> list[str]:
    """A note on each of a kind's `settings` that the traced model has taken as a parameter of its own."""
    return [
        f"The model's methods read `{name}`, which is also the name of a solver setting, so the one value may steer "
        "the solver as well. If it is a parameter of the model, give it another name."
        for name in sorted(read_settings(model).intersection(settings))
    ]
