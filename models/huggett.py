"""The household of Huggett's economy in continuous time (Achdou, Han, Lasry, Lions and Moll, 2022)."""

import numpy as np

import gridsolve as gs


class Huggett(gs.HJB):
    """Saving in one asset against income risk, with a borrowing limit, at a given interest rate."""

    rho: float = 0.05  # discount rate
    r: float = 0.03  # interest rate
    gamma: float = 2.0  # risk aversion
    level: int = 10

    def states(self) -> tuple[gs.Box, gs.Markov]:
        return gs.Box(a=(-0.02, 2)), gs.Markov(z=[0.1, 0.2], rates=[[0, 0.02], [0.03, 0]])

    def controls(self, s: gs.Variables) -> dict[str, tuple[gs.Number | None, gs.Number | None]]:
        return {"c": (0, None)}

    def reward(self, s: gs.Variables, u: gs.Variables) -> gs.Number:
        return np.log(u.c) if self.gamma == 1 else u.c ** (1 - self.gamma) / (1 - self.gamma)

    def drift(self, s: gs.Variables, u: gs.Variables) -> dict[str, gs.Number]:
        return {"a": s.z + self.r * s.a - u.c}

    def policy(self, s: gs.Variables, dv: gs.Variables) -> dict[str, gs.Number]:
        return {"c": dv.a ** (-1 / self.gamma)}

    def guess(self, s: gs.Variables) -> dict[str, gs.Number]:
        return {"c": s.z + self.rho * s.a}
