"""Portfolio choice with proportional transaction costs: Cai, Judd, Thain and Wright (2014), section 7."""

import numpy as np

import gridsolve as gs


class Portfolio(gs.Bellman):
    """Stocks and a bond, with a cost on each trade. `x` holds the shares of wealth in each stock before trading."""

    stocks: int = 6
    gamma: float = 4.0  # risk aversion
    tau: float = 0.002  # cost of a trade, as a share of its size
    mu: float | list[float] = 0.07  # log of the mean return, for all stocks or for each
    sigma: float | list[float] = 0.25  # standard deviation of the log return
    correlation: float | list[list[float]] = 0.0  # for all pairs, or a matrix
    quadrature: int = 5  # Gauss-Hermite points for each stock
    horizon: int | None = 6
    degree: int = 4

    def __post_init__(self) -> None:
        if self.horizon is None:
            raise gs.InputError("Only final wealth gives utility, so the model needs a `horizon`.")
        if self.gamma == 1:
            raise gs.InputError("Utility is W^(1 - gamma) / (1 - gamma), so `gamma` cannot be 1. Try 1.001.")

    def states(self) -> tuple[gs.Box, gs.Markov]:
        walk = 0.4 * np.eye(5) + 0.3 * (np.eye(5, k=1) + np.eye(5, k=-1))
        walk[0, 0] = walk[-1, -1] = 0.7
        return gs.Box(x=(0, 1), size=self.stocks), gs.Markov(r=[0.01, 0.02, 0.03, 0.04, 0.05], transition=walk)

    def shocks(self) -> gs.Normal:
        moments = (self.mu - np.square(self.sigma) / 2, self.sigma)
        return gs.Normal(log_return=moments, correlation=self.correlation, points=self.quadrature, size=self.stocks)

    def controls(self, s: gs.Variables) -> dict[str, tuple[gs.Number | None, gs.Number | None]]:
        return {"buy": (np.zeros(self.stocks), None), "sell": (np.zeros(self.stocks), None)}

    def guess(self, s: gs.Variables) -> dict[str, gs.Number]:
        trade = 0.6 / self.stocks - s.x
        return {"buy": np.maximum(trade, 0) + 0.01, "sell": np.maximum(-trade, 0) + 0.01}

    def holdings(self, s: gs.Variables, u: gs.Variables) -> tuple[gs.Number, gs.Number]:
        """The shares of wealth in each stock and in the bond, after trading."""
        held = s.x + u.buy - u.sell
        return held, 1 - np.sum(held + self.tau * (u.buy + u.sell))

    def inequalities(self, s: gs.Variables, u: gs.Variables) -> dict[str, gs.Number]:
        held, bond = self.holdings(s, u)
        return {"held": held, "bond": bond}

    def payoff(self, s: gs.Variables, u: gs.Variables, shock: gs.Variables) -> tuple[gs.Number, gs.Number]:
        """Next period's value of each stock, and of all wealth, for wealth of 1 today."""
        held, bond = self.holdings(s, u)
        stocks = np.exp(shock.log_return) * held
        return stocks, np.sum(stocks) + np.exp(s.r) * bond

    def transition(self, s: gs.Variables, u: gs.Variables, shock: gs.Variables) -> dict[str, gs.Number]:
        stocks, wealth = self.payoff(s, u, shock)
        return {"x": stocks * (1 / wealth)}

    def continuation(self, s: gs.Variables, u: gs.Variables, shock: gs.Variables, value: gs.Number) -> gs.Number:
        """The value of wealth W is W^(1 - gamma) times that of wealth 1, so W need not be a state."""
        _, wealth = self.payoff(s, u, shock)
        return wealth ** (1 - self.gamma) * value

    def discount(self, s: gs.Variables, u: gs.Variables) -> float:
        return 1.0

    def terminal(self, s: gs.Variables) -> float:
        return 1 / (1 - self.gamma)
