"""`brock-mirman` against QuantEcon's DiscreteDP, at equal accuracy against the closed form.

DiscreteDP has the model in its sparse form, and takes the faster of policy iteration and modified policy iteration.
gridsolve has the lowest degree whose errors are no larger than those of DiscreteDP. Each iterative method stops within
half of that error in the value. A warm time is the best of three. gridsolve's covers all of `gs.solve`, with the error
estimate, while DiscreteDP's leaves out building its arrays. A cold time covers a new process with empty caches.
"""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from table import Row, main

import gridsolve as gs
from gridsolve.models import BrockMirman

ALPHA, BETA = 0.36, 0.95
Z, STAY = np.array([[0.9], [1.1]]), np.array([[0.9, 0.1], [0.1, 0.9]])


def errors(k: Any, value: Any, c: Any) -> Any:
    """The largest errors in the value and in consumption."""
    ab = ALPHA * BETA
    level = np.linalg.solve(np.eye(2) - BETA * STAY, np.log(1 - ab) + (ab * np.log(ab) + np.log(Z)) / (1 - ab))
    return np.abs([value - level - ALPHA / (1 - ab) * np.log(k), c - (1 - ab) * Z * k**ALPHA]).max(axis=(1, 2))


def discretised(k: Any) -> Any:
    """In the sparse form of state-action pairs, which is DiscreteDP's fastest for this model."""
    from quantecon.markov import DiscreteDP
    from scipy.sparse import csr_matrix

    c = (Z * k**ALPHA).reshape(-1, 1) - k
    states, actions = np.nonzero(c > 0)
    columns, starts = np.column_stack([actions, actions + len(k)]).ravel(), 2 * np.arange(len(states) + 1)
    moves = csr_matrix((STAY[states // len(k)].ravel(), columns, starts), shape=(len(states), 2 * len(k)))
    return DiscreteDP(np.log(c[states, actions]), moves, BETA, states, actions)


def best_of_three(action: Callable[[], Any]) -> tuple[float, Any]:
    times = []
    for _ in range(3):
        began, result = time.perf_counter(), action()
        times.append(time.perf_counter() - began)
    return min(times), result


def first_run(code: str) -> float:
    """In a new process with empty caches."""
    with tempfile.TemporaryDirectory() as folder:
        environment, began = os.environ | {"GRIDSOLVE_CACHE": folder, "NUMBA_CACHE_DIR": folder}, time.perf_counter()
        subprocess.run([sys.executable, "-c", code], env=environment, cwd=Path(__file__).parent, check=True)
        return time.perf_counter() - began


def compared(points: int) -> list[Row]:
    k = np.linspace(0.05, 0.5, points)
    problem = discretised(k)
    exact, result = best_of_three(lambda: problem.solve("pi"))
    target = errors(k, result.v.reshape(2, -1), Z * k**ALPHA - k[result.sigma].reshape(2, -1))
    modified, _ = best_of_three(lambda: problem.solve("mpi", epsilon=target[0]))  # within half of epsilon
    theirs, method = min((exact, "'pi'"), (modified, f"'mpi', epsilon={target[0]}"))
    tolerance = float(target[0] / 2 / np.abs(result.v).max())
    for degree in range(4, 60):
        settings = {"degree": degree, "tolerance": tolerance}
        solution = gs.solve(BrockMirman(**settings), progress=False)
        if np.all(errors(k, solution.value(k=k, z=Z), solution.policy(k=k, z=Z)["c"]) <= target):
            break
    else:
        raise RuntimeError("no degree is as accurate")
    ours, _ = best_of_three(lambda: gs.solve(BrockMirman(**settings), progress=False))
    cold = first_run(f"import gridsolve; gridsolve.solve('brock-mirman', settings={settings}, progress=False)")
    their_cold = first_run(f"from discrete_dp import *; discretised(np.linspace(0.05, 0.5, {points})).solve({method})")
    title = f"`brock-mirman` to {target[0]:.0e} in value and {target[1]:.0e} in `c`"
    peer = f"DiscreteDP on {points:,} points"
    return [
        Row(
            title,
            f"{ours:.3f} s, degree {degree}",
            f"{peer}, solve alone: {theirs:.2f} s",
            verdict(theirs / ours),
            label=f"DiscreteDP on {points:,} points, warm",
            speedup=theirs / ours,
        ),
        Row(
            "The same, from a new process with compilation",
            f"{cold:.1f} s",
            f"{peer}: {their_cold:.1f} s",
            verdict(their_cold / cold),
            label=f"DiscreteDP on {points:,} points, cold",
            speedup=their_cold / cold,
        ),
    ]


def verdict(speedup: float) -> str:
    return f"{speedup:.1f}× faster" if speedup > 1 else f"{1 / speedup:.1f}× slower"


def rows(quick: bool) -> list[Row]:
    """Against QuantEcon at two accuracies."""
    warnings.simplefilter("ignore", gs.AccuracyWarning)  # The search for a degree starts from low ones.
    return [row for points in ((300,) if quick else (1000, 4000)) for row in compared(points)]


if __name__ == "__main__":
    main(rows)
