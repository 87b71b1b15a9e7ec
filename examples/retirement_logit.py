"""Saving and retirement with taste shocks and wage risk, after Iskhakov, Jørgensen, Rust and Schjerning (2017)."""

from statistics import NormalDist

import numpy as np

import gridsolve as gs

NODES, WEIGHTS = np.polynomial.legendre.leggauss(5)


class Retirement(gs.Bellman):
    beta: float = 1 / 1.05
    rho: float = 1.95  # risk aversion
    delta: float = 0.35  # the disutility of work
    r: float = 0.05
    scale: float = 0.2  # of the taste shocks
    horizon = 25

    def states(self):
        return gs.Box(m=(0.001, 50)), gs.Markov(retired=[0, 1])

    def shocks(self):
        return gs.Discrete(e=[0.35 * NormalDist().inv_cdf((x + 1) / 2) for x in NODES], probabilities=WEIGHTS / 2)

    def choices(self):
        return {"work": gs.Logit([0, 1], scale=self.scale)}

    def controls(self, s):
        return {"c": (0, s.m)}

    def reward(self, s, u):
        return -np.inf if s.retired and u.work else (u.c ** (1 - self.rho) - 1) / (1 - self.rho) - self.delta * u.work

    def probabilities(self, s, u):
        return {"retired": [u.work, 1 - u.work]}

    def transition(self, s, u, shock):
        wage = np.exp(0.75 + 0.04 * (21 + s.t) - 0.0002 * (21 + s.t) ** 2 + shock.e)
        return {"m": gs.maximum((1 + self.r) * (s.m - u.c) + u.work * wage, 0.001)}
