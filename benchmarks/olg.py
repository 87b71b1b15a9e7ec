"""The OLG paper's sizes (Scheidegger, Mikushin, Kübler and Schenk, 2018), on gridsolve's own calibration."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

from step_timing import scaling, timed_step
from table import Row, main
from whole_solve import cold_solve

import gridsolve as gs
from gridsolve.models import OLG


def paper_sizes(quick: bool) -> Iterator[Row]:
    generations = 8 if quick else 60
    with cold_solve("olg", {"generations": generations}) as run:
        name = f"olg, 16 x {run.status['points']} points"
        yield Row(f"{name}: to convergence, with compilation", f"{run}, {run.status['iterations']} steps")
        errors = gs.load(run.run).check()["log10_error"]
        ours = f"{errors['max']:.2f} / {errors['mean']:.2f}"
        yield Row(f"{name}: log10 max / mean error along a path", ours, paper="stops at a mean of -3")
        step = timed_step(OLG(generations=generations), workers=1, skipped=2, steps=1)
        yield Row(
            f"{name}: the third step, on one core", f"{step.seconds:.2f} s", paper="2,243 s, in another calibration"
        )
        # Any change is within this tolerance, so the run ends after one step.
        finer = {"generations": generations, "level": 3, "tolerance": 1e9}
        with cold_solve("olg", finer, "--start-from", str(run.run)) as one:
            yield Row(f"olg, 16 x {one.status['points']:,} points: one step from there, with compilation", str(one))


def parallel(quick: bool) -> Iterator[Row]:
    generations = 8 if quick else 32
    with tempfile.TemporaryDirectory() as folder:
        gs.solve(OLG(generations=generations, tolerance=1e-3), folder, progress=False)
        yield from scaling(
            f"olg, {generations} generations, level 3", OLG(generations=generations, level=3), Path(folder)
        )


def rows(quick: bool) -> list[Row]:
    """The OLG paper's sizes."""
    return [*paper_sizes(quick), *parallel(quick)]


if __name__ == "__main__":
    main(rows)
