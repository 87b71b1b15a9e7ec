"""Levenberg and Marquardt's method on a batch of nodes, which goes on where a Jacobian is singular.

It minimises the squares of Fischer and Burmeister's function a + b - sqrt(a² + b²), which is 0 just where a >= 0,
b >= 0 and a b = 0. Two of them, nested, serve a control with two bounds (Billups, 1995).
"""

import numpy as np

from gridsolve.arrays import Floats, Integers
from gridsolve.worker.equilibrium.jacobians import solve_linear
from gridsolve.worker.equilibrium.nodes import Nodes

_MOST_STEPS = 60
_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1e-3, 1e-15, 1e6
_EASING, _STIFFENING = 8.0, 6.0
_SOLVED = 1e-13


def minimise(batch: Nodes, start: Floats, nodes: Integers) -> tuple[Floats, Floats]:
    """The best point of each of these nodes, and its largest gap. That is infinite if the start is not finite."""
    u, scale = batch.clipped(start, nodes), batch.scale[:, None]
    residuals, jacobians = batch.linearised(u, nodes)
    units = batch.units(jacobians)

    def merit(u: Floats, residuals: Floats, jacobians: Floats, at: Integers) -> tuple[Floats, Floats]:
        """The function, and its Jacobian along u / scale."""
        inner, by_room, by_residual = _pair((batch.ceiling[:, nodes[at]] - u) / scale, -residuals / units[:, at])
        outer, by_height, by_inner = _pair((u - batch.floor[:, nodes[at]]) / scale, -inner)
        slopes = (by_inner * by_residual / units[:, at]).T[:, :, None] * jacobians * batch.scale
        return outer, slopes + (by_height + by_inner * by_room).T[:, :, None] * np.eye(len(u))

    values, slopes = merit(u, residuals, jacobians, np.arange(len(nodes)))
    damping = np.where(np.isfinite(values).all(axis=0), _FIRST_DAMPING, np.inf)
    for _ in range(_MOST_STEPS):
        if not (at := np.flatnonzero((damping < _MOST_DAMPING) & (np.abs(values).max(axis=0) > _SOLVED))).size:
            break
        own = slopes[at]
        normal = own.swapaxes(1, 2) @ own + damping[at, None, None] * np.eye(len(u))
        step = solve_linear(normal, -np.einsum("nij,in->nj", own, values[:, at])).T
        trial = batch.clipped(u[:, at] + scale * step, nodes[at])
        new_values, new_slopes = merit(trial, *batch.linearised(trial, nodes[at]), at)
        better = (new_values**2).sum(axis=0) < (values[:, at] ** 2).sum(axis=0)
        damping[at] = np.where(better, np.maximum(damping[at] / _EASING, _LEAST_DAMPING), damping[at] * _STIFFENING)
        kept = at[better]
        u[:, kept], values[:, kept], slopes[kept] = trial[:, better], new_values[:, better], new_slopes[better]
    return u, batch.largest_gaps(u, nodes)


def _pair(room: Floats, other: Floats) -> tuple[Floats, Floats, Floats]:
    """The function and its two slopes. With no bound, `room` is infinite and the function is `other`."""
    bounded, length = np.isfinite(room), np.hypot(room, other) + 1e-300
    value = np.where(room + other > 0, 2 * room * other / (room + other + length), room + other - length)
    return (
        np.where(bounded, value, other),
        np.where(bounded, 1 - room / length, 0.0),
        np.where(bounded, 1 - other / length, 1.0),
    )
