"""The one loop, for every method and back end: plan, dispatch, absorb, checkpoint."""

import errno
import os
import platform
from contextlib import suppress
from typing import Literal

from gridsolve.errors import GridsolveError, SolveError
from gridsolve.formats.bundle import unflatten
from gridsolve.formats.record import Record
from gridsolve.master.active_run import ActiveRun, check_cap
from gridsolve.master.dispatch import Dispatcher
from gridsolve.master.display import Display
from gridsolve.master.in_process import work_for
from gridsolve.master.method import Method
from gridsolve.master.monitor import Monitor
from gridsolve.master.run_directory import RunDirectory
from gridsolve.master.signals import login_node_signals
from gridsolve.master.step_files import task_costs
from gridsolve.submit.backend import Backend, Detach, SharesProcess
from gridsolve.threads import one_thread

CHECKPOINT_SECONDS = 1.0
"""Steps that are shorter share a checkpoint."""


def run(
    run: RunDirectory,
    method: Method,
    backend: Backend,
    max_iterations: int | None = None,
    display: Display | bool = True,
) -> Record:
    """Take `run` from its last checkpoint to its solution, which is returned."""
    display = Display(display) if isinstance(display, bool) else display
    if not getattr(backend, "detaches", False):
        run.refuse_beside_dag()
    with run.lock(), login_node_signals(), one_thread():
        active = ActiveRun(run, method)
        ledger = active.ledger
        ledger.state, ledger.message = "running", ""
        ledger.master = f"process {os.getpid()} on {platform.node()}"
        try:
            try:
                run.remember(max_iterations=max_iterations)
                if not active.progress.solved:
                    _drive(active, backend, max_iterations, display)
                active.finish()
            except OSError as error:
                full = error.errno in (errno.ENOSPC, errno.EDQUOT)
                fix = "Free some space" if full else "Remove the cause"
                raise SolveError(f"{error}. {fix}, then `gridsolve resume {run.quoted}`.") from error
            finally:
                display.clear()
        except Detach:
            active.checkpoint()
            active.run.write_ledger(active.ledger)
            raise
        except KeyboardInterrupt:
            _leave(active, "interrupted", "")
            display.note(f"Interrupted. {active.what_is_saved()} Go on with `gridsolve resume {run.quoted}`.")
            raise
        except Exception as error:
            _leave(active, "failed", str(error))
            if isinstance(error, GridsolveError):
                error.args = (f"{error}\n{active.what_is_saved()}",)
            raise
        return active.state


def _drive(active: ActiveRun, backend: Backend, max_iterations: int | None, display: Display) -> None:
    run = active.run
    check_cap(active.progress, max_iterations, run)
    active.ledger.backend = backend.name
    run.write_ledger(active.ledger)
    folder, local = run.path / "backend", backend if isinstance(backend, SharesProcess) else None
    if local is None:
        run.make_folder()
        folder.mkdir(exist_ok=True)
    try:
        dispatcher = Dispatcher(backend, backend.open(run.id, folder), active.ledger, display.note)
        with Monitor(active, backend.now, display) as monitor:
            saved = backend.now()
            while not active.progress.solved:
                check_cap(active.progress, max_iterations, run)
                replayed = _step(active, local, dispatcher, monitor)
                for note in active.progress.notes:
                    display.note(note)
                # While replaying, pruning would delete the inputs of jobs that are yet to be adopted.
                if not replayed and backend.now() - saved >= CHECKPOINT_SECONDS:
                    active.checkpoint()
                    saved = backend.now()
            if run.on_disk:
                active.checkpoint()
    finally:
        backend.close()


def _step(active: ActiveRun, local: SharesProcess | None, dispatcher: Dispatcher, monitor: Monitor) -> bool:
    """Take one step. Returns whether all its results were on disk already.

    Work in the master's own process needs no files, unless it lasts longer than the time between checkpoints.
    """
    tasks, ledger = active.plan(), active.ledger
    costs = task_costs(tasks)
    monitor.begin(costs)
    files, done = None, 0
    while local and done < len(tasks) and not active.left_files():
        if not local.works_in_process(ledger.pace.at_most(float(costs[done:].sum())), len(tasks) - done):
            break
        result = work_for(CHECKPOINT_SECONDS, tasks, done, ledger.iterations + 1)
        ledger.jobs_submitted, ledger.workers = ledger.jobs_submitted + 1, max(ledger.workers, 1)
        if len(result.results) == len(tasks):
            ledger.pace.measure(costs, result.seconds, result.cold, sum(map(len, result.results)))
            ledger.count(len(tasks), float(result.seconds.sum()), result.cpu_seconds)
            active.absorb(map(unflatten, result.results))
            monitor.tick_if_due()
            return False
        files = files or active.files(tasks, costs)
        if result.results:
            files.add(done, result)
        done += len(result.results)
        monitor.tick()
        if result.failure:
            break
    if files is None:
        files = active.files(tasks, costs)
        for trouble in files.collect():
            ledger.message = trouble
    replayed = not (files.tasks_left or done)
    if files.tasks_left:
        dispatcher.complete(files, monitor.tick)
    active.absorb(files.results(), files)
    return replayed


def _leave(active: ActiveRun, state: Literal["interrupted", "failed"], message: str) -> None:
    """Save what can be saved: a full disk may be the very reason for leaving."""
    active.ledger.state, active.ledger.message = state, message
    with suppress(OSError):
        active.checkpoint()
    with suppress(OSError):
        active.run.write_ledger(active.ledger)
