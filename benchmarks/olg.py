"""Overlapping generations with 59 continuous states, the size of Scheidegger, Mikushin, Kübler and Schenk (2018).

The paper gives no calibration, so this one is gridsolve's own. The time is that of `gridsolve solve` in a new process
on two cores, with compilation and the error estimate. The errors are residuals of the Euler equations along simulated
paths. The last rows give the share of one core's measured peak that each part of a step reaches.
"""

from equilibrium_kernels import shares
from table import Row, main
from whole_solve import cold_solve

import gridsolve as gs
from gridsolve.models import OLG


def rows(quick: bool) -> list[Row]:
    """The OLG paper's size."""
    generations = 8 if quick else 60
    with cold_solve("olg", {"generations": generations}) as run:
        name, errors = f"olg, 16 x {run.status['points']} points", gs.load(run.run).check()["log10_error"]
    return [
        Row(
            f"{name}: to convergence, with compilation",
            f"{run}, {run.status['iterations']} steps",
            paper="2,243 s for one step on one core",
        ),
        Row(
            f"{name}: log10 mean / max error along a path",
            f"{errors['mean']:.2f} / {errors['max']:.2f}",
            paper="stops at a mean of -3",
        ),
        *shares("olg, one core", OLG(generations=generations)),
    ]


if __name__ == "__main__":
    main(rows)
