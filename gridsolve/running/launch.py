"""The stages of a run. All that can be checked is checked before the run directory is made."""

import os
import shutil
import tempfile
import threading
import warnings
from pathlib import Path

from gridsolve.arrays import Json
from gridsolve.errors import AccuracyWarning, InputError, SolveError
from gridsolve.formats.bundle import as_stored
from gridsolve.formats.record import Record
from gridsolve.master import loop
from gridsolve.master.checkpoint import Checkpoint
from gridsolve.master.display import Display
from gridsolve.master.ledger import Ledger
from gridsolve.master.methods import method_for
from gridsolve.master.pace import Pace
from gridsolve.master.run_directory import RunDirectory
from gridsolve.master.temporary_run import TemporaryRun
from gridsolve.modelling.model import Model
from gridsolve.modelling.tracer import trace
from gridsolve.running import trial
from gridsolve.running.device import check_device, check_model
from gridsolve.running.placement import POOLS, Standing
from gridsolve.solution.solution import Solution
from gridsolve.solution.solved import Solved
from gridsolve.submit.backend import Backend
from gridsolve.symbolic.graph import Functions
from gridsolve.threads import one_thread

_SLOW_SECONDS = 3.0
_LARGE_MODEL = 3000
"""The operations of a model that takes some seconds to compile."""

Earlier = tuple[Record, Record] | None
"""The traced model and the solved state of a run to start from."""

Out = str | os.PathLike[str] | None


def traced(model: Model, options: Json, display: Display) -> Record:
    slow = threading.Timer(_SLOW_SECONDS, display.note, [f"Tracing {type(model).__name__}, which takes a while."])
    slow.start()
    try:
        with one_thread():
            record = as_stored(trace(model, options))
    finally:
        slow.cancel()
        slow.join()
    if (size := sum(len(graph["instructions"]) for graph in record.meta["graphs"].values())) >= _LARGE_MODEL:
        display.note(f"Compiling a model of {size:,} operations. That may take a while, and is kept for later runs.")
    for note in record.meta["notes"]:
        display.note(f"Note: {note}")
    check_model(record)
    return record


def first_state(model: Record, earlier: Earlier, out: Out, backend: Backend, display: Display) -> tuple[Record, Pace]:
    """The state to start from and the trial's pace, once the folder, the device and the model have passed checks."""
    if out is not None:
        RunDirectory.check_free(out, model)
    check_device(model, backend)
    check_earlier(model, earlier)
    with one_thread():
        method = method_for(model)
        state = as_stored(method.start(earlier))
        pace = trial.try_out(model, method, state, backend, Path(out or tempfile.gettempdir()), display.note)
    return state, pace


def check_earlier(model: Record, earlier: Earlier) -> None:
    if earlier is not None and model.meta["kind"] != earlier[0].meta["kind"]:
        theirs, ours = earlier[0].meta["kind"], model.meta["kind"]
        raise InputError(f"The run to start from is of the kind `{theirs}`, but this model is of the kind `{ours}`.")


def begin(
    model: Record, earlier: Earlier, out: Out, backend: Backend, standing: Standing, display: Display
) -> RunDirectory:
    state, pace = first_state(model, earlier, out, backend, display)
    run = new_run(model, state, out, backend, standing)
    run.write_ledger(Ledger(pace=pace))
    return run


def new_run(model: Record, state: Record, out: Out, backend: Backend, standing: Standing) -> RunDirectory:
    if out is None:  # A login node may hide its /tmp from the schedd.
        run: RunDirectory = TemporaryRun(
            Path.cwd() if backend.name in POOLS else Path(tempfile.gettempdir()), model, state
        )
    else:
        run = RunDirectory.create(out, model, state)
    run.remember(backend=standing)
    return run


def finish(run: RunDirectory, backend: Backend, display: Display) -> Record:
    method = method_for(run.model)
    run.upgrade(method.upgraded)
    return loop.run(run, method, backend, run.max_iterations, display, method_for)


def raise_budget(run: RunDirectory, budget: float) -> None:
    """A solved run whose refinement can now go on is no longer solved."""
    run.refuse_beside_dag()
    with run.lock(), one_thread():
        method, before = method_for(run.model), run.state
        review = Checkpoint.of(method.problem, before).review
        if review is None or budget <= review.budget:
            return
        state, ledger = as_stored(method.with_budget(before, budget)), run.read_ledger()
        ledger.state = "interrupted"
        run.write_ledger(ledger)
        run.checkpoint(state)


def solution(run: RunDirectory, state: Record, functions: Functions, keep: bool) -> Solution:
    """A missed target is an error if the user set it, and otherwise a warning to the caller of `solve` or `resume`."""
    ledger = run.read_ledger()
    if ledger.shortfall and run.model.meta["options"].get("accuracy"):
        if not run.on_disk:
            RunDirectory.create_solved(run.path, run.model, state, ledger)
        raise SolveError(f"{ledger.shortfall}\nThe best solution that was found is in {run.name}, and can be loaded.")
    found = Solution(Solved(run.model, state, functions), ledger, run.path if keep else None)
    if run.on_disk and not keep:
        shutil.rmtree(run.path, ignore_errors=True)
    if ledger.shortfall:
        warnings.warn(ledger.shortfall, AccuracyWarning, stacklevel=3)
    return found
