"""What a calibration is asked: a model, its free settings and the residuals. It is the run's `model.arrow`."""

import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from gridsolve.arrays import Json, part, prefixed
from gridsolve.calibration.search import Point, spread
from gridsolve.errors import InputError, whole_number
from gridsolve.formats.bundle import as_stored
from gridsolve.formats.record import Record
from gridsolve.master.display import Display
from gridsolve.modelling import shipping
from gridsolve.modelling.model import Model
from gridsolve.running import launch
from gridsolve.running.model_source import find_function
from gridsolve.running.request import Request
from gridsolve.solution.solution import Solution

Residuals = Callable[[Any, Solution], Mapping[str, Any]]
"""Takes the model, which is of the user's own class, and its solution."""

_code: dict[str, tuple[Model, Residuals]] = {}
"""The model and the residuals of the calibrations that this process has met, by digest."""


@dataclass(frozen=True)
class Question:
    record: Record

    @property
    def bounds(self) -> dict[str, list[float]]:
        return {name: ends for name, *ends in self.record.meta["free"]}

    @property
    def starts(self) -> list[Point]:
        return [tuple(point) for point in self.record.meta["starts"]]

    def settings(self, point: Sequence[float]) -> dict[str, float]:
        return _settings(self.bounds, point)

    def code(self) -> tuple[Model, Residuals]:
        """This runs the code that the record carries, unless the user's own objects are at hand."""
        if (digest := self.record.digest) not in _code:
            model, residuals = (
                shipping.unpack(Record({}, part(self.record.arrays, name)))[0] for name in ("model/", "residuals/")
            )
            assert isinstance(model, Model) and callable(residuals)
            _code[digest] = model, residuals
        return _code[digest]


@contextmanager
def asked(
    request: Request, free: Mapping[str, Sequence[float]], residuals: Residuals | str, starts: int, display: Display
) -> Iterator[Question]:
    """Checks all that can be checked. Within the block, trials in this process use the user's own objects."""
    bounds, function = _bounds(request, free), _function(residuals)
    points = spread(len(bounds), whole_number("starts", starts))
    own = request.own_settings()
    points[0] = tuple(_share(own.get(name), *ends) for name, ends in bounds.items())
    with shipping.files_read() as files:
        model = _first_model(request, bounds, points, display)
    meta: Json = {
        "kind": "calibration",
        "name": f"calibration of {request.kind.__name__}",
        "options": request.options(),
    }
    meta |= {"free": [[name, *ends] for name, ends in bounds.items()], "starts": points}
    arrays = prefixed(shipping.pack(model, files, "The model"), "model/")
    arrays |= prefixed(shipping.pack(function, set(), "`residuals`"), "residuals/")
    record = as_stored(Record(meta, arrays))
    _code[record.digest] = model, function
    try:
        yield Question(record)
    finally:
        _code.pop(record.digest, None)


def _settings(bounds: Mapping[str, Sequence[float]], point: Sequence[float]) -> dict[str, float]:
    pairs = zip(bounds.items(), point, strict=True)
    return {
        name: min(max((1 - share) * lower + share * upper, lower), upper) for (name, (lower, upper)), share in pairs
    }


def _share(value: object, lower: float, upper: float) -> float:
    """The search begins at the model's own value, if that is within the bounds."""
    share = (float(value) - lower) / (upper - lower) if isinstance(value, Real) else 0.5
    return share if 0.01 <= share <= 0.99 else 0.5


def _first_model(
    request: Request, bounds: Mapping[str, Sequence[float]], starts: list[Point], display: Display
) -> Model:
    """It is traced here, so that a broken model stops at once. It may be broken at some settings only."""
    refusals = []
    for point in [starts[0], *spread(len(bounds), 3, 1)]:
        try:
            launch.traced(model := request.model(_settings(bounds, point)), request.options(), display)
            return model
        except InputError as error:
            refusals.append(error)
    raise refusals[0]


def _bounds(request: Request, free: Mapping[str, Sequence[float]]) -> dict[str, tuple[float, float]]:
    if not isinstance(free, Mapping) or not free:
        raise InputError('`free` gives the bounds of each setting to find, as in {"r": (0.01, 0.035)}.')
    request.check_names(free)
    bounds, own = {}, request.own_settings()
    for name, ends in free.items():
        try:
            lower, upper = map(float, ends)
        except (TypeError, ValueError):
            raise InputError(f"The free setting `{name}` needs a lower and an upper bound, not {ends!r:.60}.") from None
        if not -np.inf < lower < upper < np.inf:
            raise InputError(
                f"The bounds of `{name}` must be finite, with the lower first, not {lower:g} and {upper:g}."
            )
        if isinstance(value := own.get(name), bool) or not isinstance(value, Real | None):
            raise InputError(f"Only a number can be free, and `{name}` is {value!r:.60}. Give each entry a setting.")
        bounds[name] = lower, upper
    return bounds


def _function(residuals: Residuals | str) -> Residuals:
    function = find_function(residuals, "residuals") if isinstance(residuals, str) else residuals
    try:
        inspect.signature(function).bind(None, None)
    except (TypeError, ValueError):
        raise InputError(
            "`residuals` must be a function of the model and its solution, which returns a dict."
        ) from None
    return function
