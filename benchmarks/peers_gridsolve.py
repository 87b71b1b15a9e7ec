"""gridsolve's side of peers.py. No model has a numerical setting, except where both sides must have one grid."""

import warnings
from statistics import NormalDist

import numpy as np
import peers_economies as shared
from peers_economies import Answer

import gridsolve as gs

LOG_E, CHANCES = gs.rouwenhorst(
    shared.INCOMES, rho=shared.PERSISTENCE, sigma=shared.DEVIATION * np.sqrt(1 - shared.PERSISTENCE**2)
)
LABOUR = np.exp(LOG_E) / (np.linalg.matrix_power(CHANCES, 2048)[0] @ np.exp(LOG_E))
# The mean of a lognormal within each seventh of its distribution
SEVENTHS = 7 * np.diff([0, *(NormalDist(shared.RISK).cdf(NormalDist().inv_cdf(i / 7)) for i in range(1, 7)), 1])
ALONE = {"workers": 1, "progress": False}


class Household(gs.Bellman):
    beta, r = 0.98, 0.01

    def cash(self, s: gs.Variables) -> gs.Number:
        return (1 + self.r) * s.a + s.e

    def states(self) -> object:
        return gs.Box(a=(0, shared.TOP)), gs.Markov(e=LABOUR, transition=CHANCES)

    def controls(self, s: gs.Variables) -> dict[str, tuple[gs.Number, gs.Number | None]]:
        return {"c": (0, self.cash(s))}

    def reward(self, s: gs.Variables, u: gs.Variables) -> gs.Number:
        return -1 / u.c

    def transition(self, s: gs.Variables, u: gs.Variables, shock: gs.Variables) -> dict[str, gs.Number]:
        return {"a": self.cash(s) - u.c}


class Aiyagari(Household):
    beta, r = 0.96, 0.02

    def cash(self, s: gs.Variables) -> gs.Number:
        return (1 + self.r) * s.a + shared.wage(self.r) * s.e


class LifeCycle(gs.Bellman):
    beta = 0.96
    horizon = shared.HORIZON

    def states(self) -> object:
        return gs.Box(m=(0.3, 20))

    def shocks(self) -> object:
        out = shared.UNEMPLOYMENT
        theta = [shared.BENEFIT, *(SEVENTHS * (1 - out * shared.BENEFIT) / (1 - out))]
        return (
            gs.Discrete(psi=SEVENTHS, probabilities=[1 / 7] * 7),
            gs.Discrete(theta=theta, probabilities=[out, *[(1 - out) / 7] * 7]),
        )

    def growth(self, s: gs.Variables, shock: gs.Variables) -> gs.Number:
        return shared.GROWTH[s.t] * (shock.psi if s.t < shared.WORKING else 1)

    def controls(self, s: gs.Variables) -> dict[str, tuple[gs.Number, gs.Number | None]]:
        return {"c": (0, s.m)}

    def reward(self, s: gs.Variables, u: gs.Variables) -> gs.Number:
        return -1 / u.c

    def transition(self, s: gs.Variables, u: gs.Variables, shock: gs.Variables) -> dict[str, gs.Number]:
        income = shock.theta if s.t < shared.WORKING else 1
        return {"m": shared.RETURN * (s.m - u.c) / self.growth(s, shock) + income}

    def continuation(self, s: gs.Variables, u: gs.Variables, shock: gs.Variables, value: gs.Number) -> gs.Number:
        return value / self.growth(s, shock)


class Retirement(gs.Bellman):
    beta = 1 / 1.05
    horizon = shared.CAREER

    def states(self) -> object:
        return gs.Box(m=(shared.FLOOR, shared.MOST_WEALTH)), gs.Markov(retired=[0, 1])

    def shocks(self) -> object:
        nodes, weights = np.polynomial.legendre.leggauss(shared.WAGE_POINTS)
        normal = NormalDist(0, shared.WAGE_RISK)
        return gs.Discrete(e=[normal.inv_cdf((x + 1) / 2) for x in nodes], probabilities=weights / 2)

    def choices(self) -> object:
        return {"work": gs.Logit([0, 1], scale=shared.TASTE_SCALE)}

    def controls(self, s: gs.Variables) -> dict[str, tuple[gs.Number, gs.Number | None]]:
        return {"c": (0, s.m)}

    def reward(self, s: gs.Variables, u: gs.Variables) -> gs.Number:
        utility = (u.c ** (1 - shared.AVERSION) - 1) / (1 - shared.AVERSION)
        return -np.inf if s.retired and u.work else utility - shared.DISUTILITY * u.work

    def probabilities(self, s: gs.Variables, u: gs.Variables) -> dict[str, gs.Number]:
        return {"retired": [u.work, 1 - u.work]}

    def transition(self, s: gs.Variables, u: gs.Variables, shock: gs.Variables) -> dict[str, gs.Number]:
        wage = np.exp(shared.log_wage(s.t + 1) + shock.e)
        return {"m": gs.maximum((1 + shared.INTEREST) * (s.m - u.c) + u.work * wage, shared.FLOOR)}


class Huggett(gs.HJB):
    rho, r = 0.05, 0.03

    def states(self) -> object:
        rates = [[0, shared.SWITCHING], [shared.SWITCHING, 0]]
        return gs.Box(a=shared.BONDS), gs.Markov(z=shared.ENDOWMENTS, rates=rates)

    def controls(self, s: gs.Variables) -> dict[str, tuple[gs.Number, gs.Number | None]]:
        return {"c": (0, None)}

    def reward(self, s: gs.Variables, u: gs.Variables) -> gs.Number:
        return -1 / u.c

    def drift(self, s: gs.Variables, u: gs.Variables) -> dict[str, gs.Number]:
        return {"a": s.z + self.r * s.a - u.c}

    def policy(self, s: gs.Variables, dv: gs.Variables) -> dict[str, gs.Number]:
        return {"c": dv.a**-0.5}


def excess_capital(model: Aiyagari, solution: gs.Solution) -> dict[str, float]:
    return {"capital": solution.distribution().means["a"] / shared.capital(model.r) - 1}


def excess_bonds(model: Huggett, solution: gs.Solution) -> dict[str, float]:
    return {"bonds": solution.distribution().means["a"]}


def household(beta: float, accuracy: float | None) -> Answer:
    solution = gs.solve(Household(beta=beta), accuracy=accuracy, **ALONE)
    return lambda: solution.policy(a=shared.ASSETS, e=LABOUR[:, None])["c"]


def aiyagari(beta: float, accuracy: float | None) -> Answer:
    free = {"r": shared.RATES}
    found = gs.calibrate(Aiyagari(beta=beta), free=free, residuals=excess_capital, accuracy=accuracy, **ALONE)
    return lambda: found.settings["r"]


def life_cycle(beta: float, accuracy: float | None) -> Answer:
    solution = gs.solve(LifeCycle(beta=beta), accuracy=accuracy, **ALONE)
    return lambda: np.array([solution.policy(m=shared.CASH, t=t)["c"] for t in range(shared.HORIZON)])


def retirement(beta: float, accuracy: float | None) -> Answer:
    solution = gs.solve(Retirement(beta=beta), accuracy=accuracy, **ALONE)
    points = {"m": shared.WEALTH, "retired": 0, "work": np.arange(2)[:, None]}
    return lambda: np.array([solution.policy(t=t, **points)["c"] for t in range(shared.CAREER)])


def huggett(rho: float, accuracy: float | None, **grid: int | str) -> Answer:
    free = {"r": shared.BOND_RATES}
    found = gs.calibrate(Huggett(rho=rho, **grid), free=free, residuals=excess_bonds, accuracy=accuracy, **ALONE)
    return lambda: found.settings["r"]


def huggett_even(rho: float, accuracy: float | None) -> Answer:
    with warnings.catch_warnings(action="ignore", category=gs.AccuracyWarning):  # It says that the grid is too coarse.
        return huggett(rho, accuracy, approximation="full", points=shared.EVEN_POINTS)
