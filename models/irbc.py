"""The international real business cycle model of Brumm and Scheidegger, section 3."""

import numpy as np

import gridsolve as gs


class IRBC(gs.Equilibrium):
    """Countries that share one good, with adjustment costs and, if asked, irreversible investment.

    The controls are next period's capital `kp`, the multiplier `lam` on the world's resources and, if investment is
    irreversible, each country's multiplier `mu` on that constraint.
    """

    countries: int = 2
    irreversible: bool = False  # whether investment must be 0 or more
    beta: float = 0.99  # discount factor
    alpha: float = 0.36  # capital's share
    delta: float = 0.01  # depreciation
    sigma: float = 0.01  # standard deviation of each shock
    rho: float = 0.95  # persistence of log productivity z
    phi: float = 0.5  # cost of adjusting capital
    level: int = 3

    def __post_init__(self) -> None:
        if not (self.beta < 1 and abs(self.rho) < 1):
            raise gs.InputError(f"With no horizon, beta={self.beta} and rho={self.rho} must both be less than 1.")

    @property
    def A(self) -> float:
        """Productivity, set so that the steady state has k = 1."""
        return (1 - self.beta * (1 - self.delta)) / (self.alpha * self.beta)

    def states(self) -> gs.Box:
        reach = 0.8 * self.sigma / (1 - self.rho)
        return gs.Box(k=(0.8, 1.2), z=(-reach, reach), size=self.countries)

    def shocks(self) -> gs.Normal:
        """Shocks to productivity: one for each country, and last the one that they share."""
        return gs.Normal(e=(0, self.sigma), size=self.countries + 1, rule="monomial")

    def controls(self, s: gs.Variables) -> dict[str, tuple[gs.Number | None, gs.Number | None]]:
        if not self.irreversible:
            return {"kp": (0, None), "lam": (0, None)}
        return {"kp": ((1 - self.delta) * s.k, None), "lam": (0, None), "mu": (np.zeros(self.countries), None)}

    def guess(self, s: gs.Variables) -> dict[str, gs.Number]:
        return {"kp": s.k, "lam": 1.4} | ({"mu": 0} if self.irreversible else {})

    def transition(self, s: gs.Variables, u: gs.Variables, shock: gs.Variables) -> dict[str, gs.Number]:
        return {"k": u.kp, "z": self.rho * s.z + shock.e[:-1] + shock.e[-1]}

    def expectations(
        self, s: gs.Variables, u: gs.Variables, s_next: gs.Variables, u_next: gs.Variables
    ) -> dict[str, gs.Number]:
        g = u_next.kp / s_next.k - 1
        product = np.exp(s_next.z) * self.A * self.alpha * s_next.k ** (self.alpha - 1)
        payoff = u_next.lam * (product + 1 - self.delta + self.phi / 2 * g * (g + 2))
        return {"payoff": payoff - (1 - self.delta) * u_next.mu if self.irreversible else payoff}

    def equations(self, s: gs.Variables, u: gs.Variables, E: gs.Variables) -> dict[str, gs.Number]:
        loss = self.cost(s, u) - self.beta * E.payoff  # of investing more: above 0 only where kp is at its bound
        elasticities = np.linspace(0.25, 1, self.countries)  # of substitution over time
        consumption = self.A * u.lam**-elasticities
        resources = np.sum(self.production(s, u) + (1 - self.delta) * s.k - u.kp - consumption)
        return {"kp": loss, "lam": resources} | ({"mu": u.mu - loss} if self.irreversible else {})

    def cost(self, s: gs.Variables, u: gs.Variables) -> gs.Number:
        """The marginal cost of capital in units of utility: lam (1 + phi (kp / k - 1))."""
        return u.lam * (1 + self.phi * (u.kp / s.k - 1))

    def production(self, s: gs.Variables, u: gs.Variables) -> gs.Number:
        """Each country's output, less its cost of adjusting capital."""
        return np.exp(s.z) * self.A * s.k**self.alpha - self.phi / 2 * s.k * (u.kp / s.k - 1) ** 2

    def errors(self, s: gs.Variables, u: gs.Variables, E: gs.Variables) -> dict[str, gs.Number]:
        """Each Euler equation and the resource constraint, free of units."""
        euler = self.beta * E.payoff / self.cost(s, u) - 1
        if self.irreversible:
            shortfall = 1 - u.kp / ((1 - self.delta) * s.k)
            euler = np.maximum(np.maximum(euler, shortfall), np.minimum(-euler, -shortfall))
        return {"euler": euler, "resources": self.equations(s, u, E)["lam"] / np.sum(self.production(s, u))}

    def measured_on(self) -> str:
        return "uniform" if self.irreversible else "path"
