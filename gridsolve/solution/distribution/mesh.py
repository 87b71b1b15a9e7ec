"""The tensor grid on which a distribution is held. It is the distribution's own, with knots where the mass is."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gridsolve.arrays import Floats, Integers

_EVEN = 0.15
"""The share of the knots that is spread evenly, whatever the mass."""

_NARROWEST = 1e-7
"""The least width of a cell, as a share of its axis. Cells would otherwise shrink without end toward an atom."""


class Cloud(NamedTuple):
    """Points, which are the columns of x, with their masses."""

    x: Floats
    discrete: Integers
    mass: Floats

    def where(self, kept: Integers) -> "Cloud":
        return Cloud(self.x[:, kept], self.discrete[kept], self.mass[kept])


@dataclass(frozen=True, eq=False)
class Mesh:
    """Nodes are numbered through the axes and then the discrete state, the last fastest."""

    axes: list[Floats]
    states: int

    @staticmethod
    def even(box: Floats, cells: int, states: int) -> "Mesh":
        return Mesh([np.linspace(lower, upper, cells + 1) for lower, upper in box], states)

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return (*map(len, self.axes), self.states)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def stride(self, axis: int) -> int:
        return math.prod(self.shape[axis + 1 :])

    def cloud(self, mass: Floats) -> Cloud:
        *places, discrete = np.indices(self.shape).reshape(len(self.shape), -1)
        x = np.array([axis[place] for axis, place in zip(self.axes, places, strict=True)]).reshape(-1, self.size)
        return Cloud(x, discrete, mass)

    def lottery(self, x: Floats, discrete: Integers) -> tuple[Integers, Floats]:
        """The corners of each point's cell and their chances, both as (corners, points).

        This is the lottery of Young (2010): its mean is the point itself, or the nearest point within the mesh.
        """
        nodes, chances = discrete[None], np.ones((1, len(discrete)))
        for number, (axis, place) in enumerate(zip(self.axes, x, strict=True)):
            cell, stride = axis[1:-1].searchsorted(place), self.stride(number)
            upper = np.minimum(np.maximum((place - axis[cell]) / (axis[1:] - axis[:-1])[cell], 0.0), 1.0)
            nodes = np.concatenate([nodes + cell * stride, nodes + (cell + 1) * stride])
            chances = np.concatenate([chances * (1 - upper), chances * upper])
        return nodes, chances

    def deposit(self, cloud: Cloud) -> Floats:
        """The mass of each node, once each point has drawn its lottery."""
        nodes, chances = self.lottery(cloud.x, cloud.discrete)
        return np.bincount(nodes.ravel(), (chances * cloud.mass).ravel(), self.size).astype(float)

    def suited_to(self, mass: Floats) -> "Mesh":
        """As many knots, at a density like the square root of the marginal one, which is best for the means."""
        table, axes = mass.reshape(self.shape), []
        for number, axis in enumerate(self.axes):
            marginal, widths = np.moveaxis(table, number, 0).reshape(len(axis), -1).sum(axis=1), np.diff(axis)
            in_cells = np.convolve(marginal, [1, 2, 2, 1])[2:-2]
            weights = np.sqrt(in_cells * widths) * (widths > _NARROWEST * np.ptp(axis))
            weights = (1 - _EVEN) * weights / (weights.sum() or 1.0) + _EVEN * widths / widths.sum()
            ends = np.concatenate([[0.0], np.cumsum(weights)])
            axes.append(np.interp(np.linspace(0, ends[-1], len(axis)), ends, axis))
        return Mesh(axes, self.states)

    def halved(self) -> "Mesh":
        """With a knot in the middle of each cell."""
        axes = [np.interp(np.arange(2 * len(axis) - 1) / 2, np.arange(len(axis)), axis) for axis in self.axes]
        return Mesh(axes, self.states)
