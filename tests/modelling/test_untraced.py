import math
import pickle
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import gridsolve as gs
from gridsolve.formats.record import Record
from gridsolve.master.run_directory import RunDirectory
from gridsolve.modelling import shipping, untraced
from gridsolve.modelling.tracer import trace
from gridsolve.models import BrockMirman

K = np.linspace(0.1, 0.45, 5)
GRID = np.geomspace(0.04, 0.6, 400)
OUTPUT = CubicSpline(GRID, GRID**0.36)


class Opaque(BrockMirman):
    degree = 12

    def reward(self, s, u):
        return math.log(u.c) if u.c > 0 else -math.inf

    def transition(self, s, u, shock):
        return {"k": s.z * float(OUTPUT(s.k)) - u.c}


@pytest.fixture(scope="module")
def traced():
    return gs.solve(BrockMirman(degree=12), progress=False)


@pytest.fixture(scope="module")
def opaque(tmp_path_factory):
    return gs.solve(Opaque(), tmp_path_factory.mktemp("opaque"), progress=False)


@pytest.mark.parametrize("backend", [lambda: "local", lambda: gs.Mock(seed=1), lambda: ThreadPoolExecutor(2)])
def test_it_agrees_with_the_traced_model_and_says_why_it_is_slow(backend, traced, capsys):
    solution = gs.solve(Opaque(), backend=backend())
    np.testing.assert_allclose(solution.value(k=K, z=0.9), traced.value(k=K, z=0.9), atol=1e-6)
    np.testing.assert_allclose(solution.policy(k=K, z=0.9)["c"], traced.policy(k=K, z=0.9)["c"], atol=1e-6)
    assert "`reward` runs as slow Python with numerical derivatives, because it branches" in capsys.readouterr().err


def test_a_loaded_run_runs_no_code_and_asks_for_the_model(traced, opaque, monkeypatch):
    stored, unpack = RunDirectory.open(opaque.path).model.digest, shipping.unpack
    monkeypatch.setattr(shipping, "unpack", lambda model: unpack(model) if model.digest != stored else None)
    loaded, exact = gs.load(opaque.path), traced.policy(k=K, z=1.1)["c"]
    np.testing.assert_allclose(loaded.value(k=K, z=1.1), traced.value(k=K, z=1.1), atol=1e-6)
    with pytest.warns(UserWarning, match="interpolated"):
        np.testing.assert_allclose(loaded.policy(k=K, z=1.1)["c"], exact, atol=1e-3)
    with pytest.raises(gs.InputError, match="model="):
        loaded.check()
    np.testing.assert_allclose(gs.load(opaque.path, model=Opaque()).policy(k=K, z=1.1)["c"], exact, atol=1e-6)


def test_an_exception_at_a_node_is_reported_with_its_line():
    class Raises(BrockMirman):
        def reward(self, s, u):
            return math.log(u.c) + math.sqrt(0.4 - s.k)

    with pytest.raises(gs.SolveError, match=r"(?s)`reward` raised ValueError.*math\.sqrt\(0\.4 - s\.k\)"):
        gs.solve(Raises(), progress=False)


class Capped(gs.Bellman):
    beta, horizon = 0.5, 1

    def states(self):
        return gs.Box(k=(0, 1))

    def controls(self, s):
        return {"c": (None, 0.5 if s.k < 0.3 else None)}

    def reward(self, s, u):
        return -((u.c - 2) ** 2)

    def transition(self, s, u, shock):
        return {"k": s.k}


def test_a_bound_that_is_absent_at_the_centre_holds_elsewhere():
    np.testing.assert_allclose(gs.solve(Capped(), progress=False).policy(k=[0.1, 0.9])["c"], [0.5, 2], atol=1e-8)


def test_an_absent_bound_is_not_blamed_for_a_nan():
    class Broken(Capped):
        def reward(self, s, u):
            return np.log(0.6 - s.k) - u.c**2

    with pytest.raises(gs.SolveError, match="`reward` is NaN"):
        gs.solve(Broken(), progress=False)


def test_a_maximum_may_lie_on_a_kink():
    class Sticky(Capped):
        def controls(self, s):
            return {"c": (0, 10)}

        def reward(self, s, u):
            return 1.5 * u.c**0.64 - u.c - 0.2 * max(0, 3 * s.k - u.c)

    k = np.linspace(0.01, 1, 60)
    hire, fire = (0.96 / np.array([1, 0.8])) ** (1 / 0.36)
    found = gs.solve(Sticky(), progress=False).policy(k=k)["c"]
    np.testing.assert_allclose(found, np.clip(3 * k, hire, fire), atol=1e-5)


def test_a_solution_that_has_been_used_can_be_pickled(traced, opaque):
    for solution in (traced, opaque):
        expected = solution.policy(k=K, z=0.9)["c"]
        np.testing.assert_array_equal(pickle.loads(pickle.dumps(solution)).policy(k=K, z=0.9)["c"], expected)


def test_a_script_that_solves_when_it_is_read_is_told_to_use_a_guard(tmp_path):
    (tmp_path / "mine.py").write_text(f"import gridsolve as gs\ngs.solve('brock-mirman', {str(tmp_path)!r})")
    with pytest.raises(gs.InputError, match=r"starts a run of its own.*__main__"):
        gs.solve(str(tmp_path / "mine.py"))


def test_solving_leaves_the_users_class_alone():
    reward = Opaque.reward
    untraced.unpack(trace(Opaque(), {}))
    assert Opaque.reward is reward


def test_branches_on_discrete_variables_are_traced():
    class Branches(BrockMirman):
        def reward(self, s, u):
            return np.log(u.c) * {0.9: 1.0, 1.1: 2.0}[s.z] + (u.c if s.z > 1 else 0)

    assert not trace(Branches(), {}).meta["untraced"]


def test_code_that_hides_the_refusal_or_asks_for_types_is_not_mistraced():
    class Hides(BrockMirman):
        def reward(self, s, u):
            try:
                return math.log(u.c)
            except Exception:
                return 0.0

        def terminal(self, s):
            return s.k if isinstance(s.k, float) else 0.0

    assert trace(Hides(), {}).meta["untraced"].keys() == {"reward", "terminal"}


MODEL = """
import sys
from pathlib import Path
import tastes
from gridsolve.modelling.tracer import trace
from gridsolve.models import BrockMirman

TABLE = Path(__file__).parent / "data" / "high.txt"

class Mine(BrockMirman):
    def reward(self, s, u):
        import lazy
        table = TABLE if s.z > 1 else Path("data/low.txt")
        return tastes.utility(u.c) * float(table.read_text()) + lazy.BONUS

Path(sys.argv[1]).write_bytes(trace(Mine(), {}).encode())
"""


def test_the_modules_and_data_beside_a_model_travel_with_it(tmp_path):
    home = tmp_path / "my model"
    files = {"model.py": MODEL, "tastes.py": "import math\ndef utility(c): return math.log(c)", "lazy.py": "BONUS = 10"}
    for name, text in (files | {"data/high.txt": "3", "data/low.txt": "2", "private.key": "no"}).items():
        (home / name).parent.mkdir(exist_ok=True)
        (home / name).write_text(text)
    subprocess.run([sys.executable, "model.py", tmp_path / "record"], cwd=home, check=True)
    shutil.rmtree(home)
    record = Record.decode((tmp_path / "record").read_bytes())
    assert "file:private.key" not in record.arrays
    rewards = untraced.unpack(record)["reward"](np.array([[0.2, 0.2], [0.9, 1.1], [math.e, math.e]]))
    assert rewards.tolist() == [[12, 13]]
