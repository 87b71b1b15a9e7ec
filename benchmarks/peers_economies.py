"""What both sides of peers.py share: the economies' numbers, and the points at which policies are compared."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Answer = Callable[[], Floats | float]
"""Reads off the result of a solve, which is not timed."""

# Aiyagari
ALPHA, DELTA, TOP = 0.36, 0.08, 200.0
PERSISTENCE, DEVIATION, INCOMES = 0.966, 0.5, 7
ASSETS = np.geomspace(0.25, TOP + 0.25, 1000) - 0.25
RATES = (0.01, 0.035)


def capital(r: float) -> float:
    return (ALPHA / (r + DELTA)) ** (1 / (1 - ALPHA))


def wage(r: float) -> float:
    return (1 - ALPHA) * capital(r) ** ALPHA


# The life cycle, in units of permanent income
WORKING, HORIZON, RETURN = 39, 60, 1.03
GROWTH = np.concatenate([np.linspace(1.04, 1, WORKING), [0.7], np.ones(HORIZON - WORKING - 1)])
RISK, UNEMPLOYMENT, BENEFIT = 0.1, 0.05, 0.3
CASH = np.geomspace(0.3, 20, 400)

# Retirement, as in examples/retirement_logit.py
CAREER, WAGE_RISK, WAGE_POINTS = 25, 0.35, 5
AVERSION, DISUTILITY, TASTE_SCALE, INTEREST = 1.95, 0.35, 0.2, 0.05
FLOOR, MOST_WEALTH = 0.001, 50.0
WEALTH = np.linspace(0.5, MOST_WEALTH, 200)


def log_wage(t: Floats) -> Floats:
    age = 20.0 + t  # dcegm's periods are bytes, whose squares would overflow
    return 0.75 + 0.04 * age - 0.0002 * age**2


# Huggett
BONDS, ENDOWMENTS, SWITCHING = (-0.15, 5.0), [0.1, 0.2], 1.2
BOND_RATES = (0.02, 0.045)
EVEN_POINTS, REFERENCE_POINTS = 1000, 8001


def relative(found: Floats, right: Floats) -> float:
    return float(np.abs(found / right - 1).max())


def absolute(found: Floats, right: Floats) -> float:
    return float(np.abs(found - right).max())


def relative_on_average(found: Floats, right: Floats) -> float:
    return float(np.abs(found / right - 1).mean())
