"""HJB equations on sparse grids in two, four and six dimensions, beside the error tables of Ruttscheidt (2018).

An error is the root mean square difference from a finer solution, over the range of that function, as in section 8 of
the thesis. In two dimensions it is taken on a full grid, at the lower income, and in more at random points.
The finest level of each model is also timed, from the command's start to its end, with its kernels already compiled.
"""

import warnings

import numpy as np
from table import Row, main
from whole_solve import cold_solve

import gridsolve as gs

# The thesis's errors by level, from its tables 2 to 7, 9 to 12 and 16 to 18. One that is illegible is left out.
THESIS = {
    "two-asset": {
        2: {"value": 0.122, "c": 0.232, "d": 0.119},
        5: {"value": 0.0212, "c": 0.0356, "d": 0.0335},
        8: {"value": 0.0019, "c": 0.0036, "d": 0.0042},
    },
    "housing": {
        3: {"value": 0.0400, "c": 0.145, "d_h": 0.0926},
        5: {"value": 0.0062, "c": 0.0409, "d": 0.0533, "d_h": 0.0377},
        7: {"value": 0.0014, "c": 0.0096, "d": 0.0135, "d_h": 0.0087},
    },
    "two-asset-6d": {
        1: {"value": 0.145, "c": 0.280, "d": 0.155},
        3: {"value": 0.0472, "c": 0.0802, "d": 0.0647},
        5: {"value": 0.0088, "c": 0.0152, "d": 0.0144},
    },
}
THESIS_TIMES = {("housing", 7): "23 s for each iteration's linear solve"}
ASSETS = {"b": (-2.0, 40.0), "a": (0.0, 70.0)}
SAMPLE = 20_000
Columns = dict[str, np.ndarray]


def solve(name: str, **settings: object) -> gs.Solution:
    with warnings.catch_warnings(action="ignore", category=gs.AccuracyWarning):  # The grids are meant to be coarse.
        return gs.solve(name, settings=settings, workers=1, progress=False)


def uniform(**ranges: tuple[float, float]) -> Columns:
    rng = np.random.default_rng(0)
    return {name: rng.uniform(*ends, SAMPLE) for name, ends in ranges.items()}


def functions(solution: gs.Solution, points: Columns) -> Columns:
    return {"value": solution.value(**points), **solution.policy(**points)}


def listed(numbers: dict[str, float]) -> str:
    return ", ".join(f"{name} {number:.1e}" for name, number in numbers.items())


def error_row(title: str, solution: gs.Solution, points: Columns, exact: Columns, paper: dict[str, float]) -> Row:
    found = functions(solution, points)
    ours = {name: float(np.sqrt(np.mean((found[name] - f) ** 2)) / np.ptp(f)) for name, f in exact.items()}
    ratio = f"at most {max(ours[name] / paper[name] for name in paper):.2f} of the paper's" if paper else ""
    return Row(f"{title} ({solution._ledger.points:,} points)", listed(ours), "", ratio, listed(paper))


def by_level(name: str, points: Columns, exact: Columns, against: str, quick: bool) -> list[Row]:
    *coarse, finest = list(THESIS[name])[: 1 if quick else None]

    def row(level: int, solution: gs.Solution) -> Row:
        return error_row(
            f"{name}, level {level}: errors against {against}", solution, points, exact, THESIS[name][level]
        )

    table = [row(level, solve(name, level=level)) for level in coarse]
    with cold_solve(name, {"level": finest}, "--workers=1", compiled=True) as measured:
        ours = f"{measured.seconds:.1f} s, {measured.megabytes:,.0f} MB, {measured.status['iterations']} iterations"
        paper = THESIS_TIMES.get((name, finest), "")
        return [*table, row(finest, gs.load(measured.run)), Row("The same: whole solve", ours, paper=paper)]


def two_dimensions(quick: bool) -> list[Row]:
    name, side = "two-asset", 100 if quick else 600
    b, a = np.meshgrid(*(np.linspace(*ends, side) for ends in ASSETS.values()))
    points, against = {"b": b, "a": a, "z": np.array(0.8)}, f"{side} x {side}"
    exact = functions(solve(name, approximation="full", points=side), points)
    adaptive = error_row(
        f"{name}, adaptive: errors against {against}", solve(name, level=2, max_points=500), points, exact, {}
    )
    return [*by_level(name, points, exact, against, quick), adaptive]


def more_dimensions(name: str, points: Columns, quick: bool) -> list[Row]:
    level = (min if quick else max)(THESIS[name]) + 1
    return by_level(name, points, functions(solve(name, level=level), points), f"level {level}", quick)


def rows(quick: bool) -> list[Row]:
    """The thesis's errors in 2, 4 and 6 dimensions, and the time and memory of whole solves."""
    return [
        *two_dimensions(quick),
        *more_dimensions("housing", uniform(**ASSETS, h=(0, 70), z=(0.8, 1.2)), quick),
        *more_dimensions("two-asset-6d", uniform(**ASSETS, **{f"z{k}": (0.8, 1.2) for k in range(1, 5)}), quick),
    ]


if __name__ == "__main__":
    main(rows)
