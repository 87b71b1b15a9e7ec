"""Whole economies against sequence-jacobian, HARK, dcegm and plain SciPy, at equal accuracy and on one thread."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from importlib import import_module
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from peers_economies import EVEN_POINTS, REFERENCE_POINTS, absolute, relative, relative_on_average
from table import Row, main


class Case(NamedTuple):
    title: str
    peer: str
    module: str
    discount: float
    """The discount factor or rate of every timed solve."""

    earlier: float
    """That of the solve before a warm one."""

    error: Callable[[Any, Any], float]
    target: float
    accuracy: float | None
    """What gridsolve is asked for."""

    reference: tuple[Any, ...]
    """The peer's settings for the answer that both sides are measured against."""

    candidates: list[tuple[Any, ...]]
    """The peer's settings to choose from. The first of each is its number of points."""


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
        title="Huggett equilibrium, both on 1,000 even points",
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
    answer: Any


def cpu() -> float:
    spent = os.times()
    return time.process_time() + spent.children_user + spent.children_system


def serve(module: str, name: str, calls: list[list[Any]]) -> None:
    """Each side's function solves, and returns another that reads off the answer, which is not timed."""
    solver, solves = getattr(import_module(module), name), []
    for arguments in calls:
        began, answer = cpu(), solver(*arguments)
        ended = cpu()
        solves.append((ended - began, ended, np.asarray(answer()).tolist()))
    print(json.dumps(solves))


def in_new_process(module: str, name: str, *calls: tuple[Any, ...]) -> list[Solve]:
    """With empty caches and one thread."""
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | THREADS | {"GRIDSOLVE_CACHE": folder, "NUMBA_CACHE_DIR": folder}
        command = [sys.executable, "-c", f"import peers; peers.serve{(module, name, calls)!r}"]
        printed = subprocess.check_output(command, env=environment, cwd=Path(__file__).parent, text=True)
    return [Solve(seconds, total, np.array(answer)) for seconds, total, answer in json.loads(printed.splitlines()[-1])]


def ratio(ours: float, theirs: float) -> str:
    return f"{theirs / ours:.1f}× faster" if ours < theirs else f"{ours / theirs:.1f}× slower"


def compared(name: str, case: Case) -> list[Row]:
    reference, *trials = in_new_process(
        case.module, name, *((case.discount, *settings) for settings in (case.reference, *case.candidates))
    )
    (cold,) = in_new_process("peers_gridsolve", name, (case.discount, case.accuracy))
    _, warm = in_new_process("peers_gridsolve", name, (case.earlier, case.accuracy), (case.discount, case.accuracy))
    error = max(case.error(solve.answer, reference.answer) for solve in (cold, warm))

    # If gridsolve misses the target, the peer may miss it by as much.
    _, settings = min(
        (trial.seconds, settings)
        for trial, settings in zip(trials, case.candidates, strict=True)
        if case.error(trial.answer, reference.answer) <= max(case.target, error)
    )
    calls = [(discount, *settings) for discount in (case.discount, case.earlier) * 3 + (case.discount,)]
    their_cold, *later = in_new_process(case.module, name, *calls)
    theirs = min(solve.seconds for solve in later[1::2])
    their_error = case.error(their_cold.answer, reference.answer)
    return [
        Row(
            f"{case.title}, warm",
            f"{warm.seconds:.2f} s, error {error:.1e}" + ", which misses the target" * (error > case.target),
            f"{case.peer}, {settings[0]} points: {theirs:.3f} s, error {their_error:.1e}",
            ratio(warm.seconds, theirs),
        ),
        Row(
            "The same, cold",
            f"{cold.since_start:.1f} s",
            f"{case.peer}: {their_cold.since_start:.1f} s",
            ratio(cold.since_start, their_cold.since_start),
        ),
    ]


def rows(quick: bool) -> list[Row]:
    """Five economies against their peers, warm and cold, in CPU seconds."""
    return [row for name in (["huggett"] if quick else CASES) for row in compared(name, CASES[name])]


if __name__ == "__main__":
    main(rows)
