import sys
from pathlib import Path

import pandas as pd
import pool
import pytest
from shell import GROWTH, gridsolve, refused

import gridsolve as gs
from gridsolve.master.run_directory import RunDirectory
from gridsolve.running import sweep_case, sweeps

VARY = {"beta": [0.8, 0.9], "alpha": [0.3, 0.36]}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(sweep_case, "CHECK_POINTS", 400)
    Path("mine.py").write_text(GROWTH)


def sweep(out, **arguments):
    return gs.sweep("mine.py", out, **{"workers": 1, "progress": False, **arguments})


def test_each_case_has_its_steady_state_in_the_table_and_is_the_run_that_solve_would_give():
    rows = sweep("s", vary=VARY).to_pylist()
    assert [(row["case"], row["beta"], row["alpha"]) for row in rows] == [
        (1, 0.8, 0.3),
        (2, 0.8, 0.36),
        (3, 0.9, 0.3),
        (4, 0.9, 0.36),
    ]
    for row in rows:
        assert row["mean_k"] == pytest.approx((row["alpha"] * row["beta"]) ** (1 / (1 - row["alpha"])), 1e-3)
        assert row["value_at_centre"] == gs.load(f"s/cases/{row['case']}").value(k=0.2)
    gs.solve("mine.py", "alone", settings={"beta": 0.9, "alpha": 0.3})
    assert RunDirectory.open("s/cases/3").state.digest == RunDirectory.open("alone").state.digest
    assert gs.status("s")["state"] == gs.status("s/cases/3")["state"] == "solved"
    assert "is a sweep" in refused("check s")


def test_an_empty_cell_keeps_the_order_of_the_columns():
    Path("cases.csv").write_text("alpha,beta\n,0.8\n0.3,0.9\n")
    assert sweep("s", cases="cases.csv").column_names[:3] == ["case", "alpha", "beta"]


def test_failed_cases_do_not_stop_the_rest_and_capped_ones_can_go_on():
    Path("cases.csv").write_text(
        "Calibrations\nBeta;max_iterations;label;source\n1,5;;;a\n0,8;1;=1+1;b\n;;;c\n", "utf-16"
    )
    done = gridsolve("sweep mine.py --cases cases.csv --workers 1 --out s", status=3)
    assert [(row["beta"], row["state"]) for row in done.rows] == [
        ("1.5", "failed"),
        ("0.8", "failed"),
        ("0.9", "solved"),
    ]
    assert "less than 1" in done.rows[0]["message"] and done.rows[1]["label"] == "'=1+1"
    assert done.out == Path("s/summary.csv").read_text() and gs.status("s")["state"] == "failed"
    again = gridsolve("resume s --set max_iterations=50", status=3)
    assert [row["state"] for row in again.rows] == ["failed", "solved", "solved"] and again.rows[2] == done.rows[2]
    assert gs.status("s")["tasks"]["done"] == 3


def test_faults_and_a_master_that_dies_change_nothing(monkeypatch):
    clean, keep = sweep("clean", vary=VARY), sweeps.Sweep._keep

    def die(self, index, result):
        keep(self, index, result)
        if index == 1:
            raise KeyboardInterrupt

    backend = gs.Mock(3, seed=2, faults=0.05)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(sweeps.Sweep, "_keep", die)
        sweep("s", vary=VARY, backend=backend, workers=None)
    submitted = gs.status("s")["jobs"]["submitted"]
    assert gs.resume("s", progress=False) == clean and backend.injected
    assert gs.status("s")["jobs"]["submitted"] == submitted


def test_cases_may_be_dicts_or_a_data_frame_and_start_from_a_run():
    cases = [{"beta": 0.8}, {"degree": 9}]
    cold = sweep("a", cases=cases)
    assert sweep("b", cases=pd.DataFrame(cases)).to_pylist() == cold.to_pylist()
    warm = sweep("c", cases=cases[:1], start_from="a/cases/1")
    assert warm["iterations"][0].as_py() < cold["iterations"][0].as_py()


@pytest.mark.parametrize(
    ("model", "column"),
    [("irbc --set level=3 --vary beta=0.98,0.99", "mean_lam"), ("huggett --vary r=0.02,0.03", "mean_a")],
)
def test_any_kind_of_model_can_be_swept(model, column):
    first, second = gridsolve(f"sweep {model} --workers 1 --out s").rows
    assert first["state"] == second["state"] == "solved" and float(first[column]) != float(second[column])


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("", "--vary --cases is required"),
        ("--vary bta=0.8,0.9", "Did you mean `beta`?"),
        ("--vary beta=0.8 --vary beta=0.9", "in two --vary"),
        ("--vary beta=[0.8,0.9]", "A list in brackets is one value"),
        ("--vary beta=2,3", "No case can be solved"),
        ("--vary beta=,", "no cases"),
        ("--cases typo.csv", "Did you mean `alpha`?"),
        (" ".join(f"--vary {name}={'1,' * 99}1" for name in ("alpha", "beta", "degree")), "1,000,000 cases"),
    ],
    ids=lambda text: text[:30],
)
def test_a_wrong_sweep_is_refused_before_it_has_a_folder(words, message):
    Path("typo.csv").write_text("beta,alpah\n0.8,0.3\n")
    assert message in refused(f"sweep mine.py {words} --out s") and not Path("s").exists()


@pytest.mark.pool
def test_a_sweep_survives_evictions_on_the_pool(monkeypatch):
    monkeypatch.undo()  # Workers check with the usual number of points.
    vary = {"r": [0.02, 0.03]}
    with pool.scratch() as folder:
        local = gs.sweep("huggett", folder / "local", vary=vary, workers=1, progress=False)
        # The first two tries of a job stall, to be vacated and removed by hand.
        stall = f"if mkdir {folder}/1 || mkdir {folder}/2; then exec sleep 600; fi 2> /dev/null"
        python = pool.script(folder / "python", f'{stall}\nexec "{sys.executable}" "$@"')

        def meddle():
            for marker, action in (("1", "condor_vacate_job"), ("2", "condor_rm")):
                pool.until((folder / marker).exists)
                assert pool.condor(action, pool.until(lambda: pool.jobs(folder, pool.RUNNING))[0]["id"]).returncode == 0

        with pool.meanwhile(meddle):
            backend = gs.HTCondor(1, python=str(python), memory="1GB")
            assert gs.sweep("huggett", folder / "run", vary=vary, backend=backend, progress=False) == local
        status = gs.status(folder / "run")
        assert status["state"] == "solved" and status["jobs"]["evictions"] and status["tasks"]["resubmitted"]
        assert len({RunDirectory.open(folder / run / "cases" / "2").state.digest for run in ("local", "run")}) == 1
