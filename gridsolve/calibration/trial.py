"""One trial, as a worker does it: a whole solve at some settings, and the residuals of its solution."""

import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from gridsolve.arrays import Array
from gridsolve.calibration.question import Question, Residuals
from gridsolve.errors import GridsolveError, InputError, SolveError, WorkerError
from gridsolve.formats.bundle import as_stored, flatten
from gridsolve.formats.record import Record
from gridsolve.formats.typed import decode, encode
from gridsolve.master.held import solve_on_held_grids
from gridsolve.master.in_process import solve_in_process
from gridsolve.master.ledger import Ledger
from gridsolve.master.methods import method_for
from gridsolve.modelling import untraced
from gridsolve.modelling.model import Model
from gridsolve.modelling.tracer import trace
from gridsolve.modelling.user_code import failing_line
from gridsolve.running.request import Request
from gridsolve.solution.solution import Solution
from gridsolve.solution.solved import Solved
from gridsolve.threads import one_thread

_SLIPS = (AttributeError, KeyError, NameError, TypeError)
"""These errors of `residuals` are mistakes in its code, which other settings would not mend."""


@dataclass(frozen=True)
class Order:
    point: list[float]
    holds_grid: bool
    """Whether to keep the grids of the solution that it starts from."""

    wants_solution: bool


@dataclass
class Outcome:
    residuals: list[tuple[str, float]] | None = None
    """In the user's order, or None if the trial failed."""

    messages: list[str] = field(default_factory=list)
    """Why it failed, or else the warnings that `residuals` gave."""

    held_grid: bool = False
    is_judged: bool = True
    """Whether the solution's error has been estimated."""

    model: Array | None = None
    state: Array | None = None
    """The solution, as the bytes of two records."""


def handle(work: Record, inputs: tuple[Record, ...]) -> Record:
    """`inputs` are the question and, if there is one, a nearby solution's traced model and state."""
    order, question, outcome = decode(Order, work), Question(inputs[0]), Outcome()
    base, residuals = question.code()
    with one_thread():
        try:
            model = Request(base).model(question.settings(order.point))
            traced = as_stored(trace(model, question.record.meta["options"]))
            state = _solved(traced, (inputs[1], inputs[2]) if inputs[1:] else None, order, outcome)
        except (ImportError, WorkerError):  # Another worker may have the package, or the device.
            raise
        except Exception as error:
            return encode(Outcome(messages=[_message(error)]))
        _measure(outcome, residuals, model, solution := solution_of(traced, state))
    outcome.is_judged = solution.accuracy.estimate is not None
    if order.wants_solution and outcome.residuals:
        outcome.model, outcome.state = (np.frombuffer(flatten(record), np.uint8) for record in (traced, state))
    return encode(outcome)


def judge(work: Record, inputs: tuple[Record, ...]) -> Record:
    """Estimates the error of a solution on a given grid. That takes longer than a solve, so only the answer gets it."""
    method = method_for(inputs[0])
    state = solve_in_process(method, method.problem.settings.max_iterations, method.to_be_judged(inputs[1]))
    return encode(Outcome(state=np.frombuffer(flatten(state), np.uint8)))


def _solved(model: Record, earlier: tuple[Record, Record] | None, order: Order, outcome: Outcome) -> Record:
    """Each short cut that fails is given up: first the held grids, and then the nearby solution."""
    method = method_for(model)
    cap = method.problem.settings.max_iterations
    if earlier and order.holds_grid:
        with suppress(SolveError):
            if state := solve_on_held_grids(model, earlier):
                outcome.held_grid = True
                return state
    if earlier and method.problem.horizon is None:
        with suppress(InputError, SolveError):
            return solve_in_process(method, cap, method.start(earlier, defers=True))
    return solve_in_process(method, cap, method.start(None, defers=True))


def solution_of(model: Record, state: Record, seconds: float = 0.0) -> Solution:
    ledger = Ledger(state="solved", wall_seconds=seconds)
    ledger.follow(method_for(model).progress(state))
    return Solution(Solved(model, state, untraced.unpack(model)), ledger, None)


def _measure(outcome: Outcome, residuals: Residuals, model: Model, solution: Solution) -> None:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            returned = residuals(model, solution)
        except (ImportError, WorkerError):
            raise
        except Exception as error:
            message = f"`residuals` failed{f' in {line}' if (line := failing_line(error)) else ''}: {_message(error)}"
            if isinstance(error, _SLIPS):
                raise InputError(message) from error
            outcome.messages = [message]
            return
    numbers = _numbers(returned)
    if wrong := [name for name, number in numbers.items() if not np.isfinite(number)]:
        outcome.messages = [f"The residual `{wrong[0]}` is {numbers[wrong[0]]}."]
    else:
        outcome.residuals, outcome.messages = list(numbers.items()), list({str(own.message): 0 for own in caught})


def _numbers(returned: object) -> dict[str, float]:
    """An array `m` becomes m1, m2 and so on."""
    refusal = f'`residuals` must return a dict of numbers, as in {{"capital": 0.1}}, not {returned!r:.60}.'
    if not isinstance(returned, Mapping):
        raise InputError(refusal)
    numbers: dict[str, float] = {}
    for name, value in returned.items():
        try:
            array = np.asarray(np.nan if value is None else value, float)
        except (TypeError, ValueError):
            raise InputError(refusal) from None
        numbers |= {f"{name}{k if array.ndim else ''}": entry for k, entry in enumerate(array.ravel().tolist(), 1)}
    if not numbers:
        raise InputError(refusal)
    return numbers


def _message(error: Exception) -> str:
    return " ".join((str(error) if isinstance(error, GridsolveError) else f"{type(error).__name__}: {error}").split())
