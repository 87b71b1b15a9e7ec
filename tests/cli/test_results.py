"""eval, check, simulate and report."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyarrow.csv
import pyarrow.parquet
import pytest
from shell import UNTRACEABLE, gridsolve, refused

import gridsolve as gs
from gridsolve.master.run_directory import FORMAT
from gridsolve.solution import evaluation


@pytest.fixture(scope="module")
def solved(tmp_path_factory):
    return gs.solve("growth", tmp_path_factory.mktemp("runs") / "growth", settings={"sectors": 2})


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, solved):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    shutil.copytree(solved.path, "run")


def test_eval_repeats_the_columns_and_adds_the_solution_at_full_precision(solved):
    Path("p.csv").write_text("t,theta2,note,K2,k1,theta1\n2,1,a,1.5,1,0.95\n0,1.1,b,3.5,1,0.95\n")
    done = gridsolve("eval run p.csv")
    assert done.out.startswith("t,theta2,k2,k1,theta1,value,c1,c2,l1,l2,inv1,inv2,outside_box,note\n2,1,1.5,1,0.95,")
    point = {"k": [1, 1.5], "theta": [0.95, 1], "t": 2}
    assert float(done.rows[0]["value"]) == solved.value(**point)
    assert float(done.rows[0]["l2"]) == solved.policy(**point)["l"][1]
    assert [row["outside_box"] for row in done.rows] == ["0", "1"]
    assert "p.csv, line 3: k2=3.5 is not in [0.2, 3]" in done.err and "not states: `note`" in done.err
    assert [row["note"] for row in done.rows] == ["a", "b"]


def test_eval_in_chunks_gives_the_same_rows(monkeypatch):
    rng = np.random.default_rng(0)
    points = np.hstack([rng.uniform(0.2, 3, (8192, 2)), rng.choice([0.9, 1, 1.1], (8192, 2))])
    np.savetxt("p.csv", points, delimiter=",", header="k1,k2,theta1,theta2")
    whole = gridsolve("eval run p.csv").out
    monkeypatch.setattr(evaluation, "CHUNK_CELLS", 1000)
    found = [np.loadtxt(text.splitlines()[1:], delimiter=",") for text in (whole, gridsolve("eval run p.csv").out)]
    assert np.array_equal(found[1][:, :4], points) and np.allclose(*found, rtol=0, atol=1e-7)


def test_eval_of_no_rows_gives_the_header():
    Path("p.csv").write_text("k1,k2,theta1,theta2\n")
    assert gridsolve("eval run p.csv").out == "k1,k2,theta1,theta2,value,c1,c2,l1,l2,inv1,inv2,outside_box\n"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("k1,k2,theta1,thet2\n1,1,1,1", "p.csv lacks `theta2`. It has `k1`, `k2`, `theta1`, `thet2`."),
        ("1,1,1,1\n2,2,1,1", "A point needs k1, k2, theta1, theta2."),
        ("k1,k2,theta1,theta2\n1,1,1,1\n\n1,1,1,0.97", "p.csv, line 4: `theta2` is discrete, and 0.97 is not one"),
        ("k1,k2,theta1,theta2\n1,1,1,1\n1,,1,1", "p.csv, line 3: `k2` is empty"),
        ("k1,k2,theta1,theta2,t\n1,1,1,1,3", "p.csv, line 2: `t` is 3"),
    ],
)
def test_eval_refuses_a_wrong_row_by_its_line(text, message):
    Path("p.csv").write_text(text)
    assert message in refused("eval run p.csv")


def test_eval_reads_a_pipe_and_stops_quietly_when_its_reader_does():
    Path("p.csv").write_text("k1,k2,theta1,theta2\n" + "1,1,1,1\n" * 5000)
    command, pipe = [sys.executable, "-m", "gridsolve", "eval", "run", "-"], subprocess.PIPE
    with Path("p.csv").open() as points, subprocess.Popen(command, stdin=points, stdout=pipe, stderr=pipe) as process:
        assert process.stdout.readline().startswith(b"k1,")
        process.stdout.close()
        assert process.stderr.read() == b""
    assert process.returncode == 0


def test_check_prints_what_python_gives(solved):
    expected = solved.check(points=300, seed=2)
    assert json.loads(gridsolve("check run --json --points 300 --seed 2").out) == expected
    assert f"{expected['log10_error']['max']:.2f}" in gridsolve("check run --points 300 --seed 2").out


def test_simulate_prints_or_writes_what_python_gives(solved):
    expected = solved.simulate(paths=4, seed=7, start={"k": [1, 2]})
    words = "simulate run --periods 200 --paths 4 --seed 7 --start k=[1,2]"
    done = gridsolve(words)
    assert "end at the horizon, after 3 periods" in done.err
    assert gridsolve(words, "--out", "s.csv").out == gridsolve(words, "--out", "s.parquet").out == ""
    assert Path("s.csv").read_text() == done.out and pyarrow.parquet.read_table("s.parquet") == expected
    assert pyarrow.csv.read_csv("s.csv").to_pylist() == expected.to_pylist()
    assert "must end in .csv or .parquet" in refused("simulate run --out s.xlsx")
    assert "there is no folder" in refused("report run --out absent/report.html")


def test_a_damaged_or_newer_run_gets_a_clear_message():
    Path("run/state.arrow").write_bytes(Path("run/state.arrow").read_bytes()[:-100])
    assert "state.arrow" in refused("check run")
    manifest = Path("run/manifest.json")
    manifest.write_text(json.dumps({**json.loads(manifest.read_text()), "format": FORMAT + 1}))
    assert "Upgrade gridsolve" in refused("check run")


@pytest.mark.parametrize(
    ("model", "point"), [("irbc --set level=3", "k1,k2,z1,z2\n1,1,0,0"), ("huggett", "a,z\n1,0.1")]
)
def test_the_commands_work_on_the_other_kinds(model, point):
    gridsolve(f"solve {model} --out other")
    Path("p.csv").write_text(point)
    [row] = gridsolve("eval other p.csv").rows
    assert ("value" in row) == (model == "huggett")
    start = [word for name in point.split()[0].split(",") for word in ("--start", f"{name}={row[name]}")]
    first, _ = gridsolve("simulate other --periods 2", *start).rows
    assert all(first[name] == row[name] for name in row.keys() - {"value"})
    assert -8 < json.loads(gridsolve("check other --json --points 400").out)["log10_error"]["mean"] < -2
    gridsolve("report other")
    assert Path("other/report.html").read_text("utf-8").count("<img") >= 6
    assert "of the kind" in refused("solve brock-mirman --start-from other")


@pytest.mark.filterwarnings("default:These controls are interpolated")
def test_an_untraceable_models_code_runs_only_when_the_user_gives_it():
    spy = UNTRACEABLE.replace("        return math", "        open('called', 'w').close()\n        return math")
    Path("mine.py").write_text(spy)
    assert gridsolve("solve mine.py --set beta=0.8 --out slow").err.count("runs as slow Python") == 1
    Path("called").unlink()
    Path("p.csv").write_text("k\n0.2\n")
    assert "Warning: These controls are interpolated" in gridsolve("eval slow p.csv").err
    assert "--model" in refused("check slow") and not Path("called").exists()
    [row] = gridsolve("eval slow p.csv --model mine.py").rows
    assert float(row["c"]) == pytest.approx((1 - 0.36 * 0.8) * 0.2**0.36, 1e-4) and Path("called").exists()
    assert "another model" in refused("check slow --model growth")
