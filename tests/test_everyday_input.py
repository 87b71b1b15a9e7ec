"""Ordinary input is read as it was meant, or gets a message that says why not."""

import dataclasses
import math
import pickle
import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import gridsolve as gs
from gridsolve.modelling.tracer import trace
from gridsolve.models import BrockMirman
from gridsolve.running import sweep_case
from gridsolve.running.cases import read_cases
from gridsolve.running.request import read_request
from gridsolve.running.run_file import RunFile

POINTS = {"id": [7, 8], "name": ["007", "b"], "k": [0.2, 0.3], "z": [0.9, 1.1]}
WRITERS = {
    "csv": lambda table, path: table.to_csv(path),
    "csv.gz": lambda table, path: table.to_csv(path, index=False),
    "parquet": lambda table, path: table.set_index("id").to_parquet(path),
    "feather": lambda table, path: table.to_feather(path),
    "xlsx": lambda table, path: table.to_excel(path, index=False, startrow=2),
    "dta": lambda table, path: table.astype({table.columns[-1]: "float32"}).to_stata(path, write_index=False),
}


def solve(model, out=None, **more):
    return gs.solve(model, out, workers=1, progress=False, **more)


@pytest.fixture(scope="module")
def solution():
    return solve(BrockMirman)


@pytest.mark.parametrize("suffix", WRITERS)
def test_points_and_cases_are_read_from_each_format_with_their_identifiers(solution, tmp_path, suffix):
    path = tmp_path / f"table.{suffix}"
    WRITERS[suffix](pd.DataFrame(POINTS), path)
    found = solution.evaluate(path).to_pydict()
    assert {name: found[name] for name in POINTS} == POINTS
    np.testing.assert_allclose(found["c"], (1 - 0.36 * 0.95) * np.array([0.9 * 0.2**0.36, 1.1 * 0.3**0.36]), 1e-5)
    WRITERS[suffix](
        pd.DataFrame({"id": [1, 2, 3], "name": ["a", "b", "Total"], "Beta": [0.95, None, 0.95]})[
            ["name", "id", "Beta"]
        ],
        path,
    )
    cases = read_cases(read_request(BrockMirman), None, path, lambda note: None)
    assert cases == [{"name": "a", "id": 1, "beta": 0.95}, {"name": "b", "id": 2}]


def test_a_missing_reader_and_a_damaged_file_are_named(solution, tmp_path, monkeypatch):
    WRITERS["xlsx"](pd.DataFrame(POINTS), tmp_path / "p.xlsx")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(gs.InputError, match="pip install pandas openpyxl"):
        solution.evaluate(tmp_path / "p.xlsx")
    (tmp_path / "p.parquet").write_bytes(b"PAR1 and no more")
    with pytest.raises(gs.InputError, match="as a Parquet file"):
        solution.evaluate(tmp_path / "p.parquet")


@pytest.mark.parametrize("kind", [dict, pd.DataFrame, pl.DataFrame, pa.table])
def test_other_columns_of_a_table_come_through(solution, kind):
    found = solution.evaluate(kind(POINTS | {"c": [1.0, 2.0]})).to_pydict()
    assert (found["id"], found["name"], found["input_c"]) == ([7, 8], ["007", "b"], [1, 2])


def test_a_sweep_keeps_labels_and_takes_na_as_empty(tmp_path, monkeypatch):
    monkeypatch.setattr(sweep_case, "CHECK_POINTS", 400)
    (tmp_path / "cases.csv").write_text('"","who","beta","alpha"\n"1","we",0.9,NA\n"2",NA,NA,0.3\n"","Total",0.9,0.3\n')
    table = gs.sweep(BrockMirman(degree=6), tmp_path / "s", cases=tmp_path / "cases.csv", workers=1, progress=False)
    rows = table.select(["who", "beta", "alpha", "state"]).to_pydict()
    assert rows == {"who": ["we", "NA"], "beta": [0.9, 0.95], "alpha": [0.36, 0.3], "state": ["solved"] * 2}
    with pytest.raises(gs.InputError, match="no setting `sigma`"):
        gs.sweep(BrockMirman, tmp_path / "t", cases=[{"beta": 0.9, "sigma": 2}])


def test_a_doubtful_table_is_warned_about_and_a_hopeless_row_is_named():
    finite = solve(BrockMirman(horizon=2))
    for more, message in (
        ({"age": 1}, "no column `t`"),
        ({"t": 0, "beta": 0.5}, "use a sweep"),
        ({"t": 0, "k": 0.6}, "Row 0"),
    ):
        with pytest.warns(UserWarning, match=message):
            finite.evaluate(POINTS | more)
    with pytest.raises(gs.SolveError, match=r"Row 2: k=0.0001 is not in .* outside the box"):
        finite.evaluate({"k": [0.2, 0.3, 0.0001, 0.2], "z": 0.9, "t": 0})


@dataclasses.dataclass
class Tastes:
    gamma: float = 2.0
    weights: np.ndarray = dataclasses.field(default_factory=lambda: np.ones(2))


class Mine(BrockMirman):
    w = np.array([1.0, 1.0])
    tastes: Tastes = Tastes()


def test_arrays_and_objects_stay_what_they_are_and_are_recorded(tmp_path):
    (tmp_path / "run.toml").write_text("[settings]\nw = [1, 2]\ntastes = {gamma = 3, weights = [3, 4]}")
    model = Mine(**RunFile(tmp_path / "run.toml").settings(["w", "tastes"]))
    assert (2 * model.w).tolist() == [2, 4] and model.w.dtype == model.tastes.weights.dtype == float
    assert trace(model, {}).meta["settings"]["tastes"] == {"gamma": 3, "weights": [3, 4]}
    for wrong, message in (
        ({"w": [1, [2]]}, "equal length"),
        ({"w": ["a"]}, "numbers"),
        ({"tastes": {"gama": 1}}, "`gamma`"),
    ):
        with pytest.raises(gs.InputError, match=message):
            Mine(**wrong)


def test_a_parameter_named_like_a_solver_setting_is_pointed_out():
    class Investor(BrockMirman):
        tolerance = 0.5

        def reward(self, s, u):
            return -(u.c ** (1 - 1 / self.tolerance))

    [note] = trace(Investor(), {}).meta["notes"]
    assert "`tolerance`" in note and "solver setting" in note


GAMMA = 2.0


class Untraced(BrockMirman):
    horizon, degree = 2, 4

    def reward(self, s, u):
        return math.pow(u.c, 1 - GAMMA) / (1 - GAMMA)


def test_a_finished_solution_does_not_change_with_a_global(tmp_path, monkeypatch):
    solutions = [solve(Untraced, tmp_path / "run"), gs.load(tmp_path / "run", Untraced)]
    before = solutions[0].policy(k=0.45, z=1.1)["c"]
    monkeypatch.setitem(globals(), "GAMMA", 5.0)
    solutions.append(pickle.loads(pickle.dumps(solutions[0])))
    assert [found.policy(k=0.45, z=1.1)["c"] for found in solutions] == [before] * 3


def test_a_steady_state_takes_an_equality():
    class Euler(gs.Equilibrium):
        def controls(self, s):
            return {"c": (0, s.k**0.36)}

        def transition(self, s, u, shock):
            return {"k": s.k**0.36 - u.c}

        def expectations(self, s, u, s_next, u_next):
            return {"gain": 0.36 * s_next.k**-0.64 / u_next.c}

        def equations(self, s, u, E):
            return {"c": 0.95 * E.gain * u.c == 1}

    assert Euler().steady_state(k=0.2, c=0.3).k == pytest.approx(0.342 ** (1 / 0.64), 1e-9)
    np.testing.assert_allclose(Euler().steady_state(k=[0.2, 0.21], c=[0.3, 0.3]).k, 0.342 ** (1 / 0.64))
