"""Huggett's equilibrium in peers.py, by implicit upwind differences and SciPy's sparse LU."""

import numpy as np
import peers_economies as shared
from peers_economies import Answer, Floats
from scipy.optimize import brentq
from scipy.sparse import csc_array, diags_array, eye_array
from scipy.sparse.linalg import splu

STEP, CROWDING = 1000.0, 3


def upwind(value: Floats, income: Floats, gaps: Floats) -> tuple[Floats, csc_array]:
    """Consumption and the generator. A row is a point, with its two incomes, so that the matrix has five bands."""
    wanted = np.maximum(np.diff(value, axis=0) / gaps, 1e-12) ** -0.5
    up, down = np.zeros_like(value), np.zeros_like(value)
    up[:-1] = np.maximum(income[:-1] - wanted, 0)
    down[1:] = np.maximum(wanted - income[1:], 0) * (up[1:] == 0)
    c = income - up + down
    up[:-1] /= gaps
    down[1:] /= gaps
    switch = np.resize([shared.SWITCHING, 0], value.size - 1)
    bands = [down[1:].ravel(), switch, -(up + down).ravel() - shared.SWITCHING, switch, up[:-1].ravel()]
    return c, diags_array(bands, offsets=[-2, -1, 0, 1, 2], format="csc")


def cleared(rho: float, points: int, tolerance: float, crowding: float) -> float:
    """The knots crowd toward the borrowing limit by that power, and each trial starts from the last one's value."""
    low, high = shared.BONDS
    a = low + (high - low) * np.linspace(0, 1, points)[:, None] ** crowding
    gaps, identity = np.diff(a, axis=0), eye_array(2 * points, format="csc")
    value = -1 / (shared.ENDOWMENTS + 0.03 * a) / rho

    def excess(r: float) -> float:
        nonlocal value
        for _ in range(200):
            c, generator = upwind(value, shared.ENDOWMENTS + r * a, gaps)
            factors = splu((rho + 1 / STEP) * identity - generator, permc_spec="NATURAL")
            value, last = factors.solve((value / STEP - 1 / c).ravel()).reshape(-1, 2), value
            if shared.relative(value, last) < tolerance:
                break
        else:
            raise RuntimeError("the value did not converge")
        # Mass that enters at the limit and almost never leaves takes the stationary shape.
        mass = splu(1e-9 * identity - generator, permc_spec="NATURAL").solve(np.eye(1, 2 * points)[0], "T")
        return float((mass.reshape(-1, 2) * a).sum() / mass.sum())

    return brentq(excess, *shared.BOND_RATES, xtol=min(1e-6, tolerance))


def huggett(rho: float, points: int, tolerance: float) -> Answer:
    """The scheme is of first order, so the rates on two grids are extrapolated."""
    r = 2 * cleared(rho, points, tolerance, CROWDING) - cleared(rho, points // 2 + 1, tolerance, CROWDING)
    return lambda: r


def huggett_even(rho: float, points: int | None, tolerance: float) -> Answer:
    """With no number of points, it gives the reference answer."""
    if points is None:
        return huggett(rho, shared.REFERENCE_POINTS, tolerance)
    r = cleared(rho, points, tolerance, crowding=1)
    return lambda: r
