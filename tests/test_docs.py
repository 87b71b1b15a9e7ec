"""The manual's examples run, and its links lead somewhere."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(DOCS.rglob("*.md"))]
NOT_IN_A_PLAIN_INSTALL = "pandas", "polars"


def blocks(page, language):
    """A block that needs a cluster or a GPU is fenced as `py` or `console`, and is not run."""
    return "\n".join(re.findall(rf"^```{language}\n(.*?)^```$", page.read_text("utf-8"), re.S | re.M))


def name_of(page):
    return page.relative_to(ROOT).as_posix()


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=name_of)
def test_the_examples_on_a_page_run_in_order(page, tmp_path):
    """A tutorial has no data frames, and its shell commands run before its Python."""
    tutorial = page.parent.name == "tutorials"
    (tmp_path / "run.toml").write_text(blocks(page, "toml") * tutorial)
    (tmp_path / "page.py").write_text(blocks(page, "python"), "utf-8")
    for package in NOT_IN_A_PLAIN_INSTALL * tutorial:
        (tmp_path / f"{package}.py").write_text("raise ModuleNotFoundError")
    variables = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    for command in (["sh", "-ec", blocks(page, "sh") * tutorial], [sys.executable, "page.py"]):
        done = subprocess.run(command, cwd=tmp_path, env=variables, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
    if tutorial:
        shown = re.findall(r"\]\(\.\./pictures/(.*?)\)", page.read_text("utf-8"))
        assert sorted(shown) == sorted(path.name for path in tmp_path.glob("*.png"))


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`|\$\$.*?\$\$", "", page.read_text("utf-8"), flags=re.S)
    targets = [target.partition("#")[0] for target in re.findall(r"\]\(([^)]+)\)", prose) if "://" not in target]
    assert [target for target in targets if not (page.parent / target).exists()] == []
    assert page.parent == ROOT or f": {page.relative_to(DOCS).as_posix()}" in (ROOT / "mkdocs.yml").read_text()
