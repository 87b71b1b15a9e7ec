"""The international real business cycle model with up to 300 states, beside Eftekhari and Scheidegger (2022, table 2).

Each time is that of `gridsolve solve` in a new process on two cores, with compilation and the error estimate. The
errors are log10 of the mean and of the largest residual along simulated paths, from `gridsolve check`, where a point's
residual is the largest among the countries' Euler equations and the resource constraint. The paper has the same
calibration and box, but may sample its errors differently, and its times are for one step on a Cray.

With irreversible investment and a limit on interactions, gridsolve solves today's equations at each point, and the
check does so for next period too. The paper interpolates the policy. The baseline is therefore our own interpolant on
the same grid, which `approximation=sparse` gives.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from equilibrium_kernels import shares
from table import Row, main
from whole_solve import cold_solve

import gridsolve as gs
from gridsolve.models import IRBC

SMOOTH = {"level": 2, "tolerance": 1e-5}
IRREVERSIBLE = {"irreversible": True, "level": 3, "tolerance": 1e-4}

# By countries and the limit on interactions.
SMOOTH_PAPER = {
    (50, None): "-3.35 / -2.21 at 810 points, 50 node-hours a step",
    (150, None): "-2.89 / -1.78 at 1,500 points, 1,260 node-hours a step",
}
IRREVERSIBLE_PAPER = {
    (10, 1): "",
    (10, 2): "-2.79 / -1.92 at 4,300 points, 68 node-hours a step",
    (20, 2): "",
    (30, 1): "-2.84 / -1.96 at 31,000 points in pairs, 5,806 node-hours a step",
}


def path_errors(solution: gs.Solution) -> tuple[float, str]:
    errors = solution.check()["path"]
    return 10 ** errors["mean"], f"{errors['mean']:.2f} / {errors['max']:.2f}"


def interpolated(settings: dict[str, Any], run: Path) -> str:
    """At level 3, the grid with pairs is the whole sparse grid."""
    same_grid = IRBC(**settings | {"approximation": "sparse"})
    return f"interpolated: {path_errors(gs.solve(same_grid, start_from=run, progress=False))[1]}"


def solves(kind: str, settings: dict[str, Any], cases: dict[tuple[int, int | None], str]) -> Iterator[Row]:
    for (countries, limit), paper in cases.items():
        approximation, basis = f"sparse-{limit}" if limit else "sparse", "quadratic" if limit == 2 else "linear"
        own = settings | {"countries": countries, "approximation": approximation, "basis": basis}
        with cold_solve("irbc", own) as run:
            error, errors = path_errors(gs.load(run.run))
            yield Row(
                f"irbc {kind}, {2 * countries} states, {approximation} of level {own['level']}, {basis}",
                f"{errors} at {run.status['points']:,} points, in {run.seconds:.0f} s and {run.megabytes:,.0f} MB, "
                f"{run.status['iterations']} steps",
                interpolated(own, run.run) if limit == 2 else "",
                paper=paper,
                label=f"{kind}, {approximation}" if limit else kind,
                seconds=run.seconds,
                error=error,
            )


def rows(quick: bool) -> list[Row]:
    """Time iteration with up to 300 states."""
    return [
        *solves("smooth", SMOOTH, {(8, None): ""} if quick else SMOOTH_PAPER),
        *solves("irreversible", IRREVERSIBLE, {(2, 2): ""} if quick else IRREVERSIBLE_PAPER),
        *shares("irbc smooth, one core", IRBC(countries=8 if quick else 150, level=2)),
    ]


if __name__ == "__main__":
    main(rows)
