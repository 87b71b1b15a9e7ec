"""When shareholders default (Leland, 1994). With these settings they do so once earnings fall to 0.0244."""

import gridsolve as gs


class DefaultOption(gs.OptimalStopping):
    """Equity gets the earnings x less a coupon, until its owners walk away with nothing."""

    rho = 0.02
    coupon = 0.04
    sigma = 0.1

    def states(self):
        return gs.Box(x=(0, 0.2))

    def reward(self, s, u):
        return s.x - self.coupon

    def drift(self, s, u):
        return {"x": 0}

    def volatility(self, s, u):
        return {"x": self.sigma * s.x}

    def boundary(self, s):  # Far from default, a unit of earnings is a perpetuity.
        return {"x": (None, 1 / self.rho)}

    def payoff(self, s):
        return 0
