"""The failures of a pool, on the mock. Each ends in the same bits, or in its cause and a run that resumes."""

import errno
import io
import itertools
import os
import re
from contextlib import suppress

import pytest
from deaths import Killed, dying, survive
from toy import Toy

from gridsolve.errors import InputError, SolveError
from gridsolve.formats import files
from gridsolve.master.display import Display
from gridsolve.master.run_directory import RunDirectory
from gridsolve.submit.backend import Event
from gridsolve.submit.mock import FAULTS, Mock
from gridsolve.worker import job

TOY = Toy(tasks=40)


@pytest.fixture(autouse=True)
def no_waiting_for_the_disk(monkeypatch):
    """These runs write thousands of checkpoints, and only a power cut would show whether they were flushed."""
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)


def status(path):
    return RunDirectory.open(path).status()


def jobs_left(mock):
    return list(mock._jobs)


def stops_then_resumes(path, mock, cause, toy=TOY):
    with pytest.raises(SolveError, match=cause) as stopped:
        toy.solve(path, mock)
    assert str(path) in str(stopped.value)
    assert status(path)["state"] == "failed" and re.search(cause, status(path)["message"])
    assert not jobs_left(mock)
    assert toy.solve(path, Mock(faults=0)) == toy.answer


@pytest.mark.parametrize("fault", FAULTS)
def test_each_fault_leaves_the_solution_unchanged(fault, tmp_path):
    mock = Mock(faults={fault: 0.2})
    assert TOY.solve(tmp_path, mock) == TOY.answer
    assert mock.injected[fault] >= 3
    assert not jobs_left(mock)
    assert status(tmp_path)["tasks"]["done"] == 120


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("evict", "evicted 3 times"),
        ("remove", "was removed"),
        ("lose", "hangs, or its machine is gone"),
        ("hang", "hangs, or its machine is gone"),
        ("corrupt", "left no result|damaged|another job or run"),
        ("start", "keep failing to start, last on machine-.*\n.*image is broken"),
        ("memory", "evicted 3 times"),
        ("unmatched", "had not started after 6.0 h. No machine of the mock pool matches"),
    ],
)
def test_a_fault_that_never_relents_stops_the_run_with_its_cause(fault, cause, tmp_path):
    stops_then_resumes(tmp_path, Mock(2, faults={fault: 1}), cause)


def test_each_step_waits_for_the_matchmaker(tmp_path):
    Toy(tasks=1, steps=10).solve(tmp_path, Mock(faults=0, task_seconds=1))
    assert status(tmp_path)["seconds"]["wall"] == pytest.approx(10 * 60 + 3)


def test_evictions_are_accounted_for(tmp_path):
    mock = Mock(faults={"evict": 0.3})
    TOY.solve(tmp_path, mock)
    report = status(tmp_path)
    assert 0 < report["jobs"]["evictions"] <= mock.injected["evict"]
    assert report["seconds"]["cpu"] == pytest.approx(120 * 60)
    assert 0 < report["seconds"]["lost_to_evictions"] < report["workers"] * report["seconds"]["wall"] - 120 * 60
    assert report["parallel_efficiency"] == pytest.approx(120 * 60 / (4 * report["seconds"]["wall"]), abs=1e-4)


def test_a_hold_that_nothing_can_cure_stops_the_run(tmp_path):
    class Refusing(Mock):
        def _hold(self, name):
            self._events.append(Event(name, "fatal", detail="The executable would not start."))

    stops_then_resumes(tmp_path, Refusing(faults={"hold": 0.3}), "would not start")


def test_the_user_is_told_once_why_jobs_wait(tmp_path):
    log = io.StringIO()
    TOY.solve(tmp_path, Mock(faults={"unmatched": 0.3}), display=Display(stream=log))
    assert log.getvalue().splitlines().count("No machine of the mock pool matches a job's requirements.") == 1


def test_a_worker_that_lacks_a_package_is_named_with_the_package(tmp_path):
    with pytest.raises(SolveError, match=r"task 5 keep failing, last on machine-\d.\n.*a_package_that_is_missing"):
        Toy(fault="import", at=5).solve(tmp_path, Mock(faults=0))


def test_a_worker_with_other_software_is_refused(tmp_path, monkeypatch):
    class Outdated(Mock):
        def _work(self, work):
            with monkeypatch.context() as patch:
                patch.setattr(job, "SOFTWARE", "gridsolve 0.0.1 on Python 3.9")
                return super()._work(work)

    stops_then_resumes(tmp_path, Outdated(faults=0), "worker has gridsolve 0.0.1 on Python 3.9, but the master has")


def test_a_passing_exception_is_retried_and_a_lasting_one_is_shown(tmp_path):
    toy = Toy(fault="bug", at=5, once=str(tmp_path / "once"))
    assert toy.solve(tmp_path / "passing", Mock(faults=0)) == toy.answer
    assert status(tmp_path / "passing")["tasks"]["resubmitted"] >= 1
    with pytest.raises(SolveError, match="ZeroDivisionError"):
        Toy(fault="bug").solve(tmp_path / "lasting", Mock(faults=0))


def test_bad_input_found_by_a_worker_stays_an_input_error(tmp_path):
    with pytest.raises(InputError, match="bounds of c are swapped"):
        Toy(fault="input").solve(tmp_path, Mock(faults=0))


def test_machines_that_fail_every_job_are_avoided(tmp_path):
    mock = Mock(faults=0, black_holes=2)
    assert TOY.solve(tmp_path, mock) == TOY.answer
    assert 6 <= mock.injected["black hole"] <= 8


def test_a_pool_of_such_machines_stops_the_run(tmp_path):
    stops_then_resumes(tmp_path, Mock(faults=0, black_holes=4), "keep failing, last on machine")


def test_a_straggler_is_run_twice_and_costs_little(tmp_path):
    class OneHangs(Mock):
        def _strikes(self, fault):
            self.injected[fault] += 1
            return fault == "hang" and self.injected[fault] == 12

    toy = Toy(tasks=40, steps=1)
    toy.solve(tmp_path / "sound", Mock(faults=0))
    assert toy.solve(tmp_path / "hung", OneHangs()) == toy.answer
    assert status(tmp_path / "hung")["tasks"]["duplicated"] >= 1
    assert status(tmp_path / "hung")["seconds"]["wall"] < 1.7 * status(tmp_path / "sound")["seconds"]["wall"]


def test_jobs_shrink_to_fit_a_time_limit(tmp_path):
    class Limited(Mock):
        def _finish(self, entry, seconds):
            if seconds.sum() <= 100:
                return super()._finish(entry, seconds)
            self.injected["limit"] += 1
            self._leave(entry.job.name, Event(entry.job.name, "too_long"))

    toy, mock = Toy(tasks=400), Limited(faults=0, task_seconds=10)
    assert toy.solve(tmp_path, mock) == toy.answer
    assert 1 <= mock.injected["limit"] <= 20


def test_a_new_master_adopts_the_jobs_of_a_killed_one(tmp_path):
    class Fatal(Mock):
        def poll(self, timeout):
            if 900 < self.now() < 1000 and not self.injected:
                self.injected["death"] = 1
                raise Killed
            return super().poll(timeout)

    toy, mock = Toy(tasks=40, log=str(tmp_path / "log")), Fatal(faults=0)
    with pytest.raises(Killed), dying(mock):
        toy.solve(tmp_path / "run", mock)
    assert len(jobs_left(mock)) == 4
    assert status(tmp_path / "run")["state"] == "interrupted"
    mock.poll(100)
    log = io.StringIO()
    assert toy.solve(tmp_path / "run", mock, display=Display(stream=log)) == toy.answer
    assert "Adopted" in log.getvalue()
    assert len((tmp_path / "log").read_text().splitlines()) == 120 == status(tmp_path / "run")["tasks"]["done"]


def test_a_death_at_any_point_of_a_checkpoint_redoes_no_task(tmp_path):
    for calls in itertools.count(1):
        toy, mock = Toy(tasks=2, steps=2, large=True, log=str(tmp_path / f"{calls}.log")), Mock(faults=0)
        path = toy.create(tmp_path / str(calls)).path
        with suppress(Killed), dying(mock, calls, "active_run"):
            toy.solve(path, mock)
            break
        assert toy.solve(path, mock) == toy.answer
        assert len((tmp_path / f"{calls}.log").read_text().splitlines()) == status(path)["tasks"]["done"] == 4
    assert calls > 30


def test_ctrl_c_removes_the_jobs(tmp_path):
    class Interrupted(Mock):
        def poll(self, timeout):
            if self.now() > 900:
                raise KeyboardInterrupt
            return super().poll(timeout)

    mock = Interrupted(faults=0)
    with pytest.raises(KeyboardInterrupt):
        TOY.solve(tmp_path, mock)
    assert not jobs_left(mock)
    assert (status(tmp_path)["state"], status(tmp_path)["iterations"]) == ("interrupted", 1)
    assert TOY.solve(tmp_path, Mock(faults=0)) == TOY.answer


@pytest.mark.parametrize("first_victim", ["state.arrow", "status.json", ".bundle", ".result"])
def test_a_full_disk_loses_nothing(first_victim, tmp_path, monkeypatch):
    mock, replace, full = Mock(faults=0, match_seconds=0), files._replace, []

    def filling(source, target):
        if full or (mock.now() > 900 and target.name.endswith(first_victim)):
            full.append(target)
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), str(target))
        replace(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(files, "_replace", filling)
        with pytest.raises(SolveError, match=r"Free some space, then `gridsolve resume .*\nIteration 1 is saved"):
            TOY.solve(tmp_path, mock)
    assert not jobs_left(mock) and not list(tmp_path.rglob("*.partial"))
    assert TOY.solve(tmp_path, mock) == TOY.answer
    assert status(tmp_path)["tasks"]["done"] == 120


def test_a_second_master_is_refused_and_disturbs_nothing(tmp_path):
    class Intruded(Mock):
        def submit(self, jobs):
            if not self.injected:
                self.injected["intruder"] = 1
                with pytest.raises(InputError, match=rf"Another master \(process {os.getpid()} on "):
                    TOY.solve(tmp_path, Mock())
                assert status(tmp_path)["state"] == "running"
            super().submit(jobs)

    assert TOY.solve(tmp_path, Intruded(faults=0)) == TOY.answer


def test_the_same_seed_gives_the_same_history(tmp_path):
    histories = []
    for number, seed in enumerate((1, 1, 2)):
        mock = Mock(seed=seed, faults=0.05)
        TOY.solve(tmp_path / str(number), mock)
        histories.append((mock.now(), mock.injected))
    assert histories[0] == histories[1] != histories[2]


@pytest.mark.parametrize("seed", range(int(os.environ.get("GRIDSOLVE_FAULT_SCHEDULES", 25))))
def test_any_schedule_of_faults_and_deaths_ends_in_the_same_bits(seed, tmp_path):
    toy = Toy(tasks=5 + seed % 20, large=seed % 2 == 1)
    assert survive(toy.create(tmp_path), toy, seed).digest == toy.answer
    assert (status(tmp_path)["state"], status(tmp_path)["tasks"]["done"]) == ("solved", 3 * toy.tasks)
