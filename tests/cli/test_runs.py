"""solve, resume, status and models."""

import json
import subprocess
import sys
from pathlib import Path

import pytest
from shell import GROWTH, gridsolve, refused

import gridsolve as gs
from gridsolve.master.run_directory import RunDirectory
from gridsolve.running import request, trial


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))


def consumption(run):
    return gs.load(run).policy(k=0.2)["c"] / 0.2**0.36


def test_each_solve_gets_a_new_folder_and_prints_only_messages():
    for name in ("runs/brock-mirman", "runs/brock-mirman-2"):
        done = gridsolve("solve brock-mirman")
        assert done.out == "" and f"The run is in {Path(name)}." in done.err
    status = json.loads(gridsolve("status runs/brock-mirman-2 --json").out)
    assert (status["state"], status["points"], status["node_problems"]) == ("solved", 25, 50 * status["iterations"])
    assert status["tasks"]["resubmitted"] == 0 < status["tasks"]["done"] and status["seconds"].keys() >= {"wall", "cpu"}
    assert "another run" in refused("solve brock-mirman --set beta=0.9 --out runs/brock-mirman")


def test_a_capped_run_is_not_solved_until_it_is_resumed():
    assert (
        "Not converged after 2 iterations"
        in gridsolve("solve brock-mirman --set max_iterations=2 --out a", status=3).err
    )
    assert "BrockMirman, failed" in gridsolve("status a").out
    for command in ("check a", "simulate a", "report a", "eval a points.csv"):
        assert "a is not solved" in gridsolve(command, status=2).err
    assert "gridsolve resume a" in refused("solve brock-mirman --set max_iterations=2 --out a")
    assert "`max_iterations` alone" in refused("resume a --set beta=0.9")
    gridsolve("resume a --set max_iterations=50 --backend mock")
    gridsolve("solve brock-mirman --out b")
    assert RunDirectory.open("a").state.digest == RunDirectory.open("b").state.digest
    assert gs.status("a")["backend"] == "mock"


def test_an_interrupted_run_exits_with_130_and_resumes(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(gs.Mock, "poll", interrupt)
        assert (
            "gridsolve resume 'my run'" in gridsolve("solve brock-mirman --backend mock --out 'my run'", status=130).err
        )
    assert gs.status("my run")["state"] == "interrupted"
    gridsolve("resume 'my run'")
    assert (gs.status("my run")["state"], gs.status("my run")["backend"]) == ("solved", "mock")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("slove growth", "Did you mean `solve`?"),
        ("solve", "required: MODEL"),
        ("solve groth", "Did you mean `growth`?"),
        ("solve absent.py", "Cannot read absent.py"),
        ("solve growth --worker 2", "Did you mean `--workers`?"),
        ("solve growth --workers 0", "`workers` must be"),
        ("solve growth --set sector=2", "Did you mean `sectors`?"),
        ("solve growth --beta 0.9", "--set beta=VALUE"),
        ("solve growth --max-iterations=9", "--set max_iterations=VALUE"),
        ("solve growth --set beta 0.9", "no space around the ="),
        ("solve growth --set sectors", "NAME=VALUE"),
        ("solve growth --set sectors=1 beta=0.9", "a --set of its own"),
        ("sweep growth --out s --vary beta=0.8,0.9 sectors=1,2", "a --vary of its own"),
        ("simulate run --start k=1 z=1", "a --start of its own"),
        ("resume run --beta 0.9", "--set max_iterations=VALUE"),
        ("dag growth --out run --backend pilots", "a flag of `gridsolve solve`"),
        ("solve growth --set accuracy=1e-4", "give it as --accuracy"),
        ("solve growth --set beta=0,9", "`beta` must be a number"),
        ("solve growth --set sectors=40", "40"),
        ("solve irbc --set level=50", "memory"),
        ("solve growth --backend condor", "Did you mean `htcondor`?"),
        ("solve growth --solver newtons", "Did you mean `newton`?"),
        ("solve growth --device gpu", "cpu, cuda"),
        ("solve growth --start-from absent", "absent is not a run"),
        ("status absent", "absent is not a run"),
    ],
)
def test_a_mistake_is_refused_before_any_folder_is_made(words, message):
    assert message in refused(words)
    assert not list(Path().iterdir())


def test_help_is_also_a_word():
    assert gridsolve("help solve").out == gridsolve("solve --help").out != gridsolve("help").out


def test_a_run_is_not_a_model():
    gridsolve("solve brock-mirman --set degree=4 --out run")
    assert "It is a run, which `resume`" in refused("solve run")


def test_ipopt_without_cyipopt_says_how_to_get_it(monkeypatch):
    monkeypatch.setattr(request, "find_spec", lambda name: None)
    assert "pip install cyipopt" in refused("solve growth --solver ipopt")


def test_a_file_may_import_its_neighbours_and_hold_several_models():
    Path("models").mkdir()
    Path("models/calibration_of_mine.py").write_text("BETA = 0.8")
    more = "\nfrom calibration_of_mine import BETA\n\nclass Other(Mine):\n    beta = BETA\n\nprint('read')\n"
    Path("models/mine.py").write_text(GROWTH + more, "utf-16")
    assert "several models: Mine, Other" in refused("solve models/mine.py")
    assert "Did you mean `Other`?" in refused("solve models/mine.py:other")
    assert gridsolve("solve models/mine.py:Other").out == ""
    assert consumption("runs/mine-Other") == pytest.approx(1 - 0.36 * 0.8, 1e-4)


def test_files_in_two_folders_each_get_their_own_neighbour_of_the_same_name():
    for folder, beta in (("first", 0.7), ("second", 0.8)):
        Path(folder, "numbers_of_mine").mkdir(parents=True)
        Path(folder, "numbers_of_mine/tastes.py").write_text(f"BETA = {beta}")
        Path(folder, "parameters_of_mine.py").write_text("from numbers_of_mine.tastes import BETA")
        Path(folder, "mine.py").write_text(f"from parameters_of_mine import BETA\n{GROWTH.replace('0.9', 'BETA')}")
    betas = [request.read_request(f"{folder}/mine.py").model().beta for folder in ("first", "second", "first")]
    assert betas == [0.7, 0.8, 0.7]


def test_a_files_one_object_may_be_of_an_imported_dataclass():
    own = GROWTH.replace("class Mine", "import dataclasses\n@dataclasses.dataclass(frozen=True)\nclass Mine")
    Path("class_of_mine.py").write_text(own.replace('label = "plain"', "weights: object = None"))
    Path("mine.py").write_text("from class_of_mine import Mine\nmodel = same = Mine(weights=[1, 2])")
    assert request.read_request("mine.py").model().weights == [1, 2]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("def reward(self, s, u):", "def reward(self, s, u)", "mine.py, line 19: expected ':'"),
        ("import math", "import maths", "mine.py, line 1: import maths"),
        ("import math", "raise SystemExit", "exits when it is read"),
        ("np.log(u.c)", "np.log(u.cons)", "mine.py, line 20: return np.log(u.cons)"),
        ("(gs.Bellman)", "", "defines no model"),
    ],
)
def test_a_mistake_in_a_file_shows_the_line(old, new, message):
    Path("mine.py").write_text(GROWTH.replace(old, new))
    assert message in refused("solve mine.py")


def test_the_trial_stops_a_broken_model_before_it_has_a_folder():
    Path("mine.py").write_text(GROWTH.replace("np.log(u.c)", "np.log(u.c) + np.sqrt(s.k - 0.2)"))
    message = gridsolve("solve mine.py --backend htcondor --out run", status=3).err
    assert "trial nodes" in message and "`reward`" in message and not Path("run").exists()


def test_the_trial_sizes_a_long_run_and_refuses_one_that_cannot_fit(monkeypatch):
    assert "trial" not in gridsolve("solve growth --set sectors=1").err
    monkeypatch.setattr(trial, "LONG_SECONDS", 0)
    # Four copies of 7 coefficients for each of 7 discrete states in 4 periods.
    assert "of memory in a process, and 6.3 kB of disk" in gridsolve("solve growth --set sectors=1").err
    monkeypatch.setattr(trial, "physical_memory", lambda: 5000)
    assert "needs about 6.3 kB of memory" in refused("solve growth --set sectors=1")


def test_a_run_file_names_the_model_beside_it_and_flags_override_it():
    Path("project").mkdir()
    Path("project/mine.py").write_text(GROWTH)
    text = 'Model = "mine.py"\nbackend = "Mock"\nworkers = 3\n[Settings]\nBETA = 0.8\ndegree = 7\n[pool]\nseed = 5\n'
    Path("project/run.toml").write_text(text, "utf-8-sig")
    gridsolve("solve project/run.toml --set degree=9 --workers 2 --out a")
    assert consumption("a") == pytest.approx(1 - 0.36 * 0.8, 1e-4) and gs.load("a").settings["degree"] == 9
    assert RunDirectory.open("a").backend == {"name": "mock", "options": {"workers": 2, "seed": 5}}


def test_a_pools_options_outlast_a_spell_on_this_machine_and_a_file_may_change_them(monkeypatch):
    def absent(pool, *_):
        raise gs.SolveError(f"{pool.name} with {pool.memory} for {pool.workers}")

    for pool in (gs.HTCondor, gs.Pilots):
        monkeypatch.setattr(pool, "open", absent)
    text = 'model = "brock-mirman"\nbackend = "pilots"\nworkers = 70\n[pool]\nmemory = "4GB"\nlifetime = 9000\n'
    Path("run.toml").write_text(text)
    gridsolve("solve run.toml --backend local --set max_iterations=1 --out a", status=3)
    assert "htcondor with 4GB for 70" in gridsolve("resume a --backend htcondor --set max_iterations=9", status=3).err
    Path("run.toml").write_text('[pool]\nmemory = "8GB"\n')
    assert "htcondor with 8GB for 5" in gridsolve("resume a run.toml --workers 5", status=3).err
    assert "htcondor with 8GB for 5" in gridsolve("resume a", status=3).err
    Path("run.toml").write_text('backend = "local"')
    gridsolve("resume a run.toml --set max_iterations=1", status=3)
    standing = RunDirectory.open("a").backend
    assert (standing["name"], standing["pool"]["memory"]) == ("local", "8GB")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[settings]\nbeta = 0.9", "names no model"),
        ('model = "growth"\nbeta = 0.9', "settings go under [settings]"),
        ('model = "growth"\n[settings]\nbackend = "mock"', "move `backend` above"),
        ('model = "growth"\nsettings = 3', "`settings` must be a table"),
        ('model = "growth"\nbackend = "htcondor"\n[pool]\nmemroy = "1GB"', "Did you mean `memory`?"),
    ],
)
def test_a_wrong_run_file_is_refused(text, message):
    Path("run.toml").write_text(text)
    assert message in refused("solve run.toml")


def test_models_lists_the_built_in_ones_and_each_ones_columns():
    for line in gridsolve("models").out.splitlines():
        assert "Columns of the policy" in gridsolve("models", line.split()[0]).out
    text = " ".join(gridsolve("models growth --set sectors=2").out.split())
    assert "beta 0.8" in text and "k2 0.2 to 3 theta1 one of 0.85," in text and text.endswith("l2, inv1, inv2")


def test_help_and_status_import_nothing_heavy():
    gridsolve("solve brock-mirman --out a")
    code = "import sys; from gridsolve.cli import main; main(['--help']); main(['status', 'a']); print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert "solved" in done.stdout and not {"numpy", "pyarrow", "numba"} & set(done.stdout.split())
    assert gridsolve("--version").out == f"gridsolve {gs.__version__}\n"


def test_a_script_with_no_guard_solves_without_htcondor_and_another_process_reads_it():
    lack = "import sys; sys.modules.update(htcondor2=None, classad2=None, cyipopt=None, matplotlib=None)\n"
    Path("script.py").write_text(f"{lack}{GROWTH}\nprint('once')\ngs.solve(Mine(), out='a', workers=2)\n")
    done = subprocess.run([sys.executable, "script.py"], capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("once\n", "")
    Path("script.py").unlink()
    assert consumption("a") == pytest.approx(1 - 0.36 * 0.9, 1e-4)
