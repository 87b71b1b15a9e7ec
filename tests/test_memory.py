import pytest

from gridsolve import memory


def test_the_caps_of_control_groups_are_found_in_both_versions(tmp_path):
    (tmp_path / "groups").write_text("5:cpu:/other\n4:memory:/job/step\n0::/slice/job\n")
    caps = {"memory/job/memory.limit_in_bytes": "2000", "slice/job/memory.max": "max", "slice/memory.max": "3000\n"}
    for name, text in caps.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert memory._cgroup_limits(tmp_path / "groups", tmp_path) == [2000, 3000]


def test_the_least_cap_counts(monkeypatch):
    resource = pytest.importorskip("resource")
    monkeypatch.setattr(memory, "_cgroup_limits", lambda: [2000])
    assert memory.physical_memory() == 2000
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (1000 if kind == resource.RLIMIT_AS else -1, -1))
    assert memory.physical_memory() == 1000
