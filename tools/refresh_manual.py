"""Runs the tutorials and the examples, and rewrites the output and the pictures that the manual shows of them."""

import argparse
import contextlib
import io
import re
import subprocess
import tempfile
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
from PIL import Image

import gridsolve as gs

ROOT = Path(__file__).parents[1]
README = ROOT / "README.md"
PICTURES = ROOT / "docs" / "pictures"
BLOCK = re.compile(r"^```(python|sh|toml)\n(.*?)^```\n(\n```text\n.*?^```\n)?", re.S | re.M)
"""A block of code, and the block of its output if one follows."""

COLOURS = 64
GALLERY = {
    "one_sector": ("c", {}),
    "life_cycle": ("c", {"t": 0}),
    "job_search": ("value", {}),
    "machine_replacement": ("value", {}),
    "bus_engine": ("p_replace_1", {}),
    "retirement_logit": ("c", {"retired": 0, "t": 18}),
    "aiyagari": ("c", {}),
    "continuous_life_cycle": ("c", {"along": "a", "t": 40}),
    "real_option": ("value", {}),
    "default_option": ("value", {}),
    "recursive_saver": ("c", {}),
}
"""What to plot of each example, and at which states."""


def keep(picture: Path) -> None:
    """With few colours, a plot takes a third of the space."""
    with Image.open(picture) as image:
        image.convert("RGB").quantize(COLOURS, Image.Quantize.FASTOCTREE).save(PICTURES / picture.name, optimize=True)


def refresh_tutorial(page: Path) -> None:
    names = {"__name__": "__main__"}

    def run(block: re.Match[str]) -> str:
        language, code, shown = block.groups()
        with contextlib.redirect_stdout(io.StringIO()) as output:
            if language == "toml":
                Path("run.toml").write_text(code)
            elif language == "python":
                script = Path(f"block{block.start()}.py").absolute()  # gridsolve reads a model's source.
                script.write_text(code)
                exec(compile(code, script, "exec"), names)
            elif page != README:  # Its commands install gridsolve.
                subprocess.run(["sh", "-ec", code], check=True)
        return f"```{language}\n{code}```\n" + f"\n```text\n{output.getvalue()}```\n" * bool(shown)

    page.write_text(BLOCK.sub(run, page.read_text("utf-8")), "utf-8")


def draw_example(name: str) -> None:
    what, states = GALLERY[name]
    solution = gs.solve(str(ROOT / "examples" / f"{name}.py"), workers=1)
    solution.plot(what, **states).savefig(f"{name}.png")


def main() -> None:
    tutorials = {page.stem: page for page in [README, *sorted(ROOT.glob("docs/tutorials/*.md"))]}
    known = [*tutorials, *GALLERY]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"by default all: {', '.join(known)}")
    chosen = parser.parse_args().names or known
    if unknown := set(chosen) - set(known):
        parser.error(f"there is no tutorial or example {unknown.pop()}")
    warnings.simplefilter("ignore", gs.AccuracyWarning)  # A solve prints its verdict anyway.
    for name in chosen:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            if name in tutorials:
                refresh_tutorial(tutorials[name])
            else:
                draw_example(name)
            for picture in Path().glob("*.png"):
                keep(picture)
        plt.close("all")


if __name__ == "__main__":
    main()
