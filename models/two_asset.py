"""Households with a liquid and an illiquid asset, from Ruttscheidt (2018), section 6.1 and appendix A."""

import numpy as np

import gridsolve as gs


class TwoAsset(gs.HJB):
    """A liquid asset b, and an illiquid one a that pays more but is costly to deposit in or to draw on."""

    rho: float = 0.06  # discount rate
    gamma: float = 2.0  # risk aversion
    ra: float = 0.04  # return on a
    chi0: float = 0.07  # linear cost of a deposit
    chi1: float = 3.0  # quadratic cost of a deposit
    w: float = 4.0  # wage
    level: int = 8

    def states(self) -> tuple[gs.Box | gs.Markov, ...]:
        return gs.Box(b=(-2, 40), a=(0, 70)), gs.Markov(z=[0.8, 1.3], rates=[[0, 1 / 3], [1 / 3, 0]])

    def controls(self, s: gs.Variables) -> dict[str, tuple[gs.Number | None, gs.Number | None]]:
        return {"c": (0, None), "d": (None, None)}

    def income(self, s: gs.Variables) -> gs.Number:
        """Wages, and interest of 3% on liquid savings or 12% on debt."""
        return self.w * np.mean(s.z) + gs.where(s.b < 0, 0.12, 0.03) * s.b

    def cost(self, d: gs.Number, a: gs.Number) -> gs.Number:
        """The cost of depositing d in a stock a: chi0 |d| + chi1 d² / (2 a)."""
        return self.chi0 * np.abs(d) + self.chi1 / 2 * d**2 / gs.maximum(a, 1e-12)

    def deposit(self, q: gs.Number, a: gs.Number) -> gs.Number:
        """The best deposit, when a unit of the stock is worth q liquid ones: q = 1 + the marginal cost."""
        return (gs.maximum(q - 1 - self.chi0, 0) + gs.minimum(q - 1 + self.chi0, 0)) * a / self.chi1

    def reward(self, s: gs.Variables, u: gs.Variables) -> gs.Number:
        return np.log(u.c) if self.gamma == 1 else u.c ** (1 - self.gamma) / (1 - self.gamma)

    def drift(self, s: gs.Variables, u: gs.Variables) -> dict[str, gs.Number]:
        return {"b": self.income(s) - u.c - u.d - self.cost(u.d, s.a), "a": self.ra * s.a + u.d}

    def policy(self, s: gs.Variables, dv: gs.Variables) -> dict[str, gs.Number]:
        return {"c": dv.b ** (-1 / self.gamma), "d": self.deposit(dv.a / dv.b, s.a)}

    def guess(self, s: gs.Variables) -> dict[str, gs.Number]:
        return {"c": self.income(s) + self.ra * s.a}


class TwoAsset6D(TwoAsset):
    """The two-asset model, with productivity the mean of four independent diffusions."""

    w: float = 5.0
    theta: float = 0.3  # speed at which productivity returns to 1
    sigma: float = 0.1414  # its volatility
    level: int = 4

    def states(self) -> tuple[gs.Box | gs.Markov, ...]:
        return gs.Box(b=(-2, 40), a=(0, 70)), gs.Box(z=(0.8, 1.2), size=4)

    def drift(self, s: gs.Variables, u: gs.Variables) -> dict[str, gs.Number]:
        return super().drift(s, u) | {"z": self.theta * (1 - s.z)}

    def volatility(self, s: gs.Variables, u: gs.Variables) -> dict[str, gs.Number]:
        return {"z": self.sigma}


class Housing(TwoAsset):
    """The two-asset model with housing h, a second illiquid asset that pays in utility. Productivity diffuses."""

    chi0: float = 0.08
    rh: float = 0.0003  # utility of a unit of housing
    theta: float = 0.3  # speed at which productivity returns to 1
    sigma: float = 0.1414  # its volatility
    level: int = 5

    def states(self) -> tuple[gs.Box | gs.Markov, ...]:
        return gs.Box(b=(-2, 40), a=(0, 70), h=(0, 70)), gs.Box(z=(0.8, 1.2))

    def controls(self, s: gs.Variables) -> dict[str, tuple[gs.Number | None, gs.Number | None]]:
        return super().controls(s) | {"d_h": (None, None)}

    def reward(self, s: gs.Variables, u: gs.Variables) -> gs.Number:
        return super().reward(s, u) + self.rh * s.h

    def drift(self, s: gs.Variables, u: gs.Variables) -> dict[str, gs.Number]:
        assets = super().drift(s, u)
        return assets | {"b": assets["b"] - u.d_h - self.cost(u.d_h, s.h), "h": u.d_h, "z": self.theta * (1 - s.z)}

    def volatility(self, s: gs.Variables, u: gs.Variables) -> dict[str, gs.Number]:
        return {"z": self.sigma}

    def policy(self, s: gs.Variables, dv: gs.Variables) -> dict[str, gs.Number]:
        return super().policy(s, dv) | {"d_h": self.deposit(dv.h / dv.b, s.h)}
