"""The errors that users see. Each message names the cause and the fix."""

import difflib
import math
import traceback
from collections.abc import Iterable
from numbers import Integral, Real


class GridsolveError(Exception):
    """The base of every error that gridsolve raises on purpose."""

    def _render_traceback_(self) -> list[str]:
        """What a notebook shows: the user's own calls and the message, without the frames inside gridsolve."""
        calls = [
            (frame, line)
            for frame, line in traceback.walk_tb(self.__traceback__)
            if frame.f_globals.get("__name__", "").partition(".")[0] not in ("gridsolve", "contextlib", "IPython")
        ]
        lines = [line.rstrip() for line in traceback.StackSummary.extract(iter(calls)).format()]
        return [*lines, f"{type(self).__name__}: {self}"]


class InputError(GridsolveError):
    """A model, setting, file or argument is wrong."""


class SolveError(GridsolveError):
    """A run failed or did not converge. Its finished steps stay in the run directory."""


class NotConverged(SolveError):
    """A run has used up its iterations."""


class AccuracyWarning(UserWarning):
    """A solution's estimated error is above the default target, or there is a doubt about its distribution."""


class WorkerError(GridsolveError):
    """This machine cannot do a task, though another might."""


def whole_number(name: str, value: object, least: int = 1) -> int:
    value = int(value) if isinstance(value, float) and value.is_integer() else value
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"`{name}` must be a whole number of {least} or more, not {value!r}.")
    return int(value)


def positive_number(name: str, value: object, example: str, below: float = math.inf) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < below:
        span = "above 0" if below == math.inf else f"between 0 and {below:g}"
        raise InputError(f"`{name}` must be a number {span}, such as {example}, not {value!r:.60}.")
    return float(value)


def closest(name: str, known: Iterable[str], cutoff: float = 0.8) -> str | None:
    """The one of the `known` names that `name` may be a misspelling of."""
    by_lower_case = {word.lower(): word for word in known}
    close = difflib.get_close_matches(str(name).lower(), by_lower_case, 1, cutoff)
    return by_lower_case[close[0]] if close else None


def did_you_mean(name: str, known: Iterable[str], cutoff: float = 0.6) -> str:
    """A sentence that offers the closest of the `known` names, or else lists them."""
    words = list(known)
    if close := closest(name, words, cutoff):
        return f"Did you mean `{close}`?"
    if not words:
        return "There are none."
    return f"The choices are {', '.join(words[:24])}{', ...' if len(words) > 24 else ''}."
