"""The estimated error against the true one, for models with closed forms.

A growth model is written in each of the three ways. It is solved on given grids from very coarse to fine, and with no
grid at targets from 1e-2 to 1e-5. The true error is the largest relative one of consumption at 500 points of the box.
"""

import warnings
from collections.abc import Iterator

import numpy as np
from table import Row, main

import gridsolve as gs

ALPHA, BETA, LOW, HIGH = 0.36, 0.95, 0.05, 0.5
TARGETS = 1e-2, 1e-3, 1e-4, 1e-5


class Planner(gs.Bellman):
    beta = BETA

    def states(self):
        return gs.Box(k=(LOW, HIGH))

    def controls(self, s):
        return {"c": (0, s.k**ALPHA)}

    def reward(self, s, u):
        return np.log(u.c)

    def transition(self, s, u, shock):
        return {"k": s.k**ALPHA - u.c}


class Euler(gs.Equilibrium):
    def states(self):
        return gs.Box(k=(LOW, HIGH))

    def controls(self, s):
        return {"c": (0, s.k**ALPHA)}

    def transition(self, s, u, shock):
        return {"k": s.k**ALPHA - u.c}

    def expectations(self, s, u, s_next, u_next):
        return {"gain": ALPHA * s_next.k ** (ALPHA - 1) / u_next.c}

    def equations(self, s, u, E):
        return {"c": BETA * E.gain * u.c - 1}


class Ramsey(gs.HJB):
    """With risk aversion equal to capital's share, consumption is linear in capital."""

    rho = 0.05

    def states(self):
        return gs.Box(k=(1, 10))

    def controls(self, s):
        return {"c": (0, None)}

    def reward(self, s, u):
        return u.c ** (1 - ALPHA) / (1 - ALPHA)

    def policy(self, s, dv):
        return {"c": dv.k ** (-1 / ALPHA)}

    def drift(self, s, u):
        return {"k": s.k**ALPHA - 0.08 * s.k - u.c}


def runs(model: type, grids: list[dict[str, object]]) -> Iterator[tuple[str, gs.Solution]]:
    for grid in grids:
        yield " ".join(f"{key}={grid[key]}" for key in grid), gs.solve(model, settings=grid, workers=1, progress=False)
    for target in TARGETS:
        yield f"accuracy={target:.0e}", gs.solve(model, accuracy=target, workers=1, progress=False)


def rows(quick: bool) -> list[Row]:
    """On given grids from coarse to fine, and at targets from 1e-2 to 1e-5."""
    warnings.simplefilter("ignore", gs.AccuracyWarning)
    small, large, sizes = np.linspace(LOW, HIGH, 500), np.linspace(1, 10, 500), range(3, 4 if quick else 9)
    grids = [{"approximation": "chebyshev", "degree": 2 * n - 2} for n in sizes]
    grids += [{"approximation": name, "level": n} for name in ("sparse", "spline") for n in sizes]
    cases = [
        ("Bellman", Planner, grids, small, (1 - ALPHA * BETA) * small**ALPHA),
        ("Equilibrium", Euler, grids, small, (1 - ALPHA * BETA) * small**ALPHA),
        ("HJB", Ramsey, [{"level": n + 2} for n in sizes], large, (0.13 / ALPHA - 0.08) * large),
    ]
    summary, each = [], []
    for name, model, own, k, c in cases:
        found = [(what, np.abs(s.policy(k=k)["c"] / c - 1).max(), s.accuracy) for what, s in runs(model, own)]
        worst = max(error / accuracy.target for _, error, accuracy in found if accuracy.met)
        near = sum(0.1 <= accuracy.estimate / error <= 10 for _, error, accuracy in found)
        ours = (
            f"{near} estimates within a factor of ten; a run that met its target was off by at most {worst:.2f} of it"
        )
        summary.append(Row(f"{name}, {len(found)} runs", ours, "the closed form"))
        for what, error, accuracy in found:
            cells = f"{name}, {what}", f"estimate {accuracy.estimate:.1e}", f"true error {error:.1e}"
            each.append(Row(*cells, label=name, error=error, estimate=accuracy.estimate))
    return summary + each


if __name__ == "__main__":
    main(rows)
