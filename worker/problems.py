"""Keeps the problems that were decoded last, with all that they have worked out, for the tasks that follow."""

import threading
from typing import TypeVar

from gridsolve.formats.record import Record
from gridsolve.problems.kinds import problem_of
from gridsolve.problems.problem import Problem

Kind = TypeVar("Kind", bound=Problem)

_MOST = 8
_kept: dict[str, Problem] = {}
_guard = threading.Lock()


def decoded(kind: type[Kind], model: Record) -> Kind:
    with _guard:
        problem = _kept[model.digest] = _kept.pop(model.digest) if model.digest in _kept else problem_of(model)
        if len(_kept) > _MOST:
            del _kept[next(iter(_kept))]
    assert isinstance(problem, kind)
    return problem
