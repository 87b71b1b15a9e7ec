"""The one loop, for every method and back end: plan, dispatch, absorb, checkpoint."""

import errno
import os
import platform
from contextlib import suppress
from typing import Literal

from gridsolve.errors import GridsolveError, SolveError
from gridsolve.formats.record import Record
from gridsolve.master.active_run import ActiveRun, check_cap
from gridsolve.master.dispatch import Dispatcher
from gridsolve.master.display import Display
from gridsolve.master.method import Method
from gridsolve.master.monitor import Monitor
from gridsolve.master.run_directory import RunDirectory
from gridsolve.master.short_steps import MethodFor
from gridsolve.master.signals import login_node_signals
from gridsolve.master.stepper import Stepper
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
    method_for: MethodFor | None = None,
) -> Record:
    """Take `run` from its last checkpoint to its solution, which is returned.

    With `method_for`, by which a worker can make `method` from the run's model, short steps may share a job.
    """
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
                    _drive(active, backend, max_iterations, display, method_for)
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


def _drive(
    active: ActiveRun, backend: Backend, max_iterations: int | None, display: Display, method_for: MethodFor | None
) -> None:
    run = active.run
    check_cap(active.progress, max_iterations, run)
    active.ledger.backend = backend.name
    run.write_ledger(active.ledger)
    folder = run.path / "backend"
    if not isinstance(backend, SharesProcess):
        run.make_folder()
        folder.mkdir(exist_ok=True)
    try:
        dispatcher = Dispatcher(backend, backend.open(run.id, folder), active.ledger, display.note)
        with Monitor(active, backend.now, display) as monitor:
            stepper = Stepper(active, backend, dispatcher, monitor, display.note, method_for)
            saved = backend.now()
            while not active.progress.solved:
                check_cap(active.progress, max_iterations, run)
                replayed = stepper.step(max_iterations, CHECKPOINT_SECONDS)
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


def _leave(active: ActiveRun, state: Literal["interrupted", "failed"], message: str) -> None:
    """Save what can be saved: a full disk may be the very reason for leaving."""
    active.ledger.state, active.ledger.message = state, message
    with suppress(OSError):
        active.checkpoint()
    with suppress(OSError):
        active.run.write_ledger(active.ledger)
