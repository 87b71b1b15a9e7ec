"""The equilibrium conditions in stages, with next period's policy interpolated for a whole batch between kernels.

    x' = T(u),   p = P(x'),   E = Σ w H(u, p),   residuals = F(u, E)
    dF/du = F_u + F_E Σ w (H_u + H_p P_x T_u)

H has T spliced in, so H_u holds all that does not pass through the interpolant P. This suits many dimensions, where the
Jacobian is too large to write out. Arrays are made by the `*_like` functions, so that they stay on the nodes' device.
"""

from collections.abc import Iterator
from copy import copy
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gridsolve.approximation.basis import Interpolant
from gridsolve.approximation.fitted import Fitted, averaged
from gridsolve.arrays import Floats, Integers
from gridsolve.problems.equilibrium import EquilibriumProblem
from gridsolve.worker.equilibrium.conditions import Conditions, NextPeriod
from gridsolve.worker.equilibrium.stages import stages_for
from gridsolve.worker.kernels.device import Device
from gridsolve.worker.kernels.kernel import Blocks

_FEWEST_POINTS = 64
"""With fewer at a time, calls would cost more than the arithmetic."""

_COSTLY_JACOBIAN = 2000
"""Successors times unknowns squared, above which the first Jacobian is that of the average successor."""

_averaged = lru_cache(1)(averaged)


class _Successor(NamedTuple):
    z: Floats
    probability: float
    policy: Fitted


class StagedConditions(Conditions):
    """The nodes are all in one discrete state."""

    def __init__(
        self, problem: EquilibriumProblem, device: Device, t: int, x: Floats, states: Integers, later: NextPeriod
    ) -> None:
        super().__init__(problem, device, t, x, states, later)
        self.kernels, space, state = stages_for(problem.formulas, device), problem.spaces[0], int(states[0])
        self._shared |= {"z": device.put(space.values(state))}
        points, weights = problem.rule(later.quadrature)
        self._shocks, self._weights = device.put(points.T), device.put(weights)
        pairs = zip(*space.successors(state), strict=True)
        self._successors = [_Successor(device.put(space.values(to)), chance, later.policy(to)) for to, chance in pairs]

    def cheaper(self) -> "StagedConditions | None":
        count = len(self._successors)
        if count <= 2 or count * self.problem.controls.size**2 <= _COSTLY_JACOBIAN:
            return None
        z, chances, policies = zip(*self._successors, strict=True)
        average = copy(self)
        mean = sum((own * chance for own, chance in zip(z, chances, strict=True)), 0 * z[0]) / sum(chances)
        average._successors = [_Successor(mean, 1.0, _averaged(policies, chances, self.kernels.leading))]
        return average

    def _run(self, name: str, **blocks: Floats) -> Blocks:
        return self.kernels[name](self.problem.kernel_functions, None, None, **self._shared | blocks)

    def bounds(self) -> tuple[Floats, Floats]:
        ends = self._run("controls", x=self.x)
        return ends["lower"], ends["upper"]

    def residuals(self, u: Floats, nodes: Integers) -> Floats:
        x = self.x[:, nodes]
        expected = self._spread(self._expectations("terms", x, u, self.kernels.leading))
        return self._run("equations", x=x, u=u, E=expected)["residuals"]

    def linearised(self, u: Floats, nodes: Integers) -> tuple[Floats, Floats]:
        """The residuals, and their Jacobians as (nodes, equations, unknowns)."""
        kernels, x = self.kernels, self.x[:, nodes]
        residuals, jacobians = np.empty_like(u), np.empty_like(u, shape=(len(nodes), len(u), len(u)), order="C")
        for part in self._parts(len(nodes), kernels.leading * max(len(kernels.moved), len(u))):
            expected, slopes = self._linear_expectations(x[:, part], u[:, part])
            found = self._run("linear equations", x=x[:, part], u=u[:, part], E=self._spread(expected))
            jacobian = kernels.by_E.times(found["by_E"], slopes)
            kernels.by_u.add_to(jacobian, found["by_u"])
            residuals[:, part], jacobians[part] = found["residuals"], jacobian.transpose(2, 0, 1)
        return residuals, jacobians

    def after(self, u: Floats, name: str) -> Floats:
        blocks = {"x": self.x, "u": u}
        if "E" in self.problem.formulas.graphs[name].inputs:
            blocks["E"] = self._expectations("all terms", self.x, u, self.kernels.leading_for_all)
        return next(iter(self._run(name, **blocks).values()))

    def _parts(self, count: int, numbers_a_point: int) -> list[slice]:
        points = max(_FEWEST_POINTS, self.device.numbers_at_once // numbers_a_point)
        most = max(1, points // len(self._weights))
        return [slice(first, first + most) for first in range(0, count, most)]

    def _outcomes(self, transition: str, x: Floats, u: Floats) -> Iterator[tuple[Interpolant, Blocks, Blocks]]:
        """For each successor: its policy, the blocks with a column for each node and shock, and the next states.

        A node's shocks lie side by side, since a sparse grid is quickest at points that are close.
        """
        count, moved = x.shape[1], None
        blocks = {name: np.repeat(block, len(self._weights), axis=1) for name, block in (("x", x), ("u", u))}
        blocks["e"], weights = np.tile(self._shocks, (1, count)), np.tile(self._weights, (1, count))
        for successor in self._successors:
            blocks["z_next"], blocks["w"] = successor.z, weights * successor.probability
            if moved is None or not self.kernels.same_for_successors:
                moved = self._run(transition, **blocks)
            yield self.device.interpolant(successor.policy.interpolants[0]), blocks, moved

    def _summed(self, terms: Floats) -> Floats:
        """Over each node's shocks."""
        if len(self._weights) == 1:
            return terms
        return np.einsum(
            "...q->...", terms.reshape(*terms.shape[:-1], terms.shape[-1] // len(self._weights), len(self._weights))
        )

    def _spread(self, needed: Floats) -> Floats:
        """The block E, with the expectations that the equations read in their places."""
        expected = np.empty_like(self.x, shape=(self.kernels.expectations, needed.shape[1]), order="C")
        expected[self.kernels.needed] = needed
        return expected

    def _expectations(self, terms: str, x: Floats, u: Floats, columns: int) -> Floats:
        parts = []
        for part in self._parts(x.shape[1], 4 * (columns + len(x))):
            total: Floats | None = None
            for policy, blocks, moved in self._outcomes("transition", x[:, part], u[:, part]):
                p = np.empty_like(x, shape=(columns, moved["x_next"].shape[1]), order="C")
                policy.evaluate(moved["x_next"].T, p.T)
                found = self._run(terms, **blocks, p=p)["terms"]
                total = found if total is None else np.add(total, found, out=total)
            assert total is not None
            parts.append(self._summed(total))
        return np.concatenate(parts, axis=1)

    def _linear_expectations(self, x: Floats, u: Floats) -> tuple[Floats, Floats]:
        """The expectations that the equations read, and their slopes as (expectations, unknowns, nodes)."""
        kernels, points = self.kernels, x.shape[1] * len(self._weights)
        p = np.empty_like(x, shape=(kernels.leading, points), order="C")
        gradient = np.empty_like(x, shape=(kernels.leading, len(kernels.moved), points), order="C")
        sums: dict[str, Floats] = {}
        through: Floats | None = None
        for policy, blocks, moved in self._outcomes("linear transition", x, u):
            policy.evaluate(
                moved["x_next"].T, p.T, gradient.transpose(2, 0, 1) if kernels.moved else None, dimensions=kernels.moved
            )
            found = self._run("linear terms", **blocks, p=p)
            for name in ("terms", "by_u"):
                sums[name] = np.add(sums[name], found[name], out=sums[name]) if name in sums else found[name]
            slopes = gradient if kernels.certain_moves else self._by_controls(gradient, moved["by_u"])
            through = kernels.terms_by_p.times(found["by_p"], slopes, through)
        assert through is not None
        slopes = self._summed(through)
        if kernels.certain_moves:
            slopes = self._by_controls(slopes, moved["by_u"][:, :: len(self._weights)])
        kernels.terms_by_u.add_to(slopes, self._summed(sums["by_u"]))
        return self._summed(sums["terms"]), slopes

    def _by_controls(self, by_next: Floats, moves: Floats) -> Floats:
        """Slopes along the next states, as slopes along the controls."""
        return self.kernels.u_to_next.times(moves, by_next.swapaxes(0, 1)).swapaxes(0, 1)
