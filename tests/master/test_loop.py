import io
from dataclasses import replace

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits
from toy import Toy

from gridsolve.errors import InputError, SolveError
from gridsolve.formats.record import Record
from gridsolve.master import bundler, display, loop, step_files
from gridsolve.master.in_process import solve_in_process
from gridsolve.master.run_directory import DAG_LOCK, RunDirectory
from gridsolve.master.temporary_run import TemporaryRun
from gridsolve.submit.backend import Detach
from gridsolve.submit.local import Local
from gridsolve.submit.mock import Mock


def test_the_solution_is_that_of_the_formula(tmp_path):
    x = np.linspace(0, 1, 12)
    for _ in range(3):
        x = np.sin(np.cumsum(np.cos(x + np.arange(12)) + x[:8].mean()))
    assert Toy().solve(tmp_path, Local(1)) == Toy().answer
    np.testing.assert_allclose(RunDirectory.open(tmp_path).state.arrays["x"], x, rtol=1e-12)


def test_the_iteration_cap_is_an_error_that_a_resume_gets_past(tmp_path):
    toy = Toy(steps=5)
    message = r"Not converged after 2 iterations: change 1e-2.\n.*resume .* --set max_iterations=4`.\nIterations 1 to 2"
    for _ in range(2):
        with pytest.raises(SolveError, match=message):
            toy.solve(tmp_path, Local(1), max_iterations=2)
    assert RunDirectory.open(tmp_path).status()["state"] == "failed"
    assert toy.solve(tmp_path, Local(1), max_iterations=5) == toy.answer
    assert RunDirectory.open(tmp_path).max_iterations == 5
    with pytest.raises(SolveError, match="Not converged after 2"):
        solve_in_process(toy, 2)


def test_an_error_of_the_method_says_what_is_saved(tmp_path):
    class Diverging(Toy):
        def absorb(self, state, results):
            if state.meta["step"] == 2:
                raise SolveError("The values grow.")
            return super().absorb(state, results)

    with pytest.raises(SolveError, match=r"The values grow.\nIterations 1 to 2 are saved in"):
        Diverging().solve(tmp_path, Local(1))
    assert RunDirectory.open(tmp_path).state.meta["step"] == 2


def test_a_run_can_go_on_with_no_master_alive(tmp_path):
    class Rounds(Mock):
        detaches = True

        def poll(self, timeout):
            raise Detach

        def close(self):
            """The jobs run between masters."""
            while self._jobs:
                Mock.poll(self, 60)
            super().close()

    toy, pool, rounds = Toy(tasks=40, large=True), Rounds(faults=0), 0
    toy.create(tmp_path)
    (tmp_path / DAG_LOCK).touch()
    while rounds < 10:
        try:
            assert toy.solve(tmp_path, pool) == toy.answer
            break
        except Detach:
            rounds += 1
            assert RunDirectory.open(tmp_path).status()["state"] == "running"
            with pytest.raises(InputError, match="A DAG is running"):
                toy.solve(tmp_path, Local(1))
    assert rounds == 4  # One to measure the tasks, and one for each step.
    assert RunDirectory.open(tmp_path).status()["tasks"] == {"done": 120, "resubmitted": 0, "duplicated": 0}


def test_short_steps_in_the_masters_process_write_no_job_files(tmp_path):
    class Watched(Toy):
        def absorb(self, state, results):
            assert not (tmp_path / "work").exists()
            return super().absorb(state, results)

    assert Watched(large=True).solve(tmp_path, Local(1)) == Toy(large=True).solve(tmp_path / "mock", Mock())
    assert RunDirectory.open(tmp_path).status()["tasks"]["done"] == 36


def test_a_long_step_in_the_masters_process_keeps_what_it_has_done(tmp_path, monkeypatch):
    monkeypatch.setattr(loop, "CHECKPOINT_SECONDS", 0)
    toy = Toy(fault="nan", at=7, once=str(tmp_path / "once"), log=str(tmp_path / "log"))
    with pytest.raises(SolveError, match="Iteration 2: `reward` is NaN"):
        toy.solve(tmp_path / "run", Local(1))
    assert not list(tmp_path.rglob("*.bundle"))
    assert toy.solve(tmp_path / "run", Local(1)) == toy.answer
    assert len((tmp_path / "log").read_text().splitlines()) == 36
    assert RunDirectory.open(tmp_path / "run").status()["tasks"]["done"] == 36


def test_an_unexpected_error_in_the_masters_process_is_retried_and_then_shown(tmp_path):
    toy = Toy(fault="bug", at=5, once=str(tmp_path / "once"))
    assert toy.solve(tmp_path / "passing", Local(1)) == toy.answer
    with pytest.raises(SolveError, match="ZeroDivisionError"):
        Toy(fault="bug").solve(tmp_path / "lasting", Local(1))


def test_a_temporary_run_has_a_folder_only_if_it_stops(tmp_path):
    toy = Toy(steps=5)
    run = TemporaryRun(tmp_path, toy.model, toy.start(None))
    assert loop.run(run, toy, Local(1), display=False).digest == toy.answer
    assert run.read_ledger().iterations == 5 and not list(tmp_path.iterdir())
    run = TemporaryRun(tmp_path, toy.model, toy.start(None))
    with pytest.raises(SolveError, match=f"Iterations 1 to 2 are saved in {run.path}"):
        loop.run(run, toy, Local(1), 2, display=False)
    assert RunDirectory.open(run.path).status()["state"] == "failed"
    assert toy.solve(run.path, Local(1)) == toy.answer


def test_the_cap_may_hold_for_each_grid_and_status_reports_the_accuracy(tmp_path):
    accuracy = {"target": 1e-3, "estimate": 2e-4, "met": True}

    class Refining(Toy):
        def progress(self, state):
            return replace(super().progress(state), iterations_on_grid=state.meta["step"] % 3, accuracy=accuracy)

    with pytest.raises(SolveError, match="Not converged after 2 iterations"):
        Refining(steps=8).solve(tmp_path, Local(1), max_iterations=2)
    assert Refining(steps=8).solve(tmp_path, Local(1), max_iterations=3) == Toy(steps=8).answer
    assert RunDirectory.open(tmp_path).status()["accuracy"] == accuracy
    assert Toy().create(tmp_path / "new").status()["accuracy"] == dict.fromkeys(accuracy)


def test_a_step_may_have_no_tasks(tmp_path):
    class Idle(Toy):
        def plan(self, state):
            return []

        def absorb(self, state, results):
            return Record({"step": state.meta["step"] + 1 + len(list(results))})

    assert Idle().solve(tmp_path, Local(1)) == Record({"step": 3}).digest


def test_files_do_not_pile_up_over_steps_or_in_a_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(step_files, "TASKS_PER_FOLDER", 10)
    counts, widest = [], []

    class Watched(Toy):
        def absorb(self, state, results):
            counts.append(sum(path.is_file() for path in tmp_path.rglob("*")))
            widest.extend(len(list(path.iterdir())) for path in tmp_path.rglob("*") if path.is_dir())
            return super().absorb(state, results)

    Watched(tasks=30, steps=8, large=True).solve(tmp_path, Mock(faults=0, task_seconds=300))
    assert counts[-1] == counts[2] and max(widest) == 10


def test_bundles_and_results_are_cut_at_a_size(tmp_path, monkeypatch):
    monkeypatch.setattr(bundler, "JOB_BYTES", 1000)
    monkeypatch.setattr(step_files, "JOB_BYTES", 0)
    toy = Toy(tasks=100)
    assert toy.solve(tmp_path, Mock(1, faults=0, task_seconds=0.01)) == toy.answer
    assert RunDirectory.open(tmp_path).status()["jobs"]["submitted"] > 20


def test_arithmetic_is_on_one_thread_and_the_limit_is_lifted_after(tmp_path):
    def threads():
        return {library["num_threads"] for library in threadpool_info()}

    class Watched(Toy):
        def absorb(self, state, results):
            assert threads() <= {1}
            return super().absorb(state, results)

    with threadpool_limits(2):
        before = threads()
        Watched().solve(tmp_path, Local(1))
        assert threads() == before


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture
def clock(monkeypatch):
    """A mock pool whose clock the display uses too."""
    mock = Mock(faults=0)
    monkeypatch.setattr(display, "time", type("Clock", (), {"monotonic": mock.now}))
    return mock


def test_the_bar_tells_the_time_left_and_clears_itself(tmp_path, clock):
    terminal = Terminal()
    Toy(tasks=200).solve(tmp_path, clock, display=display.Display(stream=terminal))
    lines = terminal.getvalue().split("\r")
    halfway = next(line for line in lines if " 50% " in line)
    minutes = int(halfway.split(" min left")[0].split()[-1])
    assert minutes == pytest.approx(clock.now() / 120, rel=0.1)
    assert halfway.startswith("[##########----------]") or halfway.startswith("[#########-----------]")
    assert lines[-2].strip() == lines[-1] == ""


def test_a_log_gets_a_few_plain_lines_and_each_note_once(tmp_path, clock):
    class Noting(Toy):
        def progress(self, state):
            return replace(super().progress(state), notes=("Widen the box.",))

    log = io.StringIO()
    Noting(tasks=200).solve(tmp_path, clock, display=display.Display(stream=log))
    assert "\r" not in log.getvalue() and 5 < len(log.getvalue().splitlines()) < 40
    assert log.getvalue().count("Widen the box.") == 1


def test_silence_on_request(tmp_path, clock, capfd):
    Toy(tasks=40).solve(tmp_path, clock, display=False)
    assert capfd.readouterr() == ("", "")
