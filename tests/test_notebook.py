"""What a notebook shows, and what happens when a cell is run again."""

import json
import subprocess
import sys

import matplotlib
import pytest
from matplotlib import pyplot

import gridsolve as gs
from gridsolve.models import BrockMirman
from gridsolve.running import launch

matplotlib.use("Agg")

SHELL = """
import json, sys
from IPython.core.interactiveshell import InteractiveShell

class Shell(InteractiveShell):
    def enable_gui(self, gui=None): pass
    def _showtraceback(self, kind, error, lines): shown.append({"error": lines})

shell, cells = Shell.instance(), []
shell.display_formatter.active_types = shell.display_formatter.format_types
shell.enable_matplotlib("inline")
shell.display_pub.publish = lambda data, *_, **__: shown.append(data)
shell.displayhook.write_format_data = lambda data, *_: shown.append(data)
for cell in sys.argv[1:]:
    cells.append(shown := [])
    shell.run_cell(cell)
print("\\n" + json.dumps(cells, default=repr))
"""
UNTRACED = """
class Mine(gs.models.BrockMirman):
    horizon, degree = 1, 2
    def reward(self, s, u): return math.log(u.c)
gs.solve(Mine, "mine", workers=1).settings["degree"]
"""


def test_what_cells_show(tmp_path, monkeypatch):
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    cells = "import math, gridsolve as gs; s = gs.solve('brock-mirman')", "s.plot('c')", "s.plot('c'); None"
    cells += "s.simulate(100)", "gs.solve('brock-mirman', settings={'bta': 1})", UNTRACED, UNTRACED
    done = subprocess.run([sys.executable, "-c", SHELL, *cells], cwd=tmp_path, capture_output=True, text=True)
    _, last_line, other_line, [table], [mistake], first, again = json.loads(done.stdout.splitlines()[-1])
    assert ["image/png" in shown for shown in last_line + other_line] == [True, True]
    assert table["text/html"].count("<tr>") == 22 and "100 rows" in table["text/html"]
    assert len(mistake["error"]) == 2 and "'bta'" in mistake["error"][0] and "`beta`?" in mistake["error"][1]
    assert first == again == [{"text/plain": "2"}]


def test_the_same_call_again_returns_the_stored_solution(tmp_path, monkeypatch):
    first = gs.solve(BrockMirman(degree=6), tmp_path / "run")
    monkeypatch.setattr(launch, "finish", None)
    assert gs.solve(BrockMirman(degree=6), tmp_path / "run").value(k=0.2, z=1.1) == first.value(k=0.2, z=1.1)
    with pytest.raises(gs.InputError, match="holds another run"):
        gs.solve(BrockMirman(degree=6, beta=0.9), tmp_path / "run")


def test_a_plot_draws_on_the_axes_that_it_is_given():
    pyplot.close("all")
    solution, (figure, (left, right)) = gs.solve(BrockMirman(degree=6)), pyplot.subplots(1, 2)
    assert solution.plot("c", ax=left) is solution.plot("convergence", ax=right) is figure
    assert (len(left.lines), len(right.lines), pyplot.get_fignums()) == (2, 1, [figure.number])
    pyplot.close(figure)
    with pytest.raises(gs.InputError, match="must be Matplotlib axes"):
        solution.plot("c", ax=3)


def test_a_long_model_says_that_it_is_being_traced_and_compiled(monkeypatch, capsys):
    class Long(BrockMirman):
        def reward(self, s, u):
            return sum((u.c + k) ** 0.5 for k in range(1100))

    monkeypatch.setattr(launch, "_SLOW_SECONDS", 0)
    launch.traced(Long(), {"device": "cpu"}, launch.Display())
    said = capsys.readouterr().err
    assert "Tracing Long" in said and "Compiling a model of 4," in said
