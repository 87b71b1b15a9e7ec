"""Clusters of points that differ from their centre in few coordinates, as the outcomes of a monomial rule do.

Points that change different coordinates can be stored in one row, so a cluster of hundreds may take five rows.
"""

from dataclasses import dataclass
from typing import Protocol, Self, runtime_checkable

import numpy as np

from gridsolve.arrays import Booleans, Floats, Integers


@dataclass(frozen=True, eq=False)
class Cluster:
    """Row 0 is the centre. Point q is the centre, with the coordinates `changed[q]` taken from row `row_of[q]`."""

    changed: Booleans
    row_of: Integers

    @classmethod
    def of(cls, changed: Booleans) -> Self:
        """Each point takes the first row in which its coordinates are still free (Curtis, Powell and Reid, 1974)."""
        taken, row_of = np.zeros((0, changed.shape[1]), bool), np.zeros(len(changed), np.int64)
        for point, own in enumerate(changed):
            row = int(np.append(taken[:, own].any(axis=1), False).argmin())
            taken = np.vstack([taken, np.zeros_like(own)]) if row == len(taken) else taken
            taken[row] |= own
            row_of[point] = row + 1
        return cls(changed, row_of)

    @property
    def rows(self) -> int:
        return int(self.row_of.max()) + 1


@runtime_checkable
class ClusterInterpolant(Protocol):
    """An interpolant that sums its terms once at a cluster's centre, and then only those that each point changes."""

    def on_clusters(self, cluster: Cluster, rows: Floats, outputs: int) -> Floats:
        """From rows[cluster, row, dimension], a row of at least the leading `outputs` for each cluster and point."""
