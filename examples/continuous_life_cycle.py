"""Saving over a life of 75 years with risky income, after Achdou, Han, Lasry, Lions and Moll (2022)."""

import numpy as np

import gridsolve as gs


class ContinuousLifeCycle(gs.HJB):
    """Log income reverts to its mean, and is reflected at the ends of its range. Nothing is valued after the end."""

    rho = 0.05
    r = 0.035
    theta, sigma = 0.9, 0.8  # the mean reversion and the volatility of log income
    horizon = 75

    def states(self):
        return gs.Box(a=(0, 100), z=(0.75, 2.5))

    def controls(self, s):
        return {"c": (0, None)}

    def reward(self, s, u):
        return -1 / u.c

    def drift(self, s, u):
        return {"a": s.z + self.r * s.a - u.c, "z": s.z * (self.sigma**2 / 2 - self.theta * np.log(s.z))}

    def volatility(self, s, u):
        return {"z": self.sigma * s.z}

    def policy(self, s, dv):
        return {"c": dv.a**-0.5}
