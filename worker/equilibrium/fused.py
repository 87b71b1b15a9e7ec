"""The equilibrium conditions as one kernel, which interpolates and sums over next period's outcomes as it goes."""

from collections.abc import Sequence
from functools import cache, lru_cache

import numpy as np

from gridsolve.approximation.basis import Formula, differentiable
from gridsolve.arrays import Floats, Integers
from gridsolve.problems.equilibrium import EquilibriumProblem
from gridsolve.problems.formulas import Formulas
from gridsolve.symbolic.derivatives import jacobian
from gridsolve.symbolic.expression import Value, known, total
from gridsolve.symbolic.graph import Graph
from gridsolve.symbolic.structure import entries
from gridsolve.symbolic.traced import Traced, symbols
from gridsolve.worker.equilibrium.conditions import Conditions, NextPeriod
from gridsolve.worker.equilibrium.implicit import next_states
from gridsolve.worker.kernels.device import Device
from gridsolve.worker.kernels.kernel import Blocks

_LINEARISED = "linearised equations"


class _Kernels:
    def __init__(self, formulas: Formulas, basis: Formula, device: Device) -> None:
        self._formulas, self._basis = formulas, basis
        self.columns = sorted(
            entries([*formulas.expression("expectations"), *formulas.expression("transition")], "u_next")
        )
        """Those of next period's policy that are read."""
        self.named = cache(lambda name: device.kernel(self._graph(name)))

    def _policy(self, y: Sequence[Value], order: int) -> list[Value]:
        policy = list[Value]([0.0] * len(self._formulas.symbols["u_next"]))
        for column, own in zip(self.columns, self._basis.derivatives(y, len(self.columns), order), strict=True):
            policy[column] = differentiable(own, y)
        return policy

    def _terms(self, order: int) -> Traced:
        formulas, (chance,), (weight,) = self._formulas, symbols("chance", 1), symbols("weight", 1)
        y = next_states(formulas, self._policy)
        return chance * weight * formulas.expression("expectations", x_next=y, u_next=self._policy(y, order))

    def _graph(self, name: str) -> Graph:
        formulas, u = self._formulas, self._formulas.symbols["u"]
        if name != _LINEARISED:
            return Graph.of(**formulas.outputs(name, E=list(map(total, self._terms(0)))))
        terms = self._terms(1)
        expected = [known(total(term), u, map(total, row)) for term, row in zip(terms, jacobian(terms, u), strict=True)]
        residuals = formulas.expression("equations", E=expected)
        return Graph.of(residuals=residuals, jacobian=jacobian(residuals, u))


_kernels_for = lru_cache(32)(_Kernels)


class FusedConditions(Conditions):
    def __init__(
        self, problem: EquilibriumProblem, device: Device, t: int, x: Floats, states: Integers, later: NextPeriod
    ) -> None:
        super().__init__(problem, device, t, x, states, later)
        formula, space = later.whole.grids.each[0].formula, problem.spaces[0]
        self._kernels = _kernels_for(problem.formulas, formula, device)
        self._functions = {**problem.kernel_functions, **formula.functions}
        self._tables = tables = later.whole.tables(self._kernels.columns or [0])
        distinct, group = np.unique(states, return_inverse=True)
        following, chances = problem.successors(t, distinct)
        outer = {name: table[np.searchsorted(later.known, following)] for name, table in tables.rows.items()}
        outer |= {
            "chance": chances[:, :, None],
            "z_next": space.values(following.ravel()).T.reshape(*following.shape, -1),
        }
        self._outer = device.put_all(
            outer if problem.discrete_count > 1 else {name: own[0] for name, own in outer.items()}
        )
        points, weights = problem.rule(later.quadrature)
        self._inner = device.put_all({"e": points, "weight": weights[:, None]})
        self._shared |= device.put_all(tables.shared)
        self._by_node = device.put(np.vstack([group, space.values(states), x]))

    def _run(self, name: str, nodes: Integers | slice = slice(None), **blocks: Floats) -> Blocks:
        own, split = self._by_node[:, nodes], len(self._by_node) - len(self.x)
        blocks |= {"group": own[:1], "z": own[1:split], "x": own[split:]}
        return self._kernels.named(name)(self._functions, self._outer, self._inner, **self._shared, **blocks)

    def bounds(self) -> tuple[Floats, Floats]:
        ends = self._run("controls")
        return ends["lower"], ends["upper"]

    def residuals(self, u: Floats, nodes: Integers) -> Floats:
        return self._run("equations", nodes, u=u)["residuals"]

    def linearised(self, u: Floats, nodes: Integers) -> tuple[Floats, Floats]:
        found = self._run(_LINEARISED, nodes, u=u)
        return found["residuals"], found["jacobian"].T.reshape(len(nodes), len(u), len(u))

    def after(self, u: Floats, name: str) -> Floats:
        if not self.problem.formulas.graphs[name].instructions:
            return u[:0]
        return next(iter(self._run(name, u=u).values()))
