"""What a small model costs when it is solved again and again, as in a calibration.

Times are CPU seconds on one thread, and include the error estimate.
"""

import time

import numpy as np
from table import Row, main

import gridsolve as gs
from gridsolve.models import BrockMirman
from gridsolve.threads import one_thread


class Matching(gs.Equilibrium):
    """Search and matching after Petrosky-Nadeau and Zhang (2017), on the smallest grid: 3 nodes in 17 states."""

    level = 1

    def states(self):
        x, chances = gs.rouwenhorst(17, rho=0.9895, sigma=0.0034)
        return gs.Box(employed=(0.02, 0.99)), gs.Markov(x=x, transition=chances)

    def controls(self, s):
        return {"tightness": (0, None), "multiplier": (0, None)}

    def fill_rate(self, u):
        return (1 + u.tightness**0.407) ** (-1 / 0.407)

    def vacancy_cost(self, s):
        return 0.474 * np.exp(s.x) + 0.11 * np.exp(0.449 * s.x)

    def hiring_cost(self, s, u):
        return self.vacancy_cost(s) / self.fill_rate(u) - u.multiplier

    def transition(self, s, u, shock):
        return {"employed": 0.9919 * s.employed + self.fill_rate(u) * u.tightness * (1 - s.employed)}

    def expectations(self, s, u, s_next, u_next):
        profit = 0.948 * (np.exp(s_next.x) - 0.955) - 0.052 * self.vacancy_cost(s_next) * u_next.tightness
        return {"job": profit + 0.9919 * self.hiring_cost(s_next, u_next)}

    def equations(self, s, u, E):
        return {"tightness": self.hiring_cost(s, u) - 0.99 ** (1 / 12) * E.job, "multiplier": u.tightness}


def timed(model: gs.Bellman | gs.Equilibrium) -> tuple[float, gs.Solution]:
    began = time.process_time()
    solution = gs.solve(model, workers=1, progress=False)
    return time.process_time() - began, solution


def rows(quick: bool) -> list[Row]:
    """CPU time on one thread, with the error estimate."""
    with one_thread():
        first, *rest = (timed(BrockMirman(beta=beta))[0] for beta in np.linspace(0.9, 0.97, 3 if quick else 50))
        seconds, solution = [timed(Matching()) for _ in range(2)][1]
    each, count = np.mean(rest), solution._ledger.iterations
    return [
        Row(
            f"`brock-mirman` at {len(rest) + 1} values of `beta`: each solve after the first",
            f"{each:.3f} s",
            f"the first: {first:.2f} s",
            f"{first / each:.0f}× faster",
        ),
        Row(f"Search and matching at level 1: each of {count} iterations", f"{seconds / count * 1e3:.1f} ms"),
    ]


if __name__ == "__main__":
    main(rows)
