"""The HJB equation on one grid. A node is a point with a discrete state, which runs fastest."""

from functools import reduce
from typing import TypeVar

import numpy as np
from scipy.sparse import csr_array

from gridsolve.approximation.basis import Basis
from gridsolve.approximation.differences import Differences
from gridsolve.arrays import Floats
from gridsolve.worker.hjb.hamiltonian import Flows, Hamiltonian
from gridsolve.worker.hjb.stencils import FullStencil, SparseStencil
from gridsolve.worker.hjb.upwind import Blocks, Slopes

Linear = TypeVar("Linear", Floats, csr_array)


class Scheme:
    """With the controls given, the equation is linear in the value's coefficients."""

    def __init__(self, hamiltonian: Hamiltonian, grid: Basis) -> None:
        """With a horizon the grid has no time, and the scheme is at the horizon until `go_back` moves it."""
        space, differences = hamiltonian.space, Differences(grid)
        count = space.discrete_count
        self.hamiltonian, self.is_monotone = hamiltonian, differences.is_full
        self.states = {
            "x": np.repeat(grid.points.T, count, axis=1),
            "z": np.tile(space.values(np.arange(count)), len(grid)),
        }
        self.size = len(grid) * count
        self.is_graded, self._grid, self._count, self._differences = grid.is_graded, grid, count, differences
        self.later, self.pace = np.zeros(self.size), 0.0
        """The value one step later in time, and 1 over the length of that step. With no horizon both are 0."""
        firsts, (targets, rates) = np.repeat(np.arange(0, self.size, count), count), hamiltonian.problem.fixed_jumps
        self.targets = firsts + np.tile(hamiltonian.problem.jump_targets, len(grid))
        """The nodes that the jumps whose rates vary lead to."""
        self._all_targets = np.concatenate([firsts + np.tile(targets, len(grid)), self.targets])
        self._fixed_rates = np.tile(rates, len(grid))
        self._stencil = (FullStencil if grid.is_full else SparseStencil)(differences, count, hamiltonian.diffusing)
        self.places = np.repeat(differences.places, count, axis=1)
        if duration := hamiltonian.problem.duration:
            self.states["x"] = np.vstack([self.states["x"], np.full(self.size, duration)])
        self._read_model()

    def go_back(self, length: float, later: Floats) -> None:
        """One implicit step in time, from the value `later`."""
        self.states["x"][-1] -= length
        self.states["x"][-1] *= self.states["x"][-1] > 0  # rounding
        self.later, self.pace = later, 1 / length
        self._read_model()

    def _read_model(self) -> None:
        hamiltonian, differences = self.hamiltonian, self._differences
        self.guess = hamiltonian.evaluate("guess", **self.states)["value"]
        self.discount = hamiltonian.evaluate("discount", u=self.guess, **self.states)["value"][0]
        """At the guessed controls."""
        self.rate = float(np.abs(self.discount).mean() + self.pace) or 1.0
        """The equation's own unit of time is 1 over this."""
        self.payoff = hamiltonian.evaluate("payoff", **self.states)["value"][0] if hamiltonian.problem.stops else None

        lower, upper = hamiltonian.face_slopes(self.states)
        lower, upper = (
            np.where(self.places == 0, lower, 0.0),
            np.where(self.places == differences.cells[:, None], upper, 0.0),
        )
        self.faces = Slopes(upper, lower, np.zeros(lower.shape))
        """What the faces add to the differences of the coefficients."""

        outward = np.where(np.isinf(upper - lower), 0.0, upper - lower)
        for j in hamiltonian.diffusing:
            if outward[j].any():
                self.faces.second[j] = differences.second_from_faces(j, outward[j].reshape(-1, self._count)).ravel()

    def coefficients(self, values: Linear) -> Linear:
        """Of a vector of values, or of each column of a matrix."""
        return reduce(lambda array, sweep: sweep @ array, self._stencil.sweeps, values)

    def differences(self, coefficients: Floats) -> tuple[Floats, Slopes]:
        """The values at the nodes, and their slopes."""
        d, rows = len(self.places), self._stencil.table(coefficients)
        second = self.faces.second.copy()
        second[self.hamiltonian.diffusing] += rows[1 + 2 * d :]
        return rows[0], Slopes(
            self.faces.forward + rows[1 : 1 + d], self.faces.backward + rows[1 + d : 1 + 2 * d], second
        )

    def centred(self, value: Floats, slopes: Slopes) -> Slopes:
        """Slopes of second order, on a grid that is always full. Beyond the faces they stay as they are."""
        axes, last = self._grid.axes, self._differences.cells[:, None]
        table = value.reshape(*map(len, axes), -1)
        central = np.array([np.gradient(table, own, axis=j, edge_order=2).ravel() for j, own in enumerate(axes)])
        forward = np.where(self.places == last, slopes.forward, central)
        return Slopes(forward, np.where(self.places == 0, slopes.backward, central), slopes.second)

    def blocks(self, value: Floats, slopes: Slopes) -> Blocks:
        """The states and, for a model that reads them, the blocks of the value."""
        if not self.hamiltonian.reads_value:
            return self.states
        return self.states | {"v": value[None], "central": slopes.central(), "jumps": value[self.targets] - value}

    def residual(self, value: Floats, slopes: Slopes, flows: Flows) -> Floats:
        """What going on gains in a unit of time, which is 0 at the solution."""
        jumps = self._rates(flows) * (value[self._all_targets] - value)
        residual = flows.total(slopes) + jumps.sum(axis=0) - flows.discount * value
        return residual + self.pace * (self.later - value) if self.pace else residual

    def matrix(self, flows: Flows, decay: Floats) -> csr_array:
        """decay v less the expected change of v, as a function of the coefficients."""
        rates, second = self._rates(flows), flows.second[self.hamiltonian.diffusing]
        weights = np.concatenate([[decay + rates.sum(axis=0)], -flows.forward, -flows.backward, -second])
        return self._stencil.matrix(weights, self._all_targets, rates)

    def _rates(self, flows: Flows) -> Floats:
        return np.concatenate([self._fixed_rates, flows.rates]) if len(flows.rates) else self._fixed_rates

    @property
    def values(self) -> csr_array:
        """The matrix that turns coefficients into values."""
        return self._stencil.values

    def describe(self, node: int) -> str:
        layout = self.hamiltonian.problem.spaces[0].layout
        return layout.describe([*self.states["x"][:, node], *self.states["z"][:, node]])
