"""The equilibrium conditions in stages, with next period's policy interpolated for a whole batch between kernels.

    x' = T(u),   p = P(x'),   E = Σ w H(u, p),   residuals = F(u, E)
    dF/du = F_u + F_E Σ w (H_u + H_p P_x T_u)

H has T spliced in, so H_u holds all that does not pass through the interpolant P. This suits many dimensions, where the
Jacobian is too large to write out. Newton's method mostly needs only the residuals in every outcome, and steps with the
Jacobian of the mean outcome. Arrays are made by the `*_like` functions, so that they stay on the nodes' device.
"""

from collections.abc import Iterator, Sequence
from copy import copy
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from gridsolve.approximation.basis import Interpolant
from gridsolve.approximation.clusters import ClusterInterpolant
from gridsolve.approximation.fitted import Fitted, averaged
from gridsolve.arrays import Floats, Integers
from gridsolve.problems.equilibrium import EquilibriumProblem
from gridsolve.worker.equilibrium.conditions import Conditions, NextPeriod
from gridsolve.worker.equilibrium.outcomes import Outcomes, outcomes_of
from gridsolve.worker.equilibrium.stages import stages_for
from gridsolve.worker.kernels.device import CPU, Device
from gridsolve.worker.kernels.kernel import Blocks

_FEWEST_POINTS = 64
"""With fewer at a time, calls would cost more than the arithmetic."""

_VECTOR = 8
"""A kernel that sums over outcomes is given a multiple of so many nodes, which fills its vectors."""

_COSTLY_JACOBIAN, _MANY_UNKNOWNS = 2000, 8
"""The first Jacobian is that of the mean outcome if outcomes times unknowns squared exceed the first number.

Shocks count as outcomes only with as many unknowns as the second. With fewer, a Jacobian costs about a residual.
"""

_SMALL_POLICIES = 2**19
"""Successors with up to so many coefficients in all are interpolated in one call."""

_KEPT_BYTES = 31 * 2**20
"""Just below 32 MiB, the largest freed block that raises the GNU allocator's thresholds."""

_averaged = lru_cache(1)(averaged)


class _Successor(NamedTuple):
    z: Floats
    probability: float
    policy: Fitted


@lru_cache(3)
def _side_by_side(policies: Sequence[Fitted], columns: int) -> Interpolant | None:
    """The leading columns of each, as one function, if they are small and share their basis."""
    basis = policies[0].grids.each[0]
    if basis.terms * columns * len(policies) > _SMALL_POLICIES or any(own.grids.each[0] != basis for own in policies):
        return None
    return basis.interpolant(np.hstack([own.coefficients[:, :columns] for own in policies]))


@cache
def _keep_freed_memory() -> None:
    """The GNU allocator keeps up to twice the largest block ever freed, and gives the rest back to the system.

    Without this, each batch would fetch its temporary arrays from the system again, page by page.
    """
    np.empty(_KEPT_BYTES, np.uint8)


def _counted(like: Floats) -> Floats:
    """0, 1, 2 and so on down the first axis, on the same device."""
    return np.cumsum(np.ones_like(like), axis=0) - 1


class StagedConditions(Conditions):
    """The nodes are all in one discrete state."""

    def __init__(
        self, problem: EquilibriumProblem, device: Device, t: int, x: Floats, states: Integers, later: NextPeriod
    ) -> None:
        super().__init__(problem, device, t, x, states, later)
        _keep_freed_memory()
        self.kernels, space, state = stages_for(problem.formulas, device), problem.spaces[0], int(states[0])
        self._shared |= {"z": device.put(space.values(state))}
        pairs = zip(*space.successors(state), strict=True)
        successors = [_Successor(space.values(to), chance, later.policy(to)) for to, chance in pairs]
        self._expect_over(successors, outcomes_of(problem, later.quadrature))

    def _expect_over(self, successors: list[_Successor], outcomes: Outcomes) -> None:
        put, (z, chances, _) = self.device.put, zip(*successors, strict=True)
        self._successors, self._outcomes = successors, outcomes
        self._outer = {"z_next": put(np.array(z)), "chance": put(np.array(chances)[:, None])}
        self._inner = {"e": put(outcomes.shocks), "weight": put(outcomes.weights[:, None])}
        self._weights = self._inner["weight"][:, 0]

    def cheaper(self) -> "StagedConditions | None":
        unknowns = self.problem.controls.size
        count = len(self._successors) * (len(self._weights) if unknowns >= _MANY_UNKNOWNS else 1)
        if count <= 2 or count * unknowns**2 <= _COSTLY_JACOBIAN:
            return None
        z, chances, policies = zip(*self._successors, strict=True)
        mean = sum((own * chance for own, chance in zip(z, chances, strict=True)), 0 * z[0]) / sum(chances)
        policy = policies[0] if len(policies) == 1 else _averaged(policies, chances, self.kernels.leading)
        average, outcomes = copy(self), self._outcomes.mean() if unknowns >= _MANY_UNKNOWNS else self._outcomes
        average._expect_over([_Successor(mean, 1.0, policy)], outcomes)
        return average

    def _run(self, name: str, **blocks: Floats) -> Blocks:
        return self.kernels[name](self.problem.kernel_functions, None, None, **self._shared | blocks)

    def bounds(self) -> tuple[Floats, Floats]:
        ends = self._run("controls", x=self.x)
        return ends["lower"], ends["upper"]

    def residuals(self, u: Floats, nodes: Integers) -> Floats:
        return self._with_expectations("equations", self.x[:, nodes], u)

    def linearised(self, u: Floats, nodes: Integers) -> tuple[Floats, Floats]:
        """The residuals, and their Jacobians as (nodes, equations, unknowns)."""
        kernels, x = self.kernels, self.x[:, nodes]
        residuals, jacobians = np.empty_like(u), np.empty_like(u, shape=(len(nodes), len(u), len(u)), order="C")
        is_single = len(self._successors) * len(self._weights) == 1
        for part in self._parts(len(nodes), kernels.leading * max(len(kernels.moved), len(u))):
            if is_single and self.device is CPU and len(u) >= _MANY_UNKNOWNS:
                residuals[:, part] = self._linearised_in_one_outcome(x[:, part], u[:, part], jacobians[part])
                continue
            expected, slopes = self._linear_expectations(x[:, part], u[:, part])
            found = self._run("linear equations", x=x[:, part], u=u[:, part], E=self._spread(expected))
            jacobian = kernels.by_E.times(found["by_E"], slopes)
            kernels.by_u.add_to(jacobian, found["by_u"])
            residuals[:, part], jacobians[part] = found["residuals"], jacobian.transpose(2, 0, 1)
        return residuals, jacobians

    def _linearised_in_one_outcome(self, x: Floats, u: Floats, jacobians: Floats) -> Floats:
        """Returns the residuals, and fills the `jacobians`."""
        from gridsolve.worker.equilibrium.chain import SparseRows, fill_jacobians  # Numba is slow to import.

        kernels, (successor,) = self.kernels, self._successors
        blocks, moved = next(self._moves("linear transition", {"x": x, "u": u}, self._inner["e"]))
        p, gradient = (
            np.empty((kernels.leading, u.shape[1])),
            np.empty((u.shape[1], kernels.leading, len(kernels.moved))),
        )
        successor.policy.interpolants[0].evaluate(
            moved["x_next"].T, p.T, gradient if kernels.moved else None, dimensions=kernels.moved
        )
        terms = self._run("linear terms", **blocks, p=p, w=np.full((1, u.shape[1]), successor.probability))
        found = self._run("linear equations", x=x, u=u, E=self._spread(terms["terms"]))
        F_u, F_E, H_u, H_p, T_u = (
            SparseRows(*pattern.compressed, np.array(entries.T, order="C"))
            for pattern, entries in (
                (kernels.by_u, found["by_u"]),
                (kernels.by_E, found["by_E"]),
                (kernels.terms_by_u, terms["by_u"]),
                (kernels.terms_by_p, terms["by_p"]),
                (kernels.u_to_next, moved["by_u"]),
            )
        )
        fill_jacobians(F_u, F_E, H_u, H_p, gradient, T_u, np.empty(len(kernels.moved)), jacobians)
        return found["residuals"]

    def after(self, u: Floats, name: str) -> Floats:
        if "E" in self.problem.formulas.graphs[name].inputs:
            return self._with_expectations(name, self.x, u)
        return next(iter(self._run(name, x=self.x, u=u).values()))

    def _parts(self, count: int, numbers_a_point: int, multiple: int = 1) -> list[slice]:
        points = max(_FEWEST_POINTS, self.device.numbers_at_once // numbers_a_point)
        most = multiple * max(1, points // len(self._weights) // multiple)
        return [slice(first, first + most) for first in range(0, count, most)]

    def _parts_for_sums(self, count: int, columns: int) -> list[slice]:
        return self._parts(count, columns * len(self._successors) + len(self.x), _VECTOR)

    def _with_expectations(self, name: str, x: Floats, u: Floats) -> Floats:
        """One of the model's methods of (s, u, E)."""
        columns, count = self.kernels.leading_for(name), len(self._weights)
        parts: list[Floats] = []
        for part in self._parts_for_sums(x.shape[1], columns):
            blocks = {"x": x[:, part], "u": u[:, part]}
            table, stride = self._next_policies(blocks, columns)
            width = table.shape[1]
            blocks["node_at"] = _counted(blocks["u"][0])[None] * (count * width)
            outer = self._outer | {"successor_at": _counted(self._outer["chance"]) * stride}
            inner = self._inner | {"shock_at": _counted(self._inner["weight"]) * width}
            kernel, functions = self.kernels[name], self.problem.kernel_functions
            parts += kernel(functions, outer, inner, **self._shared, **blocks, policy=table.ravel()).values()
        return np.concatenate(parts, axis=1)

    def _next_policies(self, nodes: Blocks, columns: int) -> tuple[Floats, int]:
        """A table with a row for each node and shock, and the distance in it from one successor to the next."""
        policies = tuple(own.policy for own in self._successors)
        if len(policies) > 1 and self.kernels.same_for_successors and (joint := _side_by_side(policies, columns)):
            return next(self._tables([joint], nodes, columns * len(policies))), columns
        tables = list(self._tables([own.interpolants[0] for own in policies], nodes, columns))
        return tables[0] if len(tables) == 1 else np.concatenate(tables, axis=0), tables[0].size

    def _tables(self, policies: list[Interpolant], nodes: Blocks, columns: int) -> Iterator[Floats]:
        """The policies of the first successors, each with at least so many columns."""
        policies, clustered = list(map(self.device.interpolant, policies)), self._outcomes.clustered
        if clustered and (own := [policy for policy in policies if isinstance(policy, ClusterInterpolant)]):
            cluster, shocks = clustered
            for in_clusters, (_, moved) in zip(own, self._moves("transition", nodes, shocks), strict=False):
                yield in_clusters.on_clusters(
                    cluster, moved["x_next"].T.reshape(-1, cluster.rows, len(self.x)), columns
                )
            return
        for policy, (_, moved) in zip(policies, self._moves("transition", nodes, self._inner["e"]), strict=False):
            table = np.empty_like(self.x, shape=(moved["x_next"].shape[1], columns), order="C")
            policy.evaluate(moved["x_next"].T, table)
            yield table

    def _moves(self, transition: str, nodes: Blocks, shocks: Floats) -> Iterator[tuple[Blocks, Blocks]]:
        """For each successor: the blocks with a column for each node and row of `shocks`, and the next states.

        A node's shocks lie side by side, since a sparse grid is quickest at points that are close.
        """
        blocks, moved = {name: np.repeat(block, len(shocks), axis=1) for name, block in nodes.items()}, None
        blocks["e"] = np.tile(shocks.T, (1, nodes["u"].shape[1]))
        for z in self._outer["z_next"]:
            blocks["z_next"] = z
            if moved is None or not self.kernels.same_for_successors:
                moved = self._run(transition, **blocks)
            yield blocks, moved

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

    def _linear_expectations(self, x: Floats, u: Floats) -> tuple[Floats, Floats]:
        """The expectations that the equations read, and their slopes as (expectations, unknowns, nodes)."""
        kernels, points = self.kernels, x.shape[1] * len(self._weights)
        p = np.empty_like(x, shape=(kernels.leading, points), order="C")
        gradient = np.empty_like(x, shape=(kernels.leading, len(kernels.moved), points), order="C")
        sums: dict[str, Floats] = {}
        through: Floats | None = None
        weights, moves = (
            np.tile(self._weights, (1, x.shape[1])),
            self._moves("linear transition", {"x": x, "u": u}, self._inner["e"]),
        )
        for successor, (blocks, moved) in zip(self._successors, moves, strict=True):
            self.device.interpolant(successor.policy.interpolants[0]).evaluate(
                moved["x_next"].T, p.T, gradient.transpose(2, 0, 1) if kernels.moved else None, dimensions=kernels.moved
            )
            found = self._run("linear terms", **blocks, p=p, w=weights * successor.probability)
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
