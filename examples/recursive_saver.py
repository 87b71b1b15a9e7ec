"""Saving with Duffie and Epstein's recursive utility and permanent income risk (Wang, Wang and Yang, 2016)."""

import gridsolve as gs


class RecursiveSaver(gs.HJB):
    """All is in units of income. The value v is the wealth that would be as good with no income."""

    mu, sigma = 0.015, 0.1  # the growth and the volatility of income
    r, rho = 0.035, 0.04
    gamma, psi = 3.0, 1.1  # risk aversion, and the elasticity of intertemporal substitution

    @property
    def m(self):  # the propensity to consume with no risk
        return self.r + self.psi * (self.rho - self.r)

    def states(self):
        return gs.Box(w=(0, 1000))

    def controls(self, s):
        return {"c": (0, None)}

    def reward(self, s, u, v, dv):
        aggregator = self.psi / (self.psi - 1) * (u.c * (self.m * v / u.c) ** (1 / self.psi) - self.rho * v)
        return aggregator - self.gamma * (self.sigma * s.w * dv.w) ** 2 / (2 * v)

    def discount(self, s):  # Impatience is in the reward. This is what the unit's growth and risk add.
        return self.gamma * self.sigma**2 / 2 - self.mu

    def drift(self, s, u):
        return {"w": (self.r - self.mu + self.gamma * self.sigma**2) * s.w + 1 - u.c}

    def volatility(self, s, u):
        return {"w": self.sigma * s.w}

    def policy(self, s, dv, d2v, v):
        return {"c": self.m * v * dv.w**-self.psi}

    def boundary(self, s):
        return {"w": (None, 1)}
