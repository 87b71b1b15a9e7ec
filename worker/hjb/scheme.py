"""The HJB equation on one grid. A node is a point with a discrete state, which runs fastest."""

from functools import reduce
from typing import Any

import numpy as np
from scipy.sparse import csr_array, diags_array, eye_array, hstack, kron, kronsum, vstack

from gridsolve.approximation.basis import Basis
from gridsolve.approximation.differences import Differences
from gridsolve.arrays import Floats
from gridsolve.modelling.states import StateSpace
from gridsolve.worker.hjb.hamiltonian import Flows, Hamiltonian
from gridsolve.worker.hjb.upwind import Slopes


def jump_rates(space: StateSpace) -> csr_array:
    """The generator of the discrete state. Independent chains never jump at once."""
    chains = [csr_array(chain.matrix) for chain in space.chains]
    return csr_array(reduce(lambda slow, fast: kronsum(fast, slow), chains, csr_array((1, 1))))


class Scheme:
    """With the controls given, the equation is linear in the value's coefficients."""

    def __init__(self, hamiltonian: Hamiltonian, grid: Basis) -> None:
        space, differences = hamiltonian.space, Differences(grid)
        count, every = space.discrete_count, range(space.dimensions)
        self.hamiltonian, self.is_monotone = hamiltonian, differences.is_full
        self.states = {
            "x": np.repeat(grid.points.T, count, axis=1),
            "z": np.tile(space.values(np.arange(count)), len(grid)),
        }
        self.size = len(grid) * count
        self.discount = np.broadcast_to(hamiltonian.evaluate("discount", **self.states)["value"][0], self.size)
        self.jumps = kron(eye_array(len(grid)), jump_rates(space), format="csr")

        def for_each_state(matrix: csr_array) -> csr_array:
            return kron(matrix, eye_array(count), format="csr") if count > 1 else matrix

        self._sweeps = [for_each_state(sweep) for sweep in differences.sweeps()]
        operators = [differences.values(), *map(differences.forward, every), *map(differences.backward, every)]
        self._operators = vstack(
            [*map(for_each_state, operators + list(map(differences.second, hamiltonian.diffusing)))], format="csr"
        )

        self.places = np.repeat(differences.places, count, axis=1)
        lower, upper = hamiltonian.face_slopes(self.states)
        lower, upper = (
            np.where(self.places == 0, lower, 0.0),
            np.where(self.places == differences.cells[:, None], upper, 0.0),
        )
        self.faces = Slopes(upper, lower, np.zeros(lower.shape))
        """What the faces add to the differences of the coefficients."""

        outward = np.where(np.isinf(upper - lower), 0.0, upper - lower)
        for j in hamiltonian.diffusing:
            self.faces.second[j] = differences.second_from_faces(j, outward[j].reshape(-1, count)).ravel()

    def coefficients(self, values: Any) -> Any:
        """Of a vector of values, or of each column of a matrix."""
        return reduce(lambda array, sweep: sweep @ array, self._sweeps, values)

    def differences(self, coefficients: Floats) -> tuple[Floats, Slopes]:
        """The values at the nodes, and their slopes."""
        d, rows = len(self.places), (self._operators @ coefficients).reshape(-1, self.size)
        second = self.faces.second.copy()
        second[self.hamiltonian.diffusing] += rows[1 + 2 * d :]
        return rows[0], Slopes(
            self.faces.forward + rows[1 : 1 + d], self.faces.backward + rows[1 + d : 1 + 2 * d], second
        )

    def matrix(self, flows: Flows, decay: Floats) -> csr_array:
        """decay v less the expected change of v, as a function of the coefficients."""
        factors = [*flows.forward, *flows.backward, *flows.second[self.hamiltonian.diffusing]]
        weights = hstack([diags_array(decay) - self.jumps, *(diags_array(-factor) for factor in factors)], format="csr")
        return weights @ self._operators

    def describe(self, node: int) -> str:
        return self.hamiltonian.space.layout.describe([*self.states["x"][:, node], *self.states["z"][:, node]])
