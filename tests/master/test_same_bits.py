"""Real models end in the same bits whatever the back end, the failures on the way, and the deaths of the master."""

import subprocess
import sys

import pytest
from deaths import survive

import gridsolve as gs
from gridsolve.master.in_process import solve_in_process
from gridsolve.master.methods import method_for
from gridsolve.master.run_directory import RunDirectory
from gridsolve.submit import local

MODELS = {
    "growth": ("growth", {"sectors": 2, "batch": 100}),
    "growth-in-batches": ("growth", {"sectors": 2, "batch": 25, "horizon": 2}),
    "adaptive-two-asset": ("two-asset", {"level": 1, "max_points": 900}),
    "adaptive-irbc": ("irbc", {"irreversible": True, "level": 2, "threshold": 0.01, "max_level": 4, "tolerance": 1e-4}),
}


@pytest.fixture(scope="module", params=MODELS)
def solved(request, tmp_path_factory):
    """A model's name and settings, and its run in one process."""
    (name, settings), path = MODELS[request.param], tmp_path_factory.mktemp("solved")
    gs.solve(name, path, settings=settings, workers=1, progress=False)
    return name, settings, RunDirectory.open(path)


def test_with_no_files(solved):
    *_, run = solved
    assert solve_in_process(method_for(run.model)).digest == run.state.digest


def test_on_a_faulty_pool_under_masters_that_die(solved, tmp_path):
    *_, run = solved
    method = method_for(run.model)
    again = RunDirectory.create(tmp_path, run.model, method.start(None))
    assert survive(again, method, seed=12).digest == run.state.digest  # One of its machines fails every job.
    assert again.status()["tasks"]["done"] == run.status()["tasks"]["done"]
    assert again.status()["jobs"]["failed"] > 0


SCRIPT = """
import os, signal, sys
import gridsolve as gs
from gridsolve.master import loop
from gridsolve.master.ledger import Ledger

def count(ledger, *more, count=Ledger.count):
    count(ledger, *more)
    if ledger.tasks_done >= {tasks}:
        os.kill(os.getpid(), signal.SIGKILL)

Ledger.count = count
loop.CHECKPOINT_SECONDS = 0
gs.solve({name!r}, sys.argv[1], settings={settings!r}, workers=2)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="POSIX signals")
def test_after_sigkill_midway_and_a_resume_on_worker_processes(solved, tmp_path, monkeypatch):
    name, settings, run = solved
    tasks = run.status()["tasks"]["done"]
    script = SCRIPT.format(name=name, settings=settings, tasks=tasks // 3)
    assert subprocess.run([sys.executable, "-c", script, tmp_path], check=False).returncode == -9
    assert gs.status(tmp_path)["state"] == "interrupted"

    sent, submit = [], local.Local.submit
    monkeypatch.setattr(local, "LONG_SECONDS", -1)
    monkeypatch.setattr(local, "TINY_SECONDS", 0)
    monkeypatch.setattr(local.Local, "submit", lambda self, jobs: (sent.extend(jobs), submit(self, jobs)))
    gs.resume(tmp_path, progress=False)
    assert RunDirectory.open(tmp_path).state.digest == run.state.digest
    status = gs.status(tmp_path)
    spans = [job.name.split("-")[1:3] for job in sent]
    left = sum(int(stop) - int(start) for start, stop in spans) - status["tasks"]["duplicated"]
    assert status["tasks"]["done"] == tasks and 0 < left < tasks
