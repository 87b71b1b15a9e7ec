"""A whole solve as a DAG, with no master process alive. `python -m gridsolve.dag RUN` is one round of it."""

import os
import shlex
import sys
from pathlib import Path

from gridsolve.errors import GridsolveError
from gridsolve.formats.record import Record
from gridsolve.master import loop
from gridsolve.master.method import Method
from gridsolve.master.methods import method_for
from gridsolve.master.pace import Pace
from gridsolve.master.run_directory import RunDirectory
from gridsolve.submit.backend import Detach
from gridsolve.submit.htcondor import dagman
from gridsolve.submit.htcondor.dag_round import Round
from gridsolve.submit.htcondor.options import PoolOptions
from gridsolve.threads import one_thread


def write_dag(
    model: Record,
    out: str | os.PathLike[str],
    pool: PoolOptions,
    earlier: tuple[Record, Record] | None = None,
    pace: Pace | None = None,
) -> str:
    """Make a run of the traced `model` in `out`, with a DAG that solves it. Returns how to start that."""
    dagman.check(pool, Path(out).expanduser())
    with one_thread():
        start = method_for(model).start(earlier)
    run = RunDirectory.create(out, model, start)
    run.remember(backend={"name": "htcondor", "options": pool.keywords()})
    anywhere = dagman.write(pool, run.path, [sys.executable, "-m", "gridsolve.dag", ".."])
    ledger = run.read_ledger()
    ledger.backend, ledger.message, ledger.pace = Round.name, "Its DAG has not started.", pace or Pace()
    run.write_ledger(ledger)
    dag = shlex.quote(str(Path(run.name, "run.dag")))
    command = f"condor_submit_dag {dag}" if anywhere else f"(cd {run.quoted} && condor_submit_dag run.dag)"
    text = f"Start the DAG with `{command}`, and watch it with `gridsolve status {run.quoted}`."
    if run.path.resolve().is_relative_to("/tmp"):
        text += "\nDAGMan refuses to run under /tmp. Write the DAG in another folder."
    return text


def advance(run: RunDirectory, method: Method | None = None) -> int:
    """Absorb the results that have come, and write the next round. Returns the exit status that DAGMan acts on.

    A `method` other than the model's own is one that workers cannot make, so each of its steps is a round.
    """
    backend = Round(run.path)
    try:
        loop.run(
            run, method or method_for(run.model), backend, run.max_iterations, False, None if method else method_for
        )
        status = dagman.SOLVED
    except Detach:
        ledger = run.read_ledger()
        if not (reason := backend.stalled(ledger.tasks_done, ledger.message)):
            ledger.message = backend.waiting_for or ledger.message
            run.write_ledger(ledger)
            return 0
        ledger.state, ledger.message = "failed", reason
        run.write_ledger(ledger)
        print(reason, file=sys.stderr)
        status = dagman.STOPPED
    except GridsolveError as error:
        print(error, file=sys.stderr)
        status = dagman.STOPPED
    backend.clear()
    return status


if __name__ == "__main__":
    sys.exit(advance(RunDirectory.open(Path(sys.argv[1]).resolve())))
