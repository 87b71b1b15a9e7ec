"""When to invest (McDonald and Siegel, 1986). With these settings it is best to wait until x = 2."""

import gridsolve as gs


class RealOption(gs.OptimalStopping):
    """A project is worth x, which follows a geometric Brownian motion. It can be had at any time, for a cost."""

    rho = 0.04
    payout = 0.04  # what waiting forgoes, as a share of the project's worth
    sigma = 0.2
    cost = 1.0

    def states(self):
        return gs.Box(x=(0, 3))

    def drift(self, s, u):
        return {"x": (self.rho - self.payout) * s.x}

    def volatility(self, s, u):
        return {"x": self.sigma * s.x}

    def payoff(self, s):
        return s.x - self.cost
