"""What the nodes of some discrete states face in one period, with as much as possible averaged beforehand."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gridsolve.approximation.basis import Basis, Tables
from gridsolve.approximation.fitted import Fitted, Grids
from gridsolve.approximation.quadrature import Rule
from gridsolve.arrays import Floats, Integers
from gridsolve.modelling.states import ROUNDING
from gridsolve.problems.bellman import DRIFT, BellmanProblem
from gridsolve.worker.bellman.expectation import Continuation, Expectation
from gridsolve.worker.bellman.objective import Objective, objective_for
from gridsolve.worker.bellman.supplied import SuppliedExpectation
from gridsolve.worker.kernels.cuda.gpu import device_for
from gridsolve.worker.kernels.device import CPU
from gridsolve.worker.kernels.kernel import Blocks

_FEW_TERMS = 64
"""Up to so many terms, reading each node's own coefficients costs less than a kernel call for each discrete state."""


def _is_supplied(problem: BellmanProblem, basis: Basis) -> bool:
    return problem.options.device != "cpu" and not basis.formula.is_portable


def shares_calls(problem: BellmanProblem, basis: Basis) -> bool:
    """Whether several discrete states go in one kernel call."""
    supplied = _is_supplied(problem, basis)
    return problem.discrete_count > 1 and not supplied and (basis.is_local or basis.terms <= _FEW_TERMS)


def shock_table(rule: Rule) -> Blocks:
    return {"e": rule[0], "weight": rule[1][:, None]}


@dataclass(eq=False)
class Period:
    problem: BellmanProblem
    t: int
    states: Integers
    """Today's discrete states. A node's entry in the block "group" is a position among them."""

    basis: Basis
    known: Integers
    """Next period's discrete states, in order, among them all that can follow."""

    coefficients: Floats
    """Of next period's value function, with a row for each known state."""

    quadrature: int = 0

    @cached_property
    def grouped(self) -> bool:
        return shares_calls(self.problem, self.basis)

    def nodes(self, x: Floats, group: Integers) -> Blocks:
        """The blocks of the nodes that are the columns of x."""
        z = self.problem.space(self.t).values(self.states)
        return {"x": x, "group": group[None].astype(float), "z": z[:, group] if self.grouped else z[:, 0]}

    def in_each_state(self, x: Floats) -> Blocks:
        """These points in every one of today's states, which runs slowest."""
        count = len(self.states)
        return self.nodes(np.tile(x, count) if count > 1 else x, np.repeat(np.arange(count), x.shape[1]))

    def objective(self, folded: bool = False, corrected: bool = False) -> Objective:
        problem, formula, device = self.problem, self.basis.formula, device_for(self.problem.options.device)
        kind = Expectation if device is CPU or formula.is_portable else SuppliedExpectation
        decided = tuple(problem.spaces[0].shape[number] for number in problem.decided)
        return objective_for(kind(problem.formulas, formula, decided, folded, corrected), device)

    @cached_property
    def mixing(self) -> Floats | None:
        """From each of today's states, the chance of each known one, if their value functions are averaged first."""
        if not self.problem.structure.linear:
            return None
        following, chances = self.problem.successors(self.t, self.states)
        weights = np.zeros((len(self.states), len(self.known)))
        np.add.at(weights, (np.arange(len(self.states))[:, None], np.searchsorted(self.known, following)), chances)
        return weights

    @cached_property
    def _successors(self) -> tuple[Floats, Integers, Blocks]:
        """The sets of coefficients, each outer row's set, and the other outer blocks, all by today's state."""
        if self.mixing is not None:
            return self.mixing @ self.coefficients, np.arange(len(self.states))[:, None], {"chance": np.ones((1, 1))}
        problem = self.problem
        following, chances = problem.successors(self.t, self.states)
        rows = np.searchsorted(self.known, following)
        z_next = problem.space(self.t + 1).values(following.ravel()).T.reshape(*following.shape, -1)
        outer = {"chance": chances[:, :, None], "z_next": z_next}
        return self.coefficients, rows, outer | ({"picks": problem.picks(following)} if problem.decided else {})

    def _continuation(self, tables: Tables, inner: Blocks, **more: Floats) -> Continuation:
        problem, (sets, rows, outer) = self.problem, self._successors
        outer = outer | {name: table[rows] for name, table in tables.rows.items()}
        if not self.grouped:
            outer = {name: table[0] if table.ndim == 3 else table for name, table in outer.items()}
        blocks = {"t": np.array([float(self.t)]), "parameters": problem.parameters, **tables.shared, **more}
        functions = {**problem.kernel_functions, **self.basis.formula.functions}
        values = Fitted(Grids([self.basis] * rows.shape[1]), sets[rows[0]].reshape(-1, 1))
        return Continuation(blocks, outer, inner, functions, values, tables.owned)

    @cached_property
    def _tables(self) -> Tables:
        return self.basis.tables(self._successors[0][:, :, None])

    @cached_property
    def summed(self) -> Continuation:
        """For a sum over every shock."""
        return self._continuation(self._tables, shock_table(self.problem.rule(self.quadrature)))

    @cached_property
    def folded(self) -> Continuation | None:
        """With additive shocks averaged into the coefficients.

        That is exact only where no shock leaves the box, so its "limits" are the box less the shocks' reach.
        """
        if self.basis.is_local or DRIFT not in self.problem.formulas.graphs or _is_supplied(self.problem, self.basis):
            return None
        if (shifts := self.problem.shifts(self.quadrature)) is None:
            return None
        (lower, upper), margin = self.basis.box.T, ROUNDING * np.ptp(self.basis.box, axis=1)
        lower, upper = lower - margin - shifts[0].min(axis=0), upper + margin - shifts[0].max(axis=0)
        if not np.all(lower < upper) or (tables := self.basis.averaged(self._tables, shifts)) is None:
            return None
        return self._continuation(tables, {"weight": np.ones((1, 1))}, limits=np.concatenate([lower, upper]))

    def prepared(self) -> "Period":
        """With its tables made. For many periods, that is twice as fast in one go as between calls of kernels."""
        _ = self.summed, self.folded
        return self

    def raised(self, shift: float) -> "Period":
        """With a constant added to next period's value."""
        return replace(self, coefficients=self.coefficients + self.basis.fit(np.full((len(self.basis), 1), shift)).T)
