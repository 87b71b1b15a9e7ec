"""Calibration from end to end, against closed forms and known parameters."""

import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from cohort import FREE, TRUTH, Life, matching_the_truth
from deaths import Killed, dying
from economies import Euler, Saver, solve
from shell import GROWTH, gridsolve, refused

import gridsolve as gs
from gridsolve.master.held import solve_on_held_grids
from gridsolve.master.run_directory import RunDirectory
from gridsolve.models import BrockMirman, Huggett
from gridsolve.solution.solved import Solved

EXAMPLE = Path(__file__).parents[2] / "examples" / "aiyagari.py"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))


def calibrate(*arguments, **options):
    return gs.calibrate(*arguments, **{"workers": 1, "progress": False, **options})


def saving_rate(model, solution):
    """It is alpha beta."""
    return 1 - solution.policy(k=0.2, z=1.1)["c"] / (1.1 * 0.2**model.alpha)


def saves(rate):
    return lambda model, solution: {"saving": saving_rate(model, solution) - rate}


def test_aiyagaris_interest_rate():
    """The right value is that of the package sequence-jacobian on a fine grid."""
    done = gridsolve("calibrate", EXAMPLE, "--free", "r=0.01,0.035", "--workers", 1, "--out", "run")
    r = float(done.out.removeprefix("r = "))
    assert r == pytest.approx(0.0250505, abs=5e-5) and gs.load("run/solution").settings["r"] == r
    assert "trials, residuals down to" in gridsolve("status run").out
    assert "trials.csv" in refused("check run")
    gridsolve("report run")
    assert 'alt="The trials"' in Path("run/report.html").read_text()
    assert gridsolve("resume run").out == done.out


def test_two_targets_in_two_settings():
    def residuals(model, solution):
        c = solution.policy(k=[0.1, 0.4], z=1.1)["c"]
        return {"saving": saving_rate(model, solution) - 0.27, "elasticity": np.log(c[1] / c[0]) / np.log(4) - 0.3}

    found = calibrate(Euler, "run", free={"beta": (0.8, 0.99), "alpha": (0.2, 0.4)}, residuals=residuals)
    assert found.settings == pytest.approx({"beta": 0.9, "alpha": 0.3}, rel=1e-3)
    assert found.residuals == residuals(Euler(**found.settings), found.solution) and found.solution.accuracy.met
    assert found.table.column_names[:6] == ["trial", "start", "beta", "alpha", "saving", "elasticity"]
    assert found.plot().axes[0].lines[0].get_ydata()[-1] < 1e-5
    assert (
        calibrate(Euler, "run", free={"beta": (0.8, 0.99), "alpha": (0.2, 0.4)}, residuals=residuals).table
        == found.table
    )


def test_on_a_given_grid_only_the_answer_has_its_error_estimated():
    estimates = []

    def residuals(model, solution):
        estimates.append(solution.accuracy.estimate)
        return {"bonds": solution.distribution().means["a"] - 0.2}

    with pytest.warns(gs.AccuracyWarning, match="estimated error"):
        found = calibrate(Huggett(approximation="full", points=200), free={"r": (0.0, 0.045)}, residuals=residuals)
        alone = gs.solve(Huggett(approximation="full", points=200, **found.settings), workers=1, progress=False)
    assert set(estimates) == {None}
    assert found.solution.accuracy.estimate == pytest.approx(alone.accuracy.estimate, rel=1e-3)


def test_with_no_root_it_shows_both_ends():
    with pytest.raises(gs.SolveError, match=r"(?s)no root.*beta=0.8, which gives saving=-0.21.*beta=0.9, which gives"):
        calibrate(BrockMirman, "run", free={"beta": (0.8, 0.9)}, residuals=saves(0.5))
    assert gs.status("run")["state"] == "failed" and Path("run/trials.csv").exists()


def test_a_trial_that_fails_does_not_end_the_search():
    class Fussy(BrockMirman):
        def __post_init__(self):
            if self.beta > 0.92:
                raise gs.InputError("Too patient.")

    found = calibrate(Fussy(beta=0.7), free={"beta": (0.6, 0.99)}, residuals=saves(0.36 * 0.91))
    assert found.settings["beta"] == pytest.approx(0.91, abs=1e-4)
    assert any("Too patient" in (message or "") for message in found.table["message"].to_pylist())


def test_three_parameters_from_several_starts_on_a_faulty_pool_with_killed_masters():
    question = {"free": FREE, "residuals": matching_the_truth(), "starts": 2}
    local = calibrate(Life, "local", **question)
    assert local.settings == pytest.approx(TRUTH, rel=1e-4) and set(local.table["start"].to_pylist()) == {1, 2}
    mock = gs.Mock(6, seed=1, faults={"evict": 0.3})
    with pytest.raises(Killed), dying(mock, 200, "dispatch"):
        gs.calibrate(Life, "pool", backend=mock, progress=False, **question)
    with suppress(Killed), dying(mock, 30, "active_run"):
        gs.resume("pool", backend=mock, progress=False)
    assert gs.status("pool")["state"] == "interrupted"
    resumed = gs.resume("pool", backend=mock, progress=False)
    assert mock.injected["evict"] and resumed.table == local.table
    assert len({RunDirectory.open(f"{run}/solution").state.digest for run in ("local", "pool")}) == 1


@pytest.mark.parametrize(
    ("model", "name", "value"), [(Saver, "beta", 0.9), (Life, "beta", 0.9), (Huggett, "r", 0.03)], ids=str
)
def test_a_held_grid_is_kept_and_gives_the_right_derivative(model, name, value):
    base, far = (solve(model(**{name: own}), accuracy=1e-3)._solved for own in (value, 1.02 * value))
    near = solve(model(**{name: 1.002 * value}))._solved.model
    held = Solved(near, solve_on_held_grids(near, (base.model, base.state)), {})
    x = base.evaluator.nodes(0, 0)
    assert np.array_equal(held.evaluator.nodes(0, 0), x)
    x = x[:, ~np.any(base.space(0).beyond(x), axis=(0, 1))]
    before, *after = (own.evaluator.policy(x, np.zeros(x.shape[1], int), 0).mean() for own in (base, held, far))
    assert 10 * (after[0] - before) == pytest.approx(after[1] - before, rel=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"free": {"betta": (0, 1)}}, "Did you mean `beta`"),
        ({"free": {"beta": 0.9}}, "a lower and an upper bound"),
        ({"free": {"beta": (0.9, 0.8)}}, "the lower first"),
        ({"free": {"approximation": (0, 1)}}, "Only a number"),
        ({"starts": 0}, "`starts` must be"),
        ({"residuals": lambda solution: 0}, "a function of the model and its solution"),
        ({"residuals": lambda model, solution: 0.5}, "must return a dict"),
        ({"residuals": lambda model, solution: {"k": model.capital}}, r"(?s)`residuals` failed in .*model.capital"),
    ],
)
def test_mistakes(options, message):
    with pytest.raises(gs.InputError, match=message):
        calibrate(BrockMirman, "run", **{"free": {"beta": (0.8, 0.9)}, "residuals": saves(0.3), **options})


def test_the_command_needs_a_function():
    Path("mine.py").write_text(GROWTH)
    assert "no function `residuals`" in refused("calibrate mine.py --free beta=0.8,0.9")
    assert "--residuals" in refused("calibrate growth --free beta=0.8,0.9")
    assert not Path("runs").exists()
