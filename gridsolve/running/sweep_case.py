"""One case of a sweep, as a worker does it: a whole solve, and the figures for its row of the table."""

import dataclasses
import time

import numpy as np

from gridsolve.arrays import Json
from gridsolve.errors import GridsolveError, NotConverged, WorkerError
from gridsolve.formats.bundle import flatten
from gridsolve.formats.record import Record
from gridsolve.master.in_process import solve_in_process
from gridsolve.master.method import Progress
from gridsolve.master.methods import method_for
from gridsolve.modelling import untraced
from gridsolve.solution.accuracy import accuracy_of
from gridsolve.solution.check import Examination
from gridsolve.solution.solved import Points, Solved

CHECK_POINTS = 4000


def handle(work: Record, inputs: tuple[Record, ...]) -> Record:
    """`inputs` are the model and state to start from, if any. A failure is a result, so that the other cases go on."""
    model, began = Record(work.meta["model"], work.arrays), time.thread_time()
    cap = max(model.meta["settings"]["max_iterations"], work.meta["max_iterations"] or 0)
    try:
        method = method_for(model)
        state = method.start((inputs[0], inputs[1]) if inputs else None)
        if budget := work.meta.get("budget"):
            state = method.with_budget(state, budget)
        state = solve_in_process(method, cap, state)
    except (ImportError, WorkerError):  # Another worker may have the package, or the device.
        raise
    except Exception as error:
        capped = {"cap": cap} if isinstance(error, NotConverged) else {}
        return Record({"row": {"state": "failed", "message": _message(error), **capped}})
    progress, seconds = method.progress(state), time.thread_time() - began
    solved, notes = Solved(model, state, untraced.unpack(model)), [progress.shortfall, *progress.notes]
    row = _outcome(solved, progress)
    try:
        row |= _figures(solved, notes)
    except Exception as error:
        row["message"] = f"{progress.shortfall} Its check failed: {_message(error)}".strip()
    meta = {"row": row, "progress": dataclasses.asdict(progress), "seconds": seconds}
    return Record(meta, {"state": np.frombuffer(flatten(state), np.uint8)})


def _outcome(solved: Solved, progress: Progress) -> Json:
    """A case fails if it misses a target that the user set. `budget` is there if a larger one would go on."""
    accuracy, review = accuracy_of(solved), solved.checkpoint.review
    failed = progress.shortfall and solved.model.meta["options"].get("accuracy")
    row: Json = {"state": "failed" if failed else "solved", "iterations": progress.iterations}
    row |= {"points": progress.points, "error_estimate": accuracy.estimate, "accuracy_met": accuracy.met}
    return row | ({"budget": review.budget} if progress.shortfall and review and review.exhausted else {})


def _message(error: Exception) -> str:
    return " ".join((str(error) if isinstance(error, GridsolveError) else f"{type(error).__name__}: {error}").split())


def _figures(solved: Solved, notes: list[str]) -> Json:
    """Every case is simulated with the same random numbers, so that means differ by the settings and not by luck."""
    check = Examination(solved, None if solved.model.meta["untraced"] else CHECK_POINTS).check()
    figures = {f"log10_error_{name}": figure for name, figure in check["log10_error"].items()}
    figures["outside_box"] = check["outside_box"]
    if solved.evaluator.has_value:
        x, discrete = solved.centre()
        figures["value_at_centre"] = solved.value(Points(x[:, None], np.array([discrete]), np.zeros(1, int))).item()
    figures |= {f"mean_{name}": mean for name, mean in check["means"].items()}
    return {**figures, "message": " ".join(dict.fromkeys([*notes, *check["warnings"]])).strip() or None}
