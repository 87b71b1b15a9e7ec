"""The target for accuracy and the estimate of the error, wherever a user meets them."""

import json
import math
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from economies import Saver, solve
from shell import gridsolve, refused

import gridsolve as gs
from gridsolve.formats.record import Record
from gridsolve.formats.typed import encode
from gridsolve.master.accuracy.verdict import Verdict
from gridsolve.master.checkpoint import Checkpoint
from gridsolve.modelling import shipping
from gridsolve.models import BrockMirman
from gridsolve.solution.solved import Solved

STORED = Path(__file__).parents[1] / "stored" / "format-1"
K = np.linspace(0.05, 0.5, 200)
COARSE = "brock-mirman --set degree=4"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))


def true_error(solution):
    z = np.array([[0.9], [1.1]])
    return np.abs(solution.policy(k=K, z=z)["c"] / ((1 - 0.36 * 0.95) * z * K**0.36) - 1).max()


def test_a_miss_of_the_default_target_is_a_warning_and_is_told_everywhere():
    with pytest.warns(gs.AccuracyWarning, match="above the target of 1e-3.*accuracy=0.001") as caught:
        solution = solve(BrockMirman(degree=4))
    assert [warning.filename for warning in caught] == [solve.__code__.co_filename]
    accuracy = solution.accuracy
    assert (accuracy.target, accuracy.met) == (1e-3, False) and 1 / 3 < accuracy.estimate / true_error(solution) < 3
    assert solution.notes == [str(caught[0].message)]
    assert "above the target" in repr(solution) and "accuracy=0.001" in solution._repr_html_()

    said = gridsolve(f"solve {COARSE} --out run").err
    assert said.splitlines()[-1] == f"Warning: {solution.notes[0]}" and said.count("estimated error") == 1
    for command in ("status", "check"):
        assert json.loads(gridsolve(f"{command} run --json").out)["accuracy"] == vars(accuracy)
    assert "above the target" in gridsolve("status run").out
    check = gridsolve("check run").out
    assert check.index("mostly from the grid") < check.index("largest at") < check.index("Residuals")
    page = solution.report("page.html").read_text()
    assert page.index("above the target") < page.index("Value and policies") < page.index('alt="Where the error is"')
    drawn = solution.plot("accuracy").axes[0].lines[0]
    worst = solution.check(points=50)["policy_errors"]["c"]
    assert max(drawn.get_ydata()) == worst["estimate"] == accuracy.estimate
    assert drawn.get_xdata()[np.argmax(drawn.get_ydata())] == worst["worst"]["k"]


def test_a_miss_of_a_given_target_is_an_error_and_a_larger_budget_goes_on():
    assert "--budget" in gridsolve(f"solve {COARSE} --accuracy 1e-6 --budget 1e-6 --out run", status=3).err
    assert gs.load("run").accuracy.met is False
    gridsolve("resume run", status=3)
    assert gridsolve("resume run --budget 1").err.endswith("within the target of 1e-6.\n")
    assert true_error(gs.load("run")) < 2e-6


def test_a_larger_budget_that_is_refused_for_its_device_leaves_the_solution_readable(monkeypatch):
    def absent(*_):
        raise gs.InputError("There is no GPU.")

    gridsolve(f"solve {COARSE} --accuracy 1e-6 --budget 1e-6 --out run", status=3)
    monkeypatch.setattr("gridsolve.solving.check_device", absent)
    assert "no GPU" in refused("resume run --budget 1")
    assert gs.load("run").accuracy.met is False


def test_a_run_with_no_folder_is_kept_if_it_misses():
    with pytest.raises(gs.SolveError, match="can be loaded") as caught:
        solve(BrockMirman(degree=4), accuracy=1e-6, budget=1e-6)
    [kept] = Path.cwd().glob("gridsolve-*")
    assert str(kept) in str(caught.value) and gs.load(kept).accuracy.target == 1e-6


def test_a_run_file_gives_them_and_flags_override_it():
    Path("run.toml").write_text('model = "brock-mirman"\naccuracy = 1e-5\nbudget = 2\n')
    gridsolve("solve run.toml --accuracy 1e-4 --out run")
    assert gs.load("run")._solved.model.meta["options"].items() >= {"accuracy": 1e-4, "budget": 2}.items()


@pytest.mark.parametrize("flag", ["--accuracy 0", "--accuracy 3", "--accuracy nan", "--budget -1", "--budget inf"])
def test_a_senseless_target_or_budget_is_refused(flag):
    assert f"`{flag[2:].split()[0]}` must be a number" in refused(f"solve brock-mirman {flag}")


def test_a_sweep_has_the_estimates_and_fails_only_a_given_target():
    done = gridsolve("sweep brock-mirman --vary degree=4,24 --out loose")
    assert [(row["state"], row["accuracy_met"]) for row in done.rows] == [("solved", "false"), ("solved", "true")]
    assert done.err.splitlines()[-1].startswith("Warning: 1 of 2 cases missed")
    done = gridsolve("sweep brock-mirman --vary degree=4,24 --accuracy 1e-3 --budget 1e-6 --out strict", status=3)
    assert done.rows[0]["state"] == "failed"
    assert gs.load("strict/cases/1").accuracy.estimate == float(done.rows[0]["error_estimate"])
    assert {row["accuracy_met"] for row in gridsolve("resume strict --budget 1").rows} == {"true"}


def test_the_notes_of_tracing_are_kept():
    class Idle(BrockMirman):
        def shocks(self):
            return gs.Normal(e=(0, 1), points=1)

    solve(Idle(), out="run")
    assert gs.load("run").notes == ["Nothing in the model depends on `e`."]


@pytest.mark.parametrize("name", ["bellman-howard", "equilibrium-horizon", "hjb-full"])
def test_a_check_estimates_the_error_of_a_run_of_the_first_release(name):
    shutil.copytree(STORED / name, "run")
    solution = gs.load("run")
    assert vars(solution.accuracy) == {"target": 1e-3, "estimate": None, "met": None}
    found = solution.check(points=50)["accuracy"]
    assert found["met"] == (found["estimate"] <= 1e-3)
    assert name != "bellman-howard" or 1 / 3 < found["estimate"] / true_error(solution) < 3
    assert Path("run/state.arrow").read_bytes() == (STORED / name / "state.arrow").read_bytes()


def test_such_a_check_runs_only_the_code_that_the_user_gives():
    class Untraced(BrockMirman):
        degree, horizon = 4, 1

        def terminal(self, s):
            return math.log(float(s.k))

    solve(Untraced(), out="run")
    for model, is_estimated in ((None, False), (Untraced, True)):
        solution = gs.load("run", model)
        solved = solution._solved
        broken = Record(solved.model.meta, {name: np.zeros(1, np.uint8) for name in shipping.pack(0, set())})
        solution._solved = Solved(broken, encode(Checkpoint(solved.attempt)), solved.functions)
        check = solution.check(points=20)
        assert (check["accuracy"]["estimate"] is not None) == is_estimated
        assert ("Give the model" in str(check)) != is_estimated


def test_a_check_does_not_advise_widening_a_borrowing_limit():
    class Rounded(Saver):
        def transition(self, s, u, shock):
            return {"a": u.saved - 1e-7}

    check = solve(Rounded(level=7)).check(points=1000)
    assert check["states"]["a"]["below"] > 0.1 and not check["warnings"]


def test_a_box_that_takes_much_of_the_target_gets_a_note():
    verdict = Verdict(5e-4, "extrapolation", {}, {}, {}, np.empty(0), "Raise that bound.")
    assert [verdict.box_notes(target) for target in (1e-2, 1e-3, 1e-4)] == [[], ["Raise that bound."], []]
