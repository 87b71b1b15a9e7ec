"""Rust's (1987) bus engines: when to replace one, as its mileage grows."""

import numpy as np

import gridsolve as gs

MILEAGE = np.arange(90)
GROWTH = {0: 0.2, 1: 0.3, 2: 0.15, 3: 0.35}


class BusEngine(gs.Bellman):
    beta: float = 0.9999
    RC: float = 10.0  # the cost of replacing
    theta: float = 2.0  # the slope of the cost of keeping

    def states(self):
        return gs.Markov(x=MILEAGE)

    def choices(self):
        return {"replace": gs.Logit([0, 1], scale=1)}

    def reward(self, s, u):
        return gs.where(u.replace, -self.RC, -0.001 * self.theta * s.x)

    def probabilities(self, s, u):
        start = (1 - u.replace) * s.x
        return {"x": sum(p * (np.minimum(start + rise, MILEAGE[-1]) == MILEAGE) for rise, p in GROWTH.items())}
