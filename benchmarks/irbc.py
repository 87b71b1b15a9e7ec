"""The international real business cycle model, beside the tables of errors of two papers.

"2017" is Brumm and Scheidegger (tables 3 to 7), and "2015" is Brumm, Mikushin, Scheidegger and Schenk (table 2). Their
levels count one lower than ours. Errors are log10 of the largest and of the mean residual: along simulated paths for
the smooth model, and on uniform points with irreversible investment. The papers do not state their box, on which the
errors depend, so one row halves ours in z. A time is that of `gridsolve solve` in a new process on two cores.
"""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from table import Row, main
from whole_solve import cold_solve

import gridsolve as gs
from gridsolve.models import IRBC

# By countries and level: log10 of the largest and of the mean error.
SMOOTH = {
    (2, 3): (-2.80, -3.68), (2, 5): (-2.98, -4.19), (2, 7): (-3.28, -4.55),
    (4, 3): (-2.96, -3.25), (8, 3): (-2.59, -3.29), (12, 3): (-2.55, -3.29),
}  # fmt: skip
# At level 4, by countries. The paper takes 20 steps on the linear basis, where four countries do not converge.
UNSETTLED = {4: (-3.04, -3.83), 6: (-2.71, -3.78)}
IRREVERSIBLE = {(2, 4): (-1.50, -2.70), (2, 5): (-2.06, -2.86), (2, 6): (-2.07, -2.96), (2, 7): (-2.17, -3.07)}
# By countries, threshold and finest level.
ADAPTIVE = {
    (2, 0.01, 7): "2017: -2.11 / -3.11 at 510; 2015: mean -2.88 at 512",
    (2, 0.0067, 12): "2017: -2.43 / -3.20 at 724",
    (3, 0.01, 7): "2017: -1.87 / -2.71 at 1,950; 2015: mean -2.73 at 1,679",
}


class NarrowIRBC(IRBC):
    """With a box that is half as wide in z."""

    def states(self) -> Any:
        reach = 0.4 * self.sigma / (1 - self.rho)
        return gs.Box(k=(0.8, 1.2), z=(-reach, reach), size=self.countries)


def errors_of(run: Path) -> tuple[int, float, str]:
    """The points, the mean error, and both errors as text."""
    errors, points = gs.load(run).check()["log10_error"], gs.status(run)["points"]
    return points, errors["mean"], f"{errors['max']:.2f} / {errors['mean']:.2f} at {points:,} points"


def solved(model: IRBC) -> tuple[int, float, str]:
    with tempfile.TemporaryDirectory() as folder:
        gs.solve(model, folder, workers=1, progress=False)
        return errors_of(Path(folder))


def smooth_errors(quick: bool) -> Iterator[Row]:
    for (countries, level), paper in list(SMOOTH.items())[: 2 if quick else None]:
        *_, ours = solved(IRBC(countries=countries, level=level, tolerance=1e-5))
        yield Row(
            f"irbc smooth, {2 * countries} dimensions: log10 max / mean error",
            ours,
            paper="2017: {:.2f} / {:.2f}".format(*paper),
        )


def unsettled_errors(quick: bool) -> Iterator[Row]:
    for countries, paper in {} if quick else UNSETTLED.items():
        *_, ours = solved(IRBC(countries=countries, level=4, basis="quadratic", tolerance=1e-5))
        name = f"irbc smooth, {2 * countries} dimensions, quadratic basis"
        yield Row(name, ours, paper="2017, linear, after 20 steps: {:.2f} / {:.2f}".format(*paper))


def irreversible_errors(quick: bool) -> Iterator[Row]:
    settings: dict[str, Any] = {"irreversible": True, "tolerance": 1e-4}
    fixed: dict[int, list[tuple[float, float]]] = {}
    for (countries, level), paper in list(IRREVERSIBLE.items())[: 1 if quick else None]:
        points, mean, ours = solved(IRBC(countries=countries, level=level, **settings))
        fixed.setdefault(countries, []).append((np.log(points), mean))
        yield Row(
            f"irbc irreversible, {2 * countries} dimensions, fixed",
            ours,
            paper="2017: {:.2f} / {:.2f}".format(*paper),
        )
    for (countries, threshold, finest), source in list(ADAPTIVE.items())[: 1 if quick else None]:
        points, _, ours = solved(IRBC(countries=countries, threshold=threshold, max_level=finest, **settings))
        level = (
            np.interp(np.log(points), *np.transpose(fixed[countries]), right=np.nan) if countries in fixed else np.nan
        )
        baseline = f"fixed, interpolated to as many points: mean {level:.2f}" if np.isfinite(level) else ""
        yield Row(f"irbc irreversible, {2 * countries} dimensions, threshold {threshold}", ours, baseline, paper=source)
    if not quick:
        yield Row(
            "irbc irreversible, 4 dimensions, fixed, box half as wide in z", solved(NarrowIRBC(level=6, **settings))[2]
        )


def acceleration(quick: bool) -> Iterator[Row]:
    points = np.random.default_rng(0).uniform(-1, 1, (2, 1000, 2))
    steps, policies = [], []
    for anderson in (True, False):
        with tempfile.TemporaryDirectory() as folder:
            solution = gs.solve(IRBC(level=3 if quick else 5, anderson=anderson), folder, workers=1, progress=False)
            steps.append(gs.status(folder)["iterations"])
            policies.append(solution.policy(k=1 + 0.2 * points[0], z=0.16 * points[1])["kp"])
    ours = f"{steps[0]} steps, to within {np.abs(policies[0] - policies[1]).max():.0e} of the same policy"
    yield Row("irbc smooth: Anderson acceleration", ours, f"plain: {steps[1]} steps", f"{steps[1] / steps[0]:.1f}")


def times(quick: bool) -> Iterator[Row]:
    countries = 2 if quick else 12
    with cold_solve("irbc", {"countries": countries, "level": 3}) as run:
        name = f"irbc, {countries} countries, {run.status['points']:,} points: solved, with compilation"
        yield Row(name, f"{run}, {run.status['iterations']} steps", paper="2017: 20 CPU-hours a step")


def rows(quick: bool) -> list[Row]:
    """The IRBC papers' errors and times."""
    parts = smooth_errors, unsettled_errors, irreversible_errors, acceleration, times
    return [row for part in parts for row in part(quick)]


if __name__ == "__main__":
    main(rows)
