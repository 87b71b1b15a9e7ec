import json
import shutil
import subprocess
import sys

import pytest
from toy import Toy

from gridsolve.errors import InputError
from gridsolve.master.run_directory import RunDirectory
from gridsolve.submit.local import Local


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_run_gives_back_its_model_and_state_wherever_it_is_moved(tmp_path):
    toy = Toy(max_iterations=7)
    toy.create(tmp_path / "runs" / "first").remember(backend={"name": "mock", "options": {"seed": 3}})
    run = RunDirectory.open(shutil.move(tmp_path / "runs" / "first", tmp_path / "moved"))
    assert (run.model.digest, run.state.digest) == (toy.model.digest, toy.start(None).digest)
    assert (run.manifest["format"], run.max_iterations) == (2, 7)
    assert run.backend == {"name": "mock", "options": {"seed": 3}}


@pytest.mark.parametrize(
    ("fill", "message"),
    [
        (lambda path: Toy().create(path), "unfinished. Go on with `gridsolve resume '.*my run'`"),
        (lambda path: Toy().solve(path, Local(1)), "holds this run, solved"),
        (lambda path: Toy(steps=9).create(path), "holds another run, of `toy`"),
        (lambda path: (path.mkdir(), (path / "thesis.tex").write_text("mine")), "has other files"),
        (lambda path: (path.mkdir(), (path / "state.arrow").write_text("mine")), "has other files"),
        (lambda path: (path.mkdir(), (path / "manifest.json").write_text("{}")), "has other files"),
        (lambda path: path.write_text("mine"), "is a file"),
    ],
)
def test_nothing_is_overwritten(fill, message, tmp_path):
    fill(tmp_path / "my run")
    before = contents(tmp_path)
    with pytest.raises(InputError, match=message):
        Toy().create(tmp_path / "my run")
    assert contents(tmp_path) == before


def test_a_folder_that_cannot_be_made_is_named(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match=r"Cannot make a run in .*run"):
        Toy().create(tmp_path / "file" / "run")


def test_a_creation_that_was_killed_can_be_repeated(tmp_path):
    Toy().create(tmp_path)
    (tmp_path / "manifest.json").unlink()
    assert Toy().create(tmp_path).status()["state"] == "interrupted"


@pytest.mark.parametrize(
    ("manifest", "message"),
    [
        (None, "has no manifest.json"),
        (b'{"format": 1, "id"', "damaged"),
        (b"[1]", "damaged"),
        (b"\xff\xfe\x00", "damaged"),
        (b'{"format": 1}', "damaged"),
        (b'{"format": 99, "gridsolve": "9.0"}', "written by gridsolve 9.0.*Upgrade"),
    ],
)
def test_what_is_not_a_run_says_so(manifest, message, tmp_path):
    if manifest:
        (tmp_path / "manifest.json").write_bytes(manifest)
    with pytest.raises(InputError, match=message):
        RunDirectory.open(tmp_path)
    with pytest.raises(InputError, match="no such folder"):
        RunDirectory.open(tmp_path / "missing")


def test_damaged_and_foreign_files_are_named(tmp_path):
    run = Toy().create(tmp_path)
    (tmp_path / "state.arrow").write_bytes((tmp_path / "state.arrow").read_bytes()[:-20])
    (tmp_path / "model.arrow").write_bytes(Toy(steps=9).model.encode())
    with pytest.raises(InputError, match=r"Cannot read .*state.arrow"):
        _ = run.state
    with pytest.raises(InputError, match=r"model\.arrow is from another run"):
        _ = run.model


def test_a_solved_run_stays_solved_without_its_accounts(tmp_path):
    toy = Toy()
    toy.solve(tmp_path, Local(1))
    (tmp_path / "status.json").write_text("{")
    assert toy.solve(tmp_path, Local(1)) == toy.answer
    assert RunDirectory.open(tmp_path).status()["state"] == "solved"


def test_status_has_the_promised_fields_and_imports_no_numerical_package(tmp_path):
    Toy().solve(tmp_path, Local(1))
    script = (
        "import json, sys; from gridsolve.master.run_directory import RunDirectory;"
        "print(json.dumps(RunDirectory.open(sys.argv[1]).status())); assert 'numpy' not in sys.modules"
    )
    status = json.loads(subprocess.check_output([sys.executable, "-c", script, tmp_path]))
    assert (status["state"], status["iterations"], status["points"], status["node_problems"]) == ("solved", 3, 12, 36)
    assert (status["tasks"]["done"], status["tasks"]["resubmitted"]) == (36, 0)
    assert status["seconds"]["wall"] > 0 and status["seconds"]["cpu"] >= 0
