"""Overlapping generations, with the size and structure of Scheidegger, Mikushin, Kübler and Schenk (2018).

The paper gives no calibration, so this one is gridsolve's own.
"""

import math
from functools import cached_property

import numpy as np

import gridsolve as gs


def two_states(name: str, low: float, high: float, stays: float) -> gs.Markov:
    """A Markov state with two values, which keeps its value with the probability `stays`."""
    return gs.Markov(**{name: [low, high]}, transition=[[stays, 1 - stays], [1 - stays, stays]], size=None)


class OLG(gs.Equilibrium):
    """Overlapping generations with shocks to productivity, depreciation and taxes, which pay for pensions.

    The states `a` are the assets of each age but the youngest. The policy has the savings `s` and the value `v` of
    each age but the oldest.
    """

    generations: int = 60  # the periods of an adult life of 60 years
    beta: float = 0.98  # discount factor, for a year
    gamma: float = 2.0  # risk aversion
    alpha: float = 0.36  # capital's share
    level: int = 2
    tolerance: float = 1e-6

    def __post_init__(self) -> None:
        if self.generations <= self.working:
            raise gs.InputError(f"With generations={self.generations}, nobody retires. Raise it.")

    @property
    def years(self) -> float:
        """The length of a period."""
        return 60 / self.generations

    @property
    def working(self) -> int:
        """How many generations work. The older ones are retired."""
        return math.ceil(0.75 * self.generations)

    def chains(self) -> tuple[gs.Markov, ...]:
        return (
            two_states("zeta", 0.98, 1.02, stays=0.8),  # productivity
            two_states("dep", 0.07, 0.09, stays=0.5),  # depreciation in a year
            two_states("tax_l", 0.11, 0.13, stays=0.9),  # on labour income
            two_states("tax_c", 0.13, 0.17, stays=0.9),  # on capital income
        )

    def taxes(self, s: gs.Variables) -> tuple[float, float]:
        """The rates of tax on labour income and on capital income."""
        return s.tax_l, s.tax_c

    @cached_property
    def steady(self) -> gs.Variables:
        """The steady state at the mean shocks. Its search starts from savings that peak at retirement."""
        A, W = self.generations, self.working
        a = np.interp(np.arange(1, A), [0, W, A], [0, self.years * W**0.6 * (1 - W / A), 0])
        return self.steady_state(a=a, s=a, v=0 * a, zeta=1, dep=0.08, tax_l=0.12, tax_c=0.15)

    def reach(self, a: gs.Number) -> gs.Number:
        """How far the box goes on each side of the steady state."""
        return 0.2 * (np.abs(a) + 0.5 * np.abs(a).mean())

    def states(self) -> tuple[gs.Box | gs.Markov, ...]:
        a = self.steady.a
        return gs.Box(a=(a - self.reach(a), a + self.reach(a))), *self.chains()

    def budget(self, s: gs.Variables) -> tuple[float, np.ndarray]:
        """The return on savings after tax, and each age's cash in hand."""
        (tax_l, tax_c), retired = self.taxes(s), self.generations - self.working
        K = np.sum(s.a)
        Y = self.years * s.zeta * K**self.alpha * self.working ** (1 - self.alpha)
        r = self.alpha * Y / K - (1 - (1 - s.dep) ** self.years)
        wage = (1 - tax_l) * (1 - self.alpha) * Y / self.working
        pension = (tax_l * (1 - self.alpha) * Y + tax_c * r * K) / retired
        R = 1 + (1 - tax_c) * r
        return R, R * np.append(0, s.a) + np.array([wage] * self.working + [pension] * retired)

    def consumption(self, s: gs.Variables, u: gs.Variables) -> np.ndarray:
        return self.budget(s)[1] - np.append(u.s, 0)

    def utility(self, c: gs.Number) -> gs.Number:
        return np.log(c) if self.gamma == 1 else c ** (1 - self.gamma) / (1 - self.gamma)

    def controls(self, s: gs.Variables) -> dict[str, tuple[gs.Number | None, gs.Number | None]]:
        return {"s": (None, self.budget(s)[1][:-1])}

    def guess(self, s: gs.Variables) -> dict[str, gs.Number]:
        """Cash above the steady state's is spread over the periods that are left."""
        extra = (self.budget(s)[1] - self.budget(self.steady)[1])[:-1]
        return {"s": self.steady.s + extra * (1 - 1 / np.arange(self.generations, 1, -1)), "v": self.steady.v}

    def transition(self, s: gs.Variables, u: gs.Variables, shock: gs.Variables) -> dict[str, gs.Number]:
        return {"a": u.s}

    def expectations(
        self, s: gs.Variables, u: gs.Variables, s_next: gs.Variables, u_next: gs.Variables
    ) -> dict[str, gs.Number]:
        R, c = self.budget(s_next)[0], self.consumption(s_next, u_next)[1:]
        return {"marginal": R * c**-self.gamma, "v": np.append(u_next.v[1:], self.utility(c[-1]))}

    def wanted(self, E: gs.Variables) -> gs.Number:
        """The consumption that the Euler equation asks for."""
        return (self.beta**self.years * E.marginal) ** (-1 / self.gamma)

    def equations(self, s: gs.Variables, u: gs.Variables, E: gs.Variables) -> dict[str, gs.Number]:
        return {"s": self.wanted(E) - self.consumption(s, u)[:-1]}

    def outputs(self, s: gs.Variables, u: gs.Variables, E: gs.Variables) -> dict[str, gs.Number]:
        return {"v": self.utility(self.consumption(s, u)[:-1]) + self.beta**self.years * E.v}

    def errors(self, s: gs.Variables, u: gs.Variables, E: gs.Variables) -> gs.Number:
        return 1 - self.consumption(s, u)[:-1] / self.wanted(E)


class OLGAnalytic(OLG):
    """Overlapping generations with log utility, one working age and no taxes, which has a closed form."""

    gamma: float = 1.0

    @property
    def working(self) -> int:
        return 1

    def chains(self) -> tuple[gs.Markov, ...]:
        return super().chains()[:2]

    def reach(self, a: gs.Number) -> gs.Number:
        """The old have no income, so they must have savings."""
        return np.minimum(super().reach(a), a / 2)

    def taxes(self, s: gs.Variables) -> tuple[float, float]:
        return 0, 0
