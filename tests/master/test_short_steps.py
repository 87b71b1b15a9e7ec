"""Short steps share a job, and long ones get their own, on a mock whose steps cost what a pool's do."""

import io
import os
import subprocess
import sys
from collections import deque
from dataclasses import replace
from pathlib import Path

import pytest
from toy import Toy, toy_for

import gridsolve as gs
from gridsolve.formats.bundle import Bundle, Result, unflatten
from gridsolve.formats.files import write_file
from gridsolve.master import short_steps
from gridsolve.master.bundler import Bundler
from gridsolve.master.display import Display
from gridsolve.master.pace import Pace
from gridsolve.master.run_directory import RunDirectory
from gridsolve.master.short_steps import Outcome, Splitting
from gridsolve.submit.backend import Event
from gridsolve.submit.local import Local
from gridsolve.submit.mock import Mock
from gridsolve.worker.restart import CHECKPOINT, CHECKPOINTED


class Site(Mock):
    step_seconds = 60.0

    def machines(self):
        return self._machines


def solve(toy, path, backend, **options):
    assert toy.solve(path, backend, method_for=toy_for, **options) == toy.answer
    return RunDirectory.open(path).status()


@pytest.mark.parametrize(
    ("seconds", "tasks", "workers", "pays"),
    [(50, 99, 99, False), (70, 99, 99, True), (70, 2, 99, False), (110, 99, 1, False), (130, 1, 1, True)],
)
def test_a_step_is_split_if_that_saves_more_than_it_costs_or_the_step_is_long(seconds, tasks, workers, pays):
    assert Splitting(60, workers).pays(seconds, tasks) == pays


def test_short_steps_take_one_job_and_keep_their_accounts(tmp_path):
    status = solve(Toy(steps=40), tmp_path, Site(faults=0))
    assert (status["jobs"]["submitted"], status["tasks"]["done"], status["iterations"]) == (1, 480, 40)


def test_a_real_model_has_its_local_bits_in_one_job(tmp_path):
    gs.solve("irbc", tmp_path / "pool", backend=Site(faults=0), progress=False)
    gs.solve("irbc", tmp_path / "local", workers=1, progress=False)
    there, here = (RunDirectory.open(tmp_path / name) for name in ("pool", "local"))
    assert there.state.digest == here.state.digest and there.status()["jobs"]["submitted"] == 1


def test_steps_that_turn_out_long_get_jobs_of_their_own(tmp_path):
    site = Site(faults=0)
    site.step_seconds = 0.01
    status = solve(Toy(steps=2, sleep=0.01), tmp_path, site)
    assert status["jobs"]["submitted"] > 8 and status["tasks"]["done"] == 24


@pytest.mark.parametrize("seed", range(5))
def test_a_job_hands_back_when_its_time_is_up_whatever_goes_wrong(seed, tmp_path):
    site = Site(seed=seed, faults={"evict": 0.2, "corrupt": 0.2, "start": 0.1}, job_seconds=1e-6, task_seconds=1e-7)
    status = solve(Toy(steps=6), tmp_path, site)
    assert status["jobs"]["submitted"] >= 6 and status["tasks"]["done"] == 72


def test_a_job_that_the_site_ends_for_its_length_is_followed_by_a_shorter_one(tmp_path):
    allowed = []

    class Limited(Site):
        def _finish(self, entry, seconds):
            allowed.append(unflatten(Bundle.decode(entry.job.bundle.read_bytes()).works[0]).meta["seconds"])
            if len(allowed) > 1:
                return super()._finish(entry, seconds)
            self._leave(entry.job.name, Event(entry.job.name, "too_long"))

    solve(Toy(), tmp_path, Limited(faults=0, task_seconds=100))
    assert allowed == [300, pytest.approx(50)]


def test_a_machine_that_fails_the_one_job_is_avoided_though_no_other_has_been_seen(tmp_path):
    class Attracting(Site):
        def _match(self):
            self._free = deque(sorted(self._free))
            super()._match()

    site = Attracting(faults=0, black_holes=1)
    solve(Toy(), tmp_path, site)
    assert site.injected["black hole"] == 3


def test_an_error_and_the_cap_leave_the_steps_before_them_saved(tmp_path):
    with pytest.raises(gs.SolveError, match=r"Iteration 2: `reward` is NaN at k=0.2.\nIteration 1 is saved"):
        solve(Toy(fault="nan"), tmp_path / "nan", Site(faults=0))
    with pytest.raises(gs.SolveError, match=r"(?s)Not converged after 4 iterations.*Iterations 1 to 4 are saved"):
        solve(Toy(steps=9), tmp_path / "cap", Site(faults=0), max_iterations=4)


class Noting(Toy):
    def progress(self, state):
        return replace(super().progress(state), notes=("Widen the box.",) * (state.meta["step"] == 1))


def test_notes_from_inside_a_job_are_shown(tmp_path, monkeypatch):
    monkeypatch.setattr("toy.Toy", Noting)
    log = io.StringIO()
    solve(Noting(), tmp_path, Site(faults=0), display=Display(stream=log))
    assert log.getvalue().count("Widen the box.") == 1


@pytest.mark.parametrize("ended", [True, False])
def test_a_local_resume_takes_a_finished_jobs_result_and_waits_for_no_other(ended, tmp_path):
    class Interrupted(Site):
        def poll(self, timeout):
            while ended and self._jobs:
                super().poll(60)
            raise KeyboardInterrupt

    toy = Toy(log=str(tmp_path / "log"))
    with pytest.raises(KeyboardInterrupt):
        solve(toy, tmp_path / "run", Interrupted(faults=0))
    assert solve(toy, tmp_path / "run", Local(1))["tasks"]["done"] == 36
    assert len((tmp_path / "log").read_text().splitlines()) == 36


def worker(folder, tasks, *more, **variables):
    """One run of the worker's program. Returns its exit status."""
    write_file(folder / "bundle", Bundler(folder).pack("run", tasks)[0].encode())
    command = [sys.executable, "-m", "gridsolve.worker", "bundle", "result", *more]
    variables |= {"PYTHONPATH": str(Path(__file__).parents[1])}
    return subprocess.run(command, cwd=folder, env=os.environ | variables, check=False).returncode


def test_a_job_goes_on_from_its_checkpoint_on_another_machine(tmp_path):
    toy, saved, statuses = Toy(log=str(tmp_path / "log")), None, []
    task = short_steps.task_for(toy_for, toy.model, Outcome(toy.start(None), Pace()), Splitting(60, 1), 600, None)
    for machine in (tmp_path / name for name in "abc"):
        machine.mkdir()
        if saved:
            (machine / CHECKPOINT).write_bytes(saved.read_bytes())
        statuses.append(worker(machine, [task], "--checkpoints", "1e-9"))
        saved = machine / CHECKPOINT
    assert statuses == [CHECKPOINTED, CHECKPOINTED, 0]
    outcome = Outcome.of(unflatten(Result.decode((machine / "result").read_bytes()).results[0]))
    assert outcome.state.digest == toy.answer
    assert outcome.tasks == len((tmp_path / "log").read_text().splitlines()) == 36


@pytest.mark.skipif(sys.platform != "linux", reason="a pool's workers run Linux")
def test_a_job_uses_the_cores_of_its_slot_and_gives_the_same_results(tmp_path):
    toy, results, processes = Toy(sleep=0.03, log=str(tmp_path / "log")), [], []
    for cores in "13":
        assert worker(tmp_path, toy.plan(toy.start(None)), GRIDSOLVE_CORES=cores) == 0
        results.append(list(map(bytes, Result.decode((tmp_path / "result").read_bytes()).results)))
        processes.append(len({line.split()[2] for line in (tmp_path / "log").read_text().splitlines()}))
        (tmp_path / "log").unlink()
    assert results[0] == results[1] and len(results[0]) == 12
    assert processes[0] == 1 and processes[1] >= 3
