"""Whether time and memory grow no faster than the work, at about ten times the usual states, nodes or points.

Work is the count of node problems, times the terms that one evaluation sums: the polynomials, the subspaces of a sparse
grid, or the entries in a row of the HJB matrices. Times include the error estimate and leave out starting Python.
Memory is that of all processes together.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from table import Row, main
from whole_solve import Measured, cold_solve

import gridsolve as gs
from gridsolve.models import Growth


class GrowthWithTypes(Growth):
    """Types that never change multiply the discrete states, and leave each node's problem as it is."""

    types: int = 1
    horizon: int | None = 1

    def states(self) -> Any:
        box, productivity = super().states()  # The type runs slowest, or a task would start from its own answers.
        return box, gs.Markov(kind=np.arange(self.types), transition=np.eye(self.types)), productivity


class Case(NamedTuple):
    name: str
    model: str
    settings: dict[str, Any]
    setting: str
    sizes: tuple[int, int]
    quick: tuple[int, int]
    terms: Callable[[int], float]
    """How the work at one node grows with the size: the terms that its evaluation sums."""


def subspaces(dimensions: int) -> Callable[[int], float]:
    return lambda level: math.comb(level - 1 + dimensions, dimensions)


def entries(level: int) -> float:
    """In a row of the matrix from surpluses to values, on average, with boundary points in two dimensions."""
    count = [2] + [2 ** (l - 1) for l in range(1, level + 1)]
    under = [1] + [l + 2 for l in range(1, level + 1)]
    pairs = [(i, j) for i in range(level + 1) for j in range(level + 1 - i)]
    return np.average([under[i] * under[j] for i, j in pairs], weights=[count[i] * count[j] for i, j in pairs])


ONE_STEP = {"tolerance": 1e9}
CASES = [
    Case(
        "`growth`, one period, its discrete states multiplied",
        f"{__file__}:GrowthWithTypes",
        {},
        "types",
        (1, 10),
        (1, 2),
        lambda _: 1,
    ),
    Case(
        "`growth`, 3 sectors, one period",
        "growth",
        {"sectors": 3, "horizon": 1},
        "degree",
        (10, 23),
        (3, 4),
        lambda degree: math.comb(degree + 3, 3),
    ),
    Case(
        "`irbc`, 3 countries, one step on each grid",
        "irbc",
        {"countries": 3, **ONE_STEP},
        "level",
        (6, 8),
        (3, 4),
        subspaces(6),
    ),
    Case("`two-asset`, sparse grid", "two-asset", {}, "level", (8, 11), (3, 4), entries),
]


def measured(case: Case, size: int, quick: bool) -> Measured:
    settings = case.settings | {case.setting: size} | ({"sectors": 1} if quick and case.setting == "types" else {})
    with cold_solve(case.model, settings, compiled=True) as run:
        return run


def described(run: Measured) -> str:
    status = run.status
    counts = f"{status['points']:,} points, {status['node_problems']:,} node problems"
    return f"{counts}: {status['seconds']['wall']:.1f} s, {run.megabytes:,.0f} MB"


def row(case: Case, quick: bool) -> Row:
    sizes = case.quick if quick else case.sizes
    _, small, large = (measured(case, size, quick) for size in (sizes[0], *sizes))  # the first compiles
    problems = large.status["node_problems"] / small.status["node_problems"]
    work = problems * case.terms(sizes[1]) / case.terms(sizes[0])
    time = large.status["seconds"]["wall"] / small.status["seconds"]["wall"]
    ratio = f"{work:.1f}× the work, {time:.1f}× the time, {large.megabytes / small.megabytes:.1f}× the memory"
    return Row(
        f"{case.name}, `{case.setting}={sizes[1]}`",
        described(large),
        f"`{case.setting}={sizes[0]}`, {described(small)}",
        ratio,
    )


def rows(quick: bool) -> list[Row]:
    """Time and memory at ten times the size."""
    return [row(case, quick) for case in CASES]


if __name__ == "__main__":
    main(rows)
