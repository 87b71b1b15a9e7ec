"""The points at which policies are compared, and the size of a difference between two sets of them.

The points lie in the declared box, and are the same for every solution of a model, on any machine. Only a solve that
keeps to the region that paths visit has points on those paths instead.
"""

import numpy as np

from gridsolve.approximation.sizes import ZERO, own_sizes
from gridsolve.arrays import Floats, Integers
from gridsolve.master.operators.operator import Points
from gridsolve.problems.problem import Problem

_MOST_PERIODS, _MOST_STATES, _FEWEST_POINTS = 8, 24, 8
_LOW_DIMENSIONS = 3
_MANY_DIMENSIONS = 16
"""With more, neighbouring coordinates of a recurrence move together, so the points are drawn from a fixed seed."""

_NEAR_A_FACE = 1e-4
"""The least distance from a face, as a share of the box. The model may have a pole on the face itself."""

_NOISE = 1e-9
"""A policy that is always below this share of the largest one is 0 but for rounding."""

EXCUSED = 0.01
"""The share of points that may be left out for lying beside a jump."""


class Sample:
    """Its rows run through the periods, then the discrete states, then the points."""

    def __init__(self, problem: Problem, size: int, visited: Floats | None = None) -> None:
        self.problem = problem
        self.periods = _spread(problem.horizon or 1, min(_MOST_PERIODS, 1 + size // 64)).tolist()
        most = size if not problem.dimensions else min(_MOST_STATES, size // (_FEWEST_POINTS * len(self.periods)))
        self.states = _spread(problem.discrete_count, max(most, 1))
        count = max(size // (len(self.periods) * len(self.states)), _FEWEST_POINTS) if problem.dimensions else 1
        self.x = {
            t: _points(problem.space(t).box, count, t) if visited is None else visited[:count] for t in self.periods
        }

    def points(self, t: int) -> Points:
        return Points(self.states, [self.x[t]] * len(self.states))

    def flat(self, t: int) -> tuple[Floats, Integers]:
        """One period's points as columns, and their discrete states."""
        return np.tile(self.x[t].T, len(self.states)), np.repeat(self.states, len(self.x[t]))

    def place(self, row: int) -> dict[str, float]:
        period, rest = divmod(row, len(self.states) * len(self.x[0]))
        t, (state, point) = self.periods[period], divmod(rest, len(self.x[0]))
        space = self.problem.space(t)
        values = [*self.x[t][point], *space.values(int(self.states[state]))]
        return dict(zip(space.layout.columns, map(float, values), strict=True)) | (
            {"t": t} if self.problem.horizon else {}
        )


def _spread(count: int, most: int) -> Integers:
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(np.int64))


def _points(box: Floats, count: int, shift: int) -> Floats:
    """An additive recurrence, which fills the box evenly.

    In few dimensions some points are moved to the faces, and a quarter crowd toward any lower bound that is near 0.
    """
    d, number, root = len(box), np.arange(count), 2.0
    for _ in range(30):  # the generalised golden ratio
        root = (1 + root) ** (1 / (d + 1))
    shares = (0.5 + (1 + number[:, None] + shift * count) * root ** -np.arange(1.0, d + 1)) % 1
    if d > _MANY_DIMENSIONS:
        shares = np.random.default_rng(shift).random((count, d))
    for axis, (lower, upper) in enumerate(box if d <= _LOW_DIMENSIONS else ()):
        if lower >= 0:
            crowded, nearest = (number + axis) % 4 == 0, max(lower, _NEAR_A_FACE * upper)
            shares[crowded, axis] = (nearest * (upper / nearest) ** shares[crowded, axis] - lower) / (upper - lower)
        on_faces = number[2 * axis + 1 :: 32 if d > 1 else count // 2]
        shares[on_faces, axis] = np.arange(len(on_faces)) % 2
    least = np.minimum(_NEAR_A_FACE, np.where(box[:, 0] > 0, 0.01 * box[:, 0] / np.ptp(box, axis=1), np.inf))
    return box[:, 0] + np.clip(shares, least, 1 - _NEAR_A_FACE) * np.ptp(box, axis=1)


def relative(policies: Floats, better: Floats) -> Floats:
    """The signed differences, each as a share of its policy's own size. A NaN is a control that does not matter."""
    known = np.where(np.isnan(better), np.fmax.reduce(better, initial=0.0), better)
    scale = np.abs(known).max(axis=0)
    zero = ZERO * np.where(scale < _NOISE * scale.max(), _NOISE / ZERO * scale.max(), scale)
    return np.nan_to_num((policies - better) / own_sizes(known, zero), posinf=1.0, neginf=-1.0)


def largest(errors: Floats, jumps: bool) -> Floats:
    """For each column. Where the policy may jump, the worst points are excused."""
    return np.abs(errors)[worst_rows(errors, jumps), np.arange(errors.shape[1])]


def worst_rows(errors: Floats, jumps: bool) -> Integers:
    if not jumps and not np.isnan(errors).any():
        return np.abs(errors).argmax(axis=0)
    return np.argsort(-np.abs(errors), axis=0, kind="stable")[int(EXCUSED * len(errors)) * jumps]
