"""The multi-sector stochastic growth model of Cai, Judd, Thain and Wright (2014), section 6."""

import numpy as np

import gridsolve as gs


class Growth(gs.Bellman):
    """Stochastic growth with several sectors, elastic labour and adjustment costs."""

    sectors: int = 4
    beta: float = 0.8  # discount factor
    delta: float = 0.025  # depreciation
    zeta: float = 0.5  # cost of adjusting capital
    psi: float = 0.36  # capital's share
    gamma: float = 2.0  # risk aversion
    eta: float = 1.0  # inverse of the Frisch elasticity
    horizon: int | None = 3
    degree: int = 6

    def __post_init__(self) -> None:
        if not 0 < self.beta < 1:
            raise gs.InputError(f"The setting `beta` must lie between 0 and 1, not {self.beta:g}.")

    @property
    def A(self) -> float:
        """Productivity, set so that the steady state has k = 1."""
        return (1 - self.beta) / (self.psi * self.beta)

    def states(self) -> tuple[gs.Box, gs.Markov]:
        walk = 0.5 * np.eye(7) + 0.25 * (np.eye(7, k=1) + np.eye(7, k=-1))
        walk[0, 0] = walk[-1, -1] = 0.75
        productivity = gs.Markov(theta=np.arange(85, 116, 5) / 100, transition=walk, size=self.sectors)
        return gs.Box(k=(0.2, 3), size=self.sectors), productivity

    def shocks(self) -> gs.Discrete:
        return gs.Discrete(eps=[-0.01, 0, 0.01], probabilities=[0.25, 0.5, 0.25], size=self.sectors)

    def controls(self, s: gs.Variables) -> dict[str, tuple[gs.Number | None, gs.Number | None]]:
        """Consumption, labour, and the investment that keeps capital in the box whatever the shock."""
        kept = (1 - self.delta) * s.k
        positive = (np.zeros(self.sectors), None)
        return {"c": positive, "l": positive, "inv": (0.21 - kept, 2.99 - kept)}

    def guess(self, s: gs.Variables) -> dict[str, gs.Number]:
        return {"c": np.mean(s.theta * self.A * s.k**self.psi), "l": 1, "inv": self.delta * s.k}

    def utility(self, c: gs.Number, l: gs.Number) -> gs.Number:
        c = c / self.A
        from_consumption = np.log(c) if self.gamma == 1 else (c ** (1 - self.gamma) - 1) / (1 - self.gamma)
        return np.sum(from_consumption - (1 - self.psi) * (l ** (1 + self.eta) - 1) / (1 + self.eta))

    def reward(self, s: gs.Variables, u: gs.Variables) -> gs.Number:
        return self.utility(u.c, u.l)

    def equalities(self, s: gs.Variables, u: gs.Variables) -> dict[str, gs.Number]:
        output = s.theta * self.A * s.k**self.psi * u.l ** (1 - self.psi)
        adjustment = self.zeta / 2 * s.k * (u.inv / s.k - self.delta) ** 2
        return {"resources": np.sum(u.c + u.inv - self.delta * s.k) - np.sum(output - adjustment)}

    def transition(self, s: gs.Variables, u: gs.Variables, shock: gs.Variables) -> dict[str, gs.Number]:
        return {"k": (1 - self.delta) * s.k + u.inv + shock.eps}

    def terminal(self, s: gs.Variables) -> gs.Number:
        return self.utility(self.A * s.k**self.psi, 1.0) / (1 - self.beta)
