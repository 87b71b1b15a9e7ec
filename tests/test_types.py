"""A type checker accepts the manual's code, and catches a misspelt name."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
OPTIONAL_ARGUMENTS = """
import dataclasses
import gridsolve as gs

class Life(gs.Bellman):
    r = 0.03
    approximation = "sparse"

    def states(self, t: int) -> gs.Box:
        return gs.Box(a=(0, 1 + t))

    def controls(self, s: gs.Variables, u: gs.Variables) -> dict[str, tuple[float, gs.Number]]:
        return {"c": (0, gs.maximum(s.a, u.work))}

class Household(gs.HJB):
    def policy(self, s: gs.Variables, dv: gs.Variables, d2v: gs.Variables) -> dict[str, gs.Number]:
        return {"c": dv.a / d2v.a}

dataclasses.replace(Life(r=0.02), r=0.01)
"""
MISTAKES = """import gridsolve as gs
gs.slove
gs.models.Growth(approximation="chebychev")
class Mine(gs.Equilibrium): approximation = "chebychev"
"""


def test_mypy_finds_the_mistakes_and_nothing_else(tmp_path):
    pytest.importorskip("mypy")
    sources = {"forms": OPTIONAL_ARGUMENTS, "mistakes": MISTAKES}
    for page in [ROOT / "README.md", *ROOT.glob("docs/**/*.md"), *ROOT.glob("examples/*.py")]:
        text = page.read_text("utf-8")
        blocks = [text] if page.suffix == ".py" else re.findall(r"```python\n(.*?)```", text, re.DOTALL)
        sources[re.sub(r"\W", "_", str(page.relative_to(ROOT)))] = "\n".join(blocks)
    for name, source in sources.items():
        (tmp_path / f"{name}.py").write_text(source, "utf-8")
    flags = "--allow-untyped-defs", "--allow-incomplete-defs", "--follow-imports=silent"
    found = subprocess.run([sys.executable, "-m", "mypy", *flags, tmp_path], cwd=ROOT, capture_output=True, text=True)
    errors = re.findall(r"(\w+\.py:\d+): error", found.stdout)
    assert errors == ["mistakes.py:2", "mistakes.py:3", "mistakes.py:4"], found.stdout + found.stderr
