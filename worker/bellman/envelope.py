"""The value's slopes by the envelope theorem: V_x = f_x + Σ multiplier · constraint_x, with the bounds among them."""

import numpy as np

from gridsolve.arrays import Floats
from gridsolve.worker.kernels.kernel import Blocks

_ACTIVE = 1e-7
"""A bound or an inequality holds with equality if it is this close, as a share of its size."""

_STATIONARY = 1e-4
"""The most that the free controls' gradient may add, as a share of the slope. More means a maximum on a kink."""


@np.errstate(all="ignore")
def envelope_slopes(at: Blocks, nodes: Blocks, equalities: int, widths: Floats) -> Floats:
    """`at` has the outputs of `Objective.sensitivity`. The result is NaN wherever the theorem does not hold."""
    x, u, lower, upper = nodes["x"], nodes["u"], at["lower"], at["upper"]
    d, (n, count), gradient = len(x), u.shape, at["gradient"]
    sizes = np.maximum(np.abs(u), np.minimum(upper - lower, 1.0))
    low, high = u - lower <= _ACTIVE * sizes, upper - u <= _ACTIVE * sizes
    free = ~(low | high)
    if m := len(at["constraints"]):
        rows = at["jacobian"].reshape(m, d + n, count)
        active = at["constraints"] <= _ACTIVE * (np.abs(rows[:, d:]) * sizes).sum(axis=1)
        active[:equalities] = True
        pulls = np.nan_to_num(np.where(active[:, None] & free, rows[:, d:] * sizes, 0.0)).transpose(2, 1, 0)
        lengths = np.linalg.norm(pulls, axis=1, keepdims=True) + 1e-300
        wanted = np.where(free, -gradient[d:] * sizes, 0.0).T[:, :, None]
        multipliers = (np.linalg.pinv(pulls / lengths, 1e-10) @ wanted)[:, :, 0].T / lengths[:, 0].T
        gradient = gradient + np.where(active[:, None], multipliers[:, None] * rows, 0.0).sum(axis=0)
    pressed_up = (high & ~low) | (high & low & (gradient[d:] > 0))
    moves = np.where(pressed_up[:, None], *(at[f"{end} slopes"].reshape(n, d, count) for end in ("upper", "lower")))
    slopes = gradient[:d] + np.where(~free[:, None] & (moves != 0), gradient[d:, None] * moves, 0.0).sum(axis=0)
    left = np.where(free, np.abs(gradient[d:] * u), 0.0).sum(axis=0)
    return np.where(left <= _STATIONARY * (np.abs(slopes) * (np.abs(x) + widths[:, None])).sum(axis=0), slopes, np.nan)
