"""The command that runs the benchmarks finds them, keeps their rows, and draws them. It runs no real one here."""

import importlib
from pathlib import Path

import pytest

BENCHMARKS = Path(__file__).parents[1] / "benchmarks"
SCRIPT = "from table import Row, Skipped, main\ndef rows(quick):\n    {}\nif True:\n    main(rows)\n"
BODIES = {
    "fast": "return [Row('A, \"b\"', '2 µs', speedup=0.25), Row('C', '1 s', seconds=1, error=1e-3)]",
    "no_peer": "import a_peer_that_is_not_installed",
    "no_pool": "raise Skipped('there is no pool')",
    "wrong": "return 1 / 0",
}


@pytest.fixture
def modules(monkeypatch):
    monkeypatch.syspath_prepend(BENCHMARKS)
    monkeypatch.setenv("PYTHONPATH", str(BENCHMARKS))
    return importlib.import_module("run"), importlib.import_module("table")


def test_only_a_script_that_ran_replaces_its_data(modules, tmp_path):
    run, table = modules
    (tmp_path / "shared_code.py").write_text("raise SystemExit(1)")
    for name, body in BODIES.items():
        (tmp_path / f"{name}.py").write_text(SCRIPT.format(body), "utf-8")
        (tmp_path / f"{name}.csv").write_text("earlier")
    (tmp_path / "runs.csv").write_text("script,commit,date\nfast,old,2020-01-01\nno_peer,old,2020-01-01\n")

    outcomes = run.run(run.scripts(tmp_path), tmp_path)

    assert outcomes == {"fast": "done", "no_peer": "skipped", "no_pool": "skipped", "wrong": "failed"}
    assert table.read(tmp_path / "fast.csv") == [
        table.Row('A, "b"', "2 µs", speedup=0.25),
        table.Row("C", "1 s", seconds=1, error=1e-3),
    ]
    assert {(tmp_path / f"{name}.csv").read_text() for name in ("no_peer", "no_pool", "wrong")} == {"earlier"}
    assert [",old," in line for line in (tmp_path / "runs.csv").read_text().splitlines()[1:]] == [False, True]
    assert sorted(path.name for path in tmp_path.glob("*.svg")) == ["fast-errors.svg", "fast-speed.svg"]
    assert "4.0× slower" in (tmp_path / "fast-speed.svg").read_text("utf-8")


def test_each_data_file_has_its_script(modules):
    run, table = modules
    assert {path.stem for path in table.DATA.glob("*.csv")} - {"runs"} <= set(run.scripts(BENCHMARKS))
