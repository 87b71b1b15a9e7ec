import os

from economies import solve

from gridsolve.models import BrockMirman
from gridsolve.worker.kernels import machine_code


def test_the_kernels_that_were_used_longest_ago_make_room(tmp_path):
    for age, name in enumerate("abcd"):
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (1000 - age, 1000 - age))
    machine_code.prune(tmp_path, limit=250)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a", "b"]


def test_a_new_parameter_value_needs_no_new_kernel(tmp_path, monkeypatch):
    solve(BrockMirman(beta=0.9123))
    monkeypatch.setenv("GRIDSOLVE_CACHE", str(tmp_path))
    solve(BrockMirman(beta=0.9321))
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]
    solve(BrockMirman(beta=0.9321, degree=17))
    assert [path for path in tmp_path.rglob("*") if path.is_file()]
