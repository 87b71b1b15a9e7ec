"""The estimated error against the true one, for models with closed forms. It draws docs/estimates.png."""

import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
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


def runs(model: type, grids: list[dict[str, object]]) -> Iterator[gs.Solution]:
    yield from (gs.solve(model, settings=grid, workers=1, progress=False) for grid in grids)
    yield from (gs.solve(model, accuracy=target, workers=1, progress=False) for target in TARGETS)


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
    table, figure = [], Figure(figsize=(5, 4.5), layout="constrained")
    axes = figure.subplots()
    for name, model, own, k, c in cases:
        found = [(np.abs(s.policy(k=k)["c"] / c - 1).max(), s.accuracy) for s in runs(model, own)]
        true, estimate = np.array([(error, accuracy.estimate) for error, accuracy in found]).T
        axes.loglog(true, estimate, "o", label=name, alpha=0.7)
        worst = max(error / accuracy.target for error, accuracy in found if accuracy.met)
        near = np.sum(np.abs(np.log10(estimate / true)) <= 1)
        ours = (
            f"{near} estimates within a factor of ten; a run that met its target was off by at most {worst:.2f} of it"
        )
        table.append(Row(f"{name}, {len(found)} runs", ours, "the closed form"))
    axes.axline((1e-3, 1e-3), (1e-2, 1e-2), color="grey", linewidth=1)
    axes.set(xlabel="True error of consumption", ylabel="Estimated error")
    axes.legend()
    if not quick:
        figure.savefig(Path(__file__).parents[1] / "docs" / "estimates.png", dpi=100)
    return table


if __name__ == "__main__":
    main(rows)
