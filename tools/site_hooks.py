"""What MkDocs adds to the manual's pages: typeset maths, the examples' code, and the benchmarks' tables."""

import ast
import csv
import html
import re
import sys
from pathlib import Path

from latex2mathml.converter import convert

ROOT = Path(__file__).parents[1]
sys.path.append(str(ROOT / "benchmarks"))

import table  # noqa: E402

MATHS = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)
EXAMPLE = re.compile(r"^\[`examples/\w+\.py`\]\(\.\./(examples/\w+\.py)\)$", re.M)
"""A line that is only a link to an example. The repository's viewer follows it, and the site shows the code."""

ALL_BENCHMARKS = "<!-- every benchmark -->"


def on_page_markdown(markdown: str, **_: object) -> str:
    markdown = EXAMPLE.sub(lambda link: example(link[1]), markdown)
    return markdown.replace(ALL_BENCHMARKS, benchmarks()) if ALL_BENCHMARKS in markdown else markdown


def on_page_content(content: str, **_: object) -> str:
    """Browsers draw MathML themselves, with no script or font to fetch."""
    return MATHS.sub(
        lambda found: convert(html.unescape(found[2]), display="block" if found[1] == "div" else "inline"), content
    )


def folded(title: str, body: str) -> str:
    return f'<details class="quote" markdown="1"><summary>{title}</summary>\n\n{body}\n\n</details>\n'


def example(path: str) -> str:
    return folded(f"<code>{path}</code>", f"```python\n{(ROOT / path).read_text('utf-8')}```")


def benchmarks() -> str:
    """For each script that has been run: its docstring, when it ran, its charts and its rows."""
    parts = []
    for run in csv.DictReader((table.DATA / "runs.csv").read_text().splitlines()):
        name = run["script"]
        method = ast.get_docstring(ast.parse((ROOT / "benchmarks" / f"{name}.py").read_text("utf-8")))
        when = f"Measured on {run['date']}, at commit {run['commit']}. See [{name}.csv](benchmarks/{name}.csv)."
        charts = [f"![A chart of these rows](benchmarks/{path.name})" for path in sorted(table.DATA.glob(f"{name}-*"))]
        rows = table.markdown(table.read(table.DATA / f"{name}.csv"))
        parts.append(folded(f"<code>{name}</code>", "\n\n".join([method or "", when, *charts, rows])))
    return "\n".join(parts)
