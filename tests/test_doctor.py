import sys

import pool
import pytest
from pool import options

import gridsolve as gs
from gridsolve.doctor import examine

folder = pool.folder


def by_subject(findings):
    return {finding.subject: finding for finding in findings}


def test_this_machine_is_ready_and_a_missing_extra_is_only_a_note(monkeypatch):
    monkeypatch.setitem(sys.modules, "htcondor2", None)
    monkeypatch.setitem(sys.modules, "cupy", None)
    found = by_subject(examine())
    assert found["numba"].status == "ok" and found["cupy"].status == "note" and "cupy-cuda12x" in found["cupy"].detail
    assert found["HTCondor"].status == "note" and "bindings are missing" in found["HTCondor"].detail
    assert "fault" not in {finding.status for finding in found.values()}


def test_any_back_end_can_be_probed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert by_subject(examine(gs.Mock(faults=0)))["worker's numpy"].status == "ok"
    assert not list(tmp_path.iterdir())


@pytest.mark.pool
def test_a_pools_workers_say_what_they_lack(folder, monkeypatch):
    monkeypatch.chdir(folder)
    (folder / "numba.py").write_text("raise ImportError('no LLVM here')")
    (folder / "cloudpickle.py").write_text("__version__ = '0.1'")
    found = by_subject(examine(gs.HTCondor(**options(submit_lines={"environment": f"PYTHONPATH={folder}"}))))
    assert found["worker's numba"].status == "fault" and "no LLVM here" in found["worker's numba"].detail
    assert found["worker's cloudpickle"].status == "note" and found["worker's numpy"].status == "ok"


@pytest.mark.pool
def test_a_probe_that_cannot_start_says_why(folder, monkeypatch):
    monkeypatch.chdir(folder)
    python = pool.script(folder / "python", "echo 'libc is too old' >&2; exit 1")
    finding = examine(gs.HTCondor(**options(python=python)))[-1]
    assert finding[:2] == ("htcondor", "fault") and "libc is too old" in finding.detail
