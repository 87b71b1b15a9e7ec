"""How often next states leave the box, and whether that calls for a wider one.

Some always leave from nodes near a face, and the policy's linear continuation serves them well. It matters when they
leave from the middle of the box, or when a whole face moves outward.
"""

import numpy as np

from gridsolve.arrays import Floats
from gridsolve.modelling.states import StateSpace

_ALL, _MIDDLE, _FACE = range(3)


def tally(space: StateSpace, x: Floats, chances: Floats) -> Floats:
    """From each node's chances (side, dimension, node), sums that add up over batches.

    They are by (chances or nodes, group of nodes, side, dimension).
    """
    unit = (x - space.lower[:, None]) / (space.upper - space.lower)[:, None]
    middle = np.broadcast_to((np.abs(unit - 0.5) <= 0.25).all(axis=0), chances.shape)
    groups = [np.ones_like(middle), middle, np.stack([unit < 0.05, unit > 0.95])]
    return np.array([[(chances * group).sum(axis=2) for group in groups], [group.sum(axis=2) for group in groups]])


def mattering(tallied: Floats, in_trouble: bool = False) -> Floats:
    """The share that passes each bound (side, dimension), or 0 where it is harmless. `in_trouble`, none is."""
    shares = tallied[0] / np.maximum(tallied[1], 1)
    return np.where((shares[_MIDDLE] > 0.02) | (shares[_FACE] > 0.9) | in_trouble, shares[_ALL], 0.0)


def advice(space: StateSpace, shares: Floats, function: str) -> str:
    """To widen the bound that the largest of these `shares` passes, or nothing if all are 0."""
    if not shares.any():
        return ""
    side, dimension = np.unravel_index(shares.argmax(), shares.shape)
    share = f"{shares.max():.0%}" if shares.max() >= 0.01 else "Under 1%"
    return (
        f"{share} of next period's states have `{space.continuous.columns[dimension]}` {('below', 'above')[side]} "
        f"{space.box[dimension, side]:g}, where the {function} is only continued linearly. "
        f"{('Lower', 'Raise')[side]} that bound in `states`."
    )
