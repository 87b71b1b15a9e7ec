"""A short life cycle, and moments of its paths at beta = 0.95, gamma = 2 and bequest = 1.5 to recover those from."""

import numpy as np

import gridsolve as gs

TRUTH = {"beta": 0.95, "gamma": 2.0, "bequest": 1.5}
FREE = {"beta": (0.85, 1.0), "gamma": (1.3, 4.0), "bequest": (0.5, 4.0)}


class Life(gs.Bellman):
    beta, gamma, bequest = 0.9, 3.0, 1.0
    horizon, degree = 4, 8

    def states(self):
        return gs.Box(m=(0.8, 8))

    def shocks(self):
        return gs.Discrete(y=[0.8, 1.6], probabilities=[0.5, 0.5])

    def controls(self, s):
        return {"c": (0.2, s.m)}

    def reward(self, s, u):
        return u.c ** (1 - self.gamma) / (1 - self.gamma)

    def transition(self, s, u, shock):
        return {"m": 1.03 * (s.m - u.c) + shock.y}

    def terminal(self, s):
        return self.bequest * s.m ** (1 - self.gamma) / (1 - self.gamma)


def moments(solution):
    c = solution.simulate(paths=50, start={"m": 5.0})["c"].to_numpy().reshape(50, -1)
    return np.append(c.mean(axis=0), c[:, -1].std())


def matching_the_truth():
    data = moments(gs.solve(Life(**TRUTH), workers=1, progress=False))
    return lambda model, solution: {"moment": moments(solution) / data - 1}
