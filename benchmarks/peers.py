"""Whole economies against sequence-jacobian 1.0, HARK 0.17, dcegm 0.1.3 and plain SciPy, on one thread.

Times are CPU seconds. A cold time covers a new process with empty caches, imports and compilation included. A warm time
is the best of three solves that each follow one at another discount factor. Both sides are measured against the peer's
answer on a much finer grid. An error in `c` is relative, and is the largest over all incomes or ages unless the row
says otherwise. An error in `r` is absolute.

gridsolve's models have no numerical settings, and its times include tracing the model and estimating the error. A peer
takes the fastest of several grids and tolerances that meets the target. That search needs the right answer, and is not
timed. So sequence-jacobian also has rows for its own default tolerances, on the smallest grid that meets the target.
In an equilibrium, each trial starts from the last. HARK's warm time leaves out building the agent. The SciPy code is an
upwind scheme with sparse LU, written for this benchmark. Against gridsolve's defaults it crowds its knots at the
borrowing limit and extrapolates from two grids.

Aiyagari's economy is that of `examples/aiyagari.py`. Its household is also solved alone at r = 0.01, w = 1 and
β = 0.98. The life cycle has 60 periods and 56 shock points, and Huggett's economy is in continuous time.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from importlib import import_module
from importlib.util import find_spec
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
from peers_economies import EVEN_POINTS, REFERENCE_POINTS, Floats, absolute, relative, relative_on_average
from table import Row, Skipped, main

Settings = tuple[float | None, ...]


class Case(NamedTuple):
    title: str
    peer: str
    module: str
    discount: float
    """The discount factor or rate of every timed solve."""

    earlier: float
    """That of the solve before a warm one."""

    error: Callable[[Floats, Floats], float]
    target: float
    accuracy: float | None
    """What gridsolve is asked for."""

    reference: Settings
    """The peer's settings for the answer that both sides are measured against."""

    candidates: list[Settings]
    """The peer's settings to choose from. The first of each is its number of points."""

    usual: float | None = None
    """The peer's default tolerance, if it has one."""


CASES = {
    "household": Case(
        title="Aiyagari household, `c` to 2e-3",
        peer="sequence-jacobian",
        module="peers_sequence_jacobian",
        discount=0.98,
        earlier=0.975,
        error=relative,
        target=2e-3,
        accuracy=2e-3,
        reference=(10_000, 1e-9),
        candidates=list(product((150, 200, 225, 250, 300, 400), (1e-3, 3e-4, 1e-4))),
        usual=1e-8,
    ),
    "aiyagari": Case(
        title="Aiyagari equilibrium, `r` to 4e-6",
        peer="sequence-jacobian",
        module="peers_sequence_jacobian",
        discount=0.96,
        earlier=0.955,
        error=absolute,
        target=4e-6,
        accuracy=None,
        reference=(5000, 1e-8),
        candidates=list(product((400, 500, 600), (1e-3, 1e-4, 1e-5, 1e-6))),
        usual=1e-8,
    ),
    "life_cycle": Case(
        title="Life cycle, `c` to 2e-3",
        peer="HARK",
        module="peers_hark",
        discount=0.96,
        earlier=0.955,
        error=relative,
        target=2e-3,
        accuracy=2e-3,
        reference=(6000, False),
        candidates=list(product((50, 100, 150, 200, 300), (False, True))),
    ),
    "retirement": Case(
        title="Retirement with taste shocks, `c` to 1e-3 on average",
        peer="dcegm",
        module="peers_dcegm",
        discount=1 / 1.05,
        earlier=0.95,
        error=relative_on_average,
        target=1e-3,
        accuracy=1e-2,  # which is of the largest error
        reference=(2000, 1.5),
        candidates=[(50, 1.5), (60, 1.5), (70, 1.5)],  # few, since each is compiled afresh
    ),
    "huggett_even": Case(
        title="Huggett equilibrium on one grid, of 1,000 even points",
        peer="SciPy",
        module="peers_scipy",
        discount=0.05,
        earlier=0.052,
        error=absolute,
        target=2.5e-3,  # which is all that this grid allows
        accuracy=None,
        reference=(None, 1e-8),
        candidates=list(product([EVEN_POINTS], (1e-3, 1e-4, 1e-6))),
    ),
    "huggett": Case(
        title="Huggett equilibrium at the defaults, `r` to 5e-5",
        peer="SciPy",
        module="peers_scipy",
        discount=0.05,
        earlier=0.052,
        error=absolute,
        target=5e-5,
        accuracy=None,
        reference=(REFERENCE_POINTS, 1e-8),
        candidates=list(product((51, 101, 151, 201, 301, 501), (1e-3, 1e-4, 1e-6))),
    ),
}
THREADS = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")


class Solve(NamedTuple):
    seconds: float
    since_start: float
    answer: Floats


def cpu() -> float:
    spent = os.times()
    return time.process_time() + spent.children_user + spent.children_system


def serve(module: str, name: str, calls: Sequence[Settings]) -> None:
    """Each side's function solves, and returns another that reads off the answer, which is not timed."""
    solver, solves = getattr(import_module(module), name), []
    for arguments in calls:
        began, answer = cpu(), solver(*arguments)
        ended = cpu()
        solves.append((ended - began, ended, np.asarray(answer()).tolist()))
    print(json.dumps(solves))


def in_new_process(module: str, name: str, *calls: Settings) -> list[Solve]:
    """With empty caches and one thread."""
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | THREADS | {"GRIDSOLVE_CACHE": folder, "NUMBA_CACHE_DIR": folder}
        command = [sys.executable, "-c", f"import peers; peers.serve{(module, name, calls)!r}"]
        printed = subprocess.check_output(command, env=environment, cwd=Path(__file__).parent, text=True)
    return [Solve(seconds, total, np.array(answer)) for seconds, total, answer in json.loads(printed.splitlines()[-1])]


def ratio(ours: float, theirs: float) -> str:
    return f"{theirs / ours:.1f}× faster" if ours < theirs else f"{ours / theirs:.1f}× slower"


def cold_and_warm(module: str, name: str, case: Case, settings: Settings) -> tuple[Solve, Solve]:
    discounts = (case.discount, case.earlier) * 3 + (case.discount,)
    cold, *later = in_new_process(module, name, *((discount, *settings) for discount in discounts))
    return cold, min(later[1::2], key=lambda solve: solve.seconds)


def compared(name: str, case: Case) -> list[Row]:
    usual = [(points, case.usual) for points in dict.fromkeys(own[0] for own in case.candidates) if case.usual]
    reference, *trials = in_new_process(
        case.module, name, *((case.discount, *settings) for settings in (case.reference, *case.candidates, *usual))
    )
    cold, warm = cold_and_warm("peers_gridsolve", name, case, (case.accuracy,))
    error = max(case.error(solve.answer, reference.answer) for solve in (cold, warm))

    # If gridsolve misses the target, the peer may miss it by as much.
    seconds = {
        settings: trial.seconds
        for trial, settings in zip(trials, (*case.candidates, *usual), strict=True)
        if case.error(trial.answer, reference.answer) <= max(case.target, error)
    }
    fastest, rows, subject = min(seconds, key=seconds.__getitem__), [], case.title.partition(",")[0]
    for settings, how in ((fastest, ""), *[(own, " at its default tolerance") for own in usual if own in seconds][:1]):
        their_cold, theirs = cold_and_warm(case.module, name, case, settings)
        their_error, peer = case.error(their_cold.answer, reference.answer), case.peer + how
        rows.append(
            Row(
                f"{case.title}, warm",
                f"{warm.seconds:.3f} s, error {error:.1e}" + ", which misses the target" * (error > case.target),
                f"{peer}, {settings[0]} points: {theirs.seconds:.3f} s, error {their_error:.1e}",
                ratio(warm.seconds, theirs.seconds),
                label=f"{subject} against {peer}, warm",
                speedup=theirs.seconds / warm.seconds,
            )
        )
        if not how:
            ours, their = cold.since_start, their_cold.since_start
            cells = "The same, cold", f"{ours:.1f} s", f"{peer}: {their:.1f} s", ratio(ours, their)
            rows.append(Row(*cells, label=f"{subject} against {peer}, cold", speedup=their / ours))
    return rows


def rows(quick: bool) -> list[Row]:
    """Five economies against their peers, warm and cold, in CPU seconds."""
    if not quick and not all(map(find_spec, ("sequence_jacobian", "HARK", "dcegm"))):
        raise Skipped("the peers are not installed")
    return [row for name in (["huggett"] if quick else CASES) for row in compared(name, CASES[name])]


if __name__ == "__main__":
    main(rows)
