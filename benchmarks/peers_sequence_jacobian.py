"""The Aiyagari rows of peers.py, by the standard household block of sequence-jacobian."""

import numpy as np
import peers_economies as shared
from peers_economies import Answer, Floats
from scipy.optimize import brentq
from sequence_jacobian import grids
from sequence_jacobian.hetblocks.hh_sim import hh

LABOUR, _, CHANCES = grids.markov_rouwenhorst(shared.PERSISTENCE, shared.DEVIATION, shared.INCOMES)


def inputs(beta: float, points: int) -> dict[str, float | Floats]:
    return {"beta": beta, "eis": 0.5, "Pi": CHANCES, "a_grid": grids.asset_grid(0, shared.TOP, points)}


def household(beta: float, points: int, tolerance: float) -> Answer:
    """The policy alone, without the distribution that `steady_state` would add."""
    given = inputs(beta, points) | {"r": 0.01, "y": LABOUR}
    hh.initialize_backward(given)
    found = hh.backward_steady_state(given, tol=tolerance)
    return lambda: np.array([np.interp(shared.ASSETS, given["a_grid"], c) for c in found["c"]])


def aiyagari(beta: float, points: int, tolerance: float) -> Answer:
    """Each trial starts from the last one's marginal value and distribution."""
    given = inputs(beta, points)

    def excess(r: float) -> float:
        prices = {"r": r, "y": shared.wage(r) * LABOUR}
        found = hh.steady_state(given | prices, backward_tol=tolerance, forward_tol=tolerance / 100)
        given.update({name: found.internals[hh.name][name] for name in ("Va", "Dbeg")})
        return found["A"] / shared.capital(r) - 1

    r = brentq(excess, *shared.RATES, xtol=min(1e-6, tolerance))
    return lambda: r
