"""The Markov chain that a solution makes on a mesh, and where that chain ends up."""

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import bicgstab, splu

from gridsolve.arrays import Floats
from gridsolve.solution.distribution.mesh import Cloud, Mesh
from gridsolve.solution.motion import Outcomes

_DIRECT = 2000
"""Up to this many nodes, a chain in discrete time is solved by elimination too."""

_LONG_STEP, _STEPS = 1e10, 4
"""An implicit step lasts so many typical stays at a node, and there are so many steps."""

_RESIDUAL, _MOST_ITERATIONS = 1e-12, 2000


def lottery_rates(mesh: Mesh, outcomes: Outcomes) -> csr_array:
    """The chance of going from each node, a row, to each other."""
    nodes, chances = mesh.lottery(outcomes.x, outcomes.discrete)
    origins = np.broadcast_to(outcomes.origin, nodes.shape)
    return csr_array(((chances * outcomes.chance).ravel(), (origins.ravel(), nodes.ravel())), (mesh.size, mesh.size))


def diffusion_rates(mesh: Mesh, nodes: Cloud, drift: Floats, variance: Floats) -> csr_array:
    """The rates of moving to a neighbour that match the drift, and the variance too where no rate is then negative.

    Otherwise the variance is the least that allows it, which is the upwind scheme. Nothing passes a face.
    """
    rates = csr_array((mesh.size, mesh.size))
    for number, axis in enumerate(mesh.axes):
        place, stride = np.searchsorted(axis, nodes.x[number]), mesh.stride(number)
        below, above = np.diff(axis, prepend=axis[0])[place], np.diff(axis, append=axis[-1])[place]
        spread = np.maximum(variance[number], np.maximum(drift[number] * above, -drift[number] * below))
        up, down = (
            np.divide(np.maximum(part, 0), step * (above + below), out=np.zeros(mesh.size), where=step > 0)
            for part, step in ((spread + drift[number] * below, above), (spread - drift[number] * above, below))
        )
        rates = rates + diags_array([up[:-stride], down[stride:]], offsets=[stride, -stride])
    return csr_array(rates)


def long_run(rates: csr_array, start: Floats, near: Floats | None, is_local: bool) -> tuple[Floats, int]:
    """The mass that the `start` tends to, on average over time, and the number of stationary distributions.

    The diagonal of `rates` does not matter. `near` is a guess. A chain `is_local` if it moves only to neighbours.
    """
    rates = csr_array(rates - diags_array(rates.diagonal()))
    rates.eliminate_zeros()
    count, classes = connected_components(rates, connection="strong")
    origins, targets = rates.nonzero()
    closed = np.setdiff1d(np.arange(count), classes[origins[classes[origins] != classes[targets]]])
    recurrent = np.isin(classes, closed)
    kept = np.flatnonzero(recurrent | (len(closed) > 1))
    if len(closed) == 1:
        rates = rates[kept][:, kept]
        start = np.ones(len(kept)) if near is None or not near[kept].any() else near[kept]
    exits, start = rates.sum(axis=1), start / start.sum()
    outflow = csr_array((diags_array(exits) - rates).T)
    found = None if is_local or len(kept) <= _DIRECT else _by_iteration(outflow, start)
    mass = np.zeros(len(classes))
    mass[kept] = _by_elimination(outflow, start, exits) if found is None else found
    mass = np.maximum(mass, 0) * recurrent
    return mass / mass.sum(), len(closed)


def _by_iteration(outflow: csr_array, start: Floats) -> Floats | None:
    """Each Krylov step only moves mass along the chain, so the limit is the one that the start leads to."""
    with np.errstate(all="ignore"):
        change, _ = bicgstab(outflow, -(outflow @ start), rtol=0, atol=_RESIDUAL, maxiter=_MOST_ITERATIONS)
        mass = np.maximum(start + change, 0)
        return mass if np.linalg.norm(outflow @ mass) <= 100 * _RESIDUAL * mass.sum() else None


def _by_elimination(outflow: csr_array, mass: Floats, exits: Floats) -> Floats:
    """By a few immense implicit steps of the forward equation."""
    if not exits.any():
        return mass
    decay = np.maximum(np.median(exits[exits > 0]) / _LONG_STEP, 1e-15 * exits)
    matrix = (outflow + diags_array(decay)).tocsc()
    factors = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    for _ in range(_STEPS):
        mass = np.abs(factors.solve(decay * mass))
        mass /= mass.sum()
    return mass
