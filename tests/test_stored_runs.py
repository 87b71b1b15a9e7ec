"""Run directories as a release wrote them. They must open in every later one, so never write them again.

Beside each solved run is a CSV file with what `eval` gave for it then, and the same run stopped early: in
format 1 after two iterations, and in format 2 shortly before its end, while its error was being estimated.
"""

import shutil
from pathlib import Path

import numpy as np
import pyarrow.csv
import pytest

import gridsolve as gs
from gridsolve.formats.record import Record
from gridsolve.models import BrockMirman
from gridsolve.solution.stored import _functions

STORED = Path(__file__).parent / "stored"
RUNS = sorted(f"{path.parent.name}/{path.stem}" for path in STORED.glob("*/*.csv"))
K = np.linspace(0.06, 0.49, 9)
CLOSED_FORM = (1 - 0.36 * 0.95) * 1.1 * K**0.36


def copy(name, tmp_path):
    return shutil.copytree(STORED / name, tmp_path / name)


def assert_gives_what_it_gave(solution, name, **tolerances):
    then = pyarrow.csv.read_csv(STORED / f"{name}.csv")
    inputs = {*solution._solved.states.columns, "t"} & set(then.column_names)
    now = solution.evaluate({column: then[column].to_pylist() for column in inputs})
    assert set(now.column_names) >= set(then.column_names) > inputs
    for column in then.column_names:
        np.testing.assert_allclose(now[column].to_numpy(), then[column].to_numpy(), **tolerances, err_msg=column)


@pytest.mark.parametrize("name", RUNS)
def test_a_solved_run_gives_the_values_that_it_gave(name, tmp_path):
    run = copy(name, tmp_path)
    solution = gs.load(run)
    assert_gives_what_it_gave(solution, name, rtol=1e-7, atol=1e-9)
    assert gs.status(run)["state"] == "solved"
    assert solution.simulate(2).num_rows == 2


def test_a_stored_policy_is_the_closed_form(tmp_path):
    found = gs.load(copy("format-1/bellman-sparse", tmp_path)).policy(k=K, z=1.1)["c"]
    np.testing.assert_allclose(found, CLOSED_FORM, atol=3e-3)


@pytest.mark.parametrize("name", RUNS)
def test_an_unfinished_run_goes_on_to_the_same_solution(name, tmp_path):
    run = copy(f"{name}-unfinished", tmp_path)
    assert gs.status(run)["state"] != "solved"
    assert name.startswith("format-2") or gs.status(run)["iterations"] == 2
    assert_gives_what_it_gave(
        gs.resume(run, workers=1, max_iterations=1000, progress=False), name, rtol=1e-5, atol=1e-6
    )


def test_a_run_takes_its_model_after_a_release_has_added_a_setting(tmp_path):
    solution = gs.load(copy("format-1/bellman-howard", tmp_path))
    stored = solution._solved.model
    settings = {name: value for name, value in stored.meta["settings"].items() if name != "starts"}
    assert _functions(Record({**stored.meta, "settings": settings}), BrockMirman) == {}
    del settings["alpha"]
    with pytest.raises(gs.InputError, match="another model"):
        _functions(Record({**stored.meta, "settings": settings}), BrockMirman)


@pytest.mark.parametrize("verb", [gs.load, gs.status, gs.resume])
def test_a_run_is_named_by_its_folder(verb):
    with pytest.raises(gs.InputError, match="path of a folder"):
        verb(3)


def test_a_calibration_opens(tmp_path):
    run = copy("format-2/calibration", tmp_path)
    assert gs.status(run)["state"] == "solved"
    assert gs.load(run / "solution").policy(k=0.2, z=1.1)["c"] == pytest.approx(0.41)


def test_a_sweep_of_format_2_goes_on(tmp_path):
    run = copy("format-2/sweep", tmp_path)
    assert gs.resume(run, workers=1, max_iterations=50, progress=False)["state"].to_pylist() == ["solved"] * 2
    np.testing.assert_allclose(gs.load(run / "cases" / "2").policy(k=K, z=1.1)["c"], CLOSED_FORM, atol=1e-6)


def test_a_sweep_opens_and_goes_on(tmp_path):
    run = copy("format-1/sweep", tmp_path)
    assert gs.load(run / "cases" / "1").policy(k=0.2, z=1.1)["c"] == pytest.approx((1 - 0.36 * 0.9) * 1.1 * 0.2**0.36)
    assert gs.resume(run, workers=1, max_iterations=50, progress=False)["state"].to_pylist() == ["solved"] * 2
    np.testing.assert_allclose(gs.load(run / "cases" / "2").policy(k=K, z=1.1)["c"], CLOSED_FORM, atol=1e-6)
