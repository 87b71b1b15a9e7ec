"""The growth model of Brock and Mirman (1972), whose solution is c = (1 - alpha beta) z k^alpha."""

import numpy as np

import gridsolve as gs


class BrockMirman(gs.Bellman):
    """Stochastic growth with log utility and full depreciation, which has a closed form."""

    alpha: float = 0.36  # capital's share
    beta: float = 0.95  # discount factor
    degree: int = 24
    level: int = 8  # with approximation=sparse

    def states(self) -> tuple[gs.Box, gs.Markov]:
        return gs.Box(k=(0.05, 0.5)), gs.Markov(z=[0.9, 1.1], transition=[[0.9, 0.1], [0.1, 0.9]])

    def controls(self, s: gs.Variables) -> dict[str, tuple[gs.Number | None, gs.Number | None]]:
        output = s.z * s.k**self.alpha
        return {"c": (np.maximum(output - 0.5, 0), output - 0.05)}

    def reward(self, s: gs.Variables, u: gs.Variables) -> gs.Number:
        return np.log(u.c)

    def transition(self, s: gs.Variables, u: gs.Variables, shock: gs.Variables) -> dict[str, gs.Number]:
        return {"k": s.z * s.k**self.alpha - u.c}
