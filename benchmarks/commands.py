"""How quickly the commands answer, each as a new process with its start-up.

A second solve finds its kernels compiled. The baselines do none of the work, and only show what Python itself, its
libraries, or reading and writing the file must cost. It needs Linux or macOS.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from table import Row, main

from gridsolve.formats.tables import csv_bytes, table_of
from gridsolve.master.run_directory import RunDirectory
from gridsolve.modelling.states import StateSpace

GRIDSOLVE = ("-m", "gridsolve")
COPY = "import sys, pandas; pandas.read_csv(sys.argv[1]).to_csv(sys.stdout, index=False)"


def timed(*arguments: object) -> tuple[float, float]:
    """The seconds and the peak megabytes of one Python process."""
    began = time.perf_counter()
    with subprocess.Popen(
        [sys.executable, *map(str, arguments)], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    ) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"{arguments} failed")
    return time.perf_counter() - began, usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def write_points(run: Path, count: int) -> Path:
    """Uniform over the box and the discrete states, in no order. In pieces, since a child inherits this peak memory."""
    space = StateSpace.from_json(RunDirectory.open(run).model.meta["spaces"][0])
    rng, path = np.random.default_rng(0), run.with_suffix(".csv")
    with path.open("wb") as file:
        for start in range(0, count, 10_000):
            x = rng.uniform(space.lower, space.upper, (10_000, space.dimensions)).T
            columns = [*x, *space.values(rng.integers(space.discrete_count, size=10_000))]
            file.write(csv_bytes(table_of(zip(space.layout.columns, columns, strict=True)), header=start == 0))
    return path


def rows(quick: bool) -> list[Row]:
    """Start-up, a second solve of a small model, and a long file through `eval`."""
    found = []

    def add(experiment: str, ours: tuple[float, float], name: str, theirs: tuple[float, float]) -> None:
        # A child's peak is at least this process's, so it tells nothing of a small command.
        figures = [f"{seconds:.2f} s" + f", {peak:.0f} MB" * ("eval" in experiment) for seconds, peak in (ours, theirs)]
        found.append(Row(experiment, figures[0], f"{name}: {figures[1]}", f"{ours[0] / theirs[0]:.1f}× the time"))

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        bare, imports = (min(timed("-c", code) for _ in range(3)) for code in ("", "import numpy, pyarrow, numba"))
        add("`gridsolve --help`", min(timed(*GRIDSOLVE, "--help") for _ in range(3)), "Python alone", bare)
        for model in ("brock-mirman", "irbc", "huggett"):
            _, second = (timed(*GRIDSOLVE, "solve", model, "--out", folder / f"{model}{k}") for k in range(2))
            add(f"A second `solve {model}`", second, "importing NumPy, Arrow and Numba", imports)
        count, sectors = (10_000, 2) if quick else (300_000, 4)
        # A point costs the same in each period, so one period is solved.
        cases = {"growth": [f"sectors={sectors}", "horizon=1"], "irbc": [f"level={4 if quick else 7}"]}
        for model, settings in cases.items():
            timed(*GRIDSOLVE, "solve", model, *(f"--set={setting}" for setting in settings), "--out", folder / model)
            points = write_points(folder / model, count)
            ours, copy = timed(*GRIDSOLVE, "eval", folder / model, points), timed("-c", COPY, points)
            add(f"`eval` of {count:,} points, {model} with {settings[0]}", ours, "pandas copies the input file", copy)
    return found


if __name__ == "__main__":
    main(rows)
