"""A linear-quadratic regulator in continuous time, whose solution is known in any number of dimensions."""

import numpy as np

import gridsolve as gs


class Regulator(gs.HJB):
    """v = -(x P x + 0.09 tr P / rho) / 2, where P² + rho P = Q. The controls are -P x."""

    rho, size = 0.1, 2
    lower, upper = 0.5, 1.5

    @property
    def P(self):
        return np.eye(self.size) + 0.2

    def states(self):
        return gs.Box(x=(self.lower, self.upper), size=self.size)

    def controls(self, s):
        return {"u": (np.full(self.size, -np.inf), None)}

    def reward(self, s, u):
        return -(s.x @ (self.P @ self.P + self.rho * self.P) @ s.x + u.u @ u.u) / 2

    def drift(self, s, u):
        return {"x": u.u}

    def volatility(self, s, u):
        return {"x": 0.3}

    def policy(self, s, dv):
        return {"u": dv.x}

    def boundary(self, s):
        return {"x": (-self.P @ s.x, -self.P @ s.x)}
