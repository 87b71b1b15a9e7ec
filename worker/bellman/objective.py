"""The one-period problem with one kind of expectation, as kernels. Each is compiled when it is first used."""

from functools import cache, cached_property
from typing import Any

import numpy as np

from gridsolve.arrays import Floats
from gridsolve.modelling.traced_bellman import TracedBellman
from gridsolve.symbolic.derivatives import gradient, hessian, jacobian
from gridsolve.symbolic.expression import depends, total
from gridsolve.symbolic.graph import Functions, Graph
from gridsolve.symbolic.structure import calls_outside
from gridsolve.symbolic.traced import symbols, vector
from gridsolve.worker.bellman.expectation import Expectation, PolynomialExpectation, Tomorrow, weight
from gridsolve.worker.bellman.newton import Problem, newton_pass
from gridsolve.worker.bellman.supplied import SuppliedExpectation
from gridsolve.worker.bellman.units import control_units
from gridsolve.worker.kernels.device import device_for
from gridsolve.worker.kernels.kernel import Kernel

Blocks = dict[str, Floats]


def select(blocks: Blocks, nodes: Any) -> Blocks:
    return {name: block[:, nodes] if block.ndim == 2 else block for name, block in blocks.items()}


def binding(model: TracedBellman) -> list[int]:
    """The inequalities that the continuous controls can move. The others only say whether a choice is available."""
    return [k for k, residual in enumerate(model.expression("inequalities")) if depends([residual], model.symbols["u"])]


class Objective:
    def __init__(self, model: TracedBellman, expectation: Expectation, functions: Functions) -> None:
        self.model, self.expectation, self.functions = model, expectation, {**functions, **expectation.functions}
        self.binding, self.device = binding(model), device_for(model.meta["options"])
        names = model.graphs.keys() - {"controls", "guess", "terminal"}
        numerical = calls_outside([v for name in names for v in model.expression(name)], model.symbols["u"])
        self.has_hessian = isinstance(expectation, PolynomialExpectation) and not numerical
        self._newton = cache(self._newton_graph)
        self._kernel = cache(lambda secant: self.device.kernel(self._newton(secant)))
        self._pass_kernels = cache(self._single_pass)

    def _problem(self, u: Any, order: int) -> tuple[Any, Any, Any]:
        """The negated objective, the equalities and the inequalities."""
        value = self.model.objective(u, self.expectation.expression(u, order))
        return (
            -value,
            self.model.expression("equalities", u=u),
            self.model.expression("inequalities", u=u)[self.binding],
        )

    def _run(self, kernel: Kernel, tomorrow: Tomorrow, order: int, blocks: Blocks) -> Blocks:
        return self.device.get_all(self._on_device(kernel, tomorrow, order, blocks))

    def _on_device(self, kernel: Kernel, tomorrow: Tomorrow, order: int, blocks: Blocks) -> Blocks:
        if isinstance(self.expectation, SuppliedExpectation) and "supplied" in kernel.graph.inputs:
            nodes = {name: blocks[name] for name in ("x", "u", "choice")}
            blocks = {**blocks, "supplied": self.expectation.supply(tomorrow, order, **nodes)}
        return kernel(self.functions, tomorrow.outer, tomorrow.inner, **tomorrow.blocks, **blocks)

    def _newton_graph(self, secant: bool) -> Graph:
        bounds = self.model.graphs["controls"](**self.model.symbols)
        counts = len(self.model.meta["equalities"]), len(self.binding)
        ends, units = (bounds["lower"], bounds["upper"]), control_units(self.model, self.functions)
        problem = Problem(lambda u: self._problem(u, 1 if secant else 2), *ends, *counts, units)
        return Graph.of(**newton_pass(problem, secant))

    def _single_pass(self, secant: bool) -> tuple[Kernel, Kernel]:
        graph = self._newton(secant)
        outputs = graph(**{name: symbols(name, size) for name, size in graph.inputs.items()})
        start, done, following = (outputs.pop(name) for name in ("start", "done", "next"))
        return self.device.kernel(Graph.of(state=start)), self.device.kernel(
            Graph.of(finished=done, state=following, **outputs)
        )

    def newton(self, tomorrow: Tomorrow, blocks: Blocks, first: Floats, push: float, secant: bool) -> Blocks:
        """The outputs of `newton_pass` at its end."""
        blocks = {**blocks, "first": first, "push": np.array([push])}
        if not isinstance(self.expectation, SuppliedExpectation):
            return self._run(self._kernel(secant), tomorrow, 0, blocks)
        begin, advance = self._pass_kernels(secant)
        tomorrow, blocks = tomorrow.on(self.device), self.device.put_all(blocks)
        state, going = self._on_device(begin, tomorrow, 0, blocks)["state"], self.device.put(np.arange(first.shape[1]))
        results: Blocks = {}
        while going.size:
            given = {**select(blocks, going), "state": state, "u": state[: len(first)]}
            found = self._on_device(advance, tomorrow, 1, given)
            more, state = found.pop("finished")[0] == 0, found.pop("state")
            for name, rows in found.items():
                results.setdefault(name, rows)[:, going] = rows
            going, state = going[more], state[:, more]
        return self.device.get_all(results)

    @cached_property
    def _value(self) -> Kernel:
        return self.device.kernel(Graph.of(value=-self._problem(self.model.symbols["u"], 0)[0]))

    def value(self, tomorrow: Tomorrow, blocks: Blocks) -> Floats:
        """The objective at the controls in the block "u"."""
        return self._run(self._value, tomorrow, 0, blocks)["value"][0]

    @cached_property
    def _tangent(self) -> Kernel:
        u = self.model.symbols["u"]
        expected = self.expectation.expression(u, 1)
        slopes = gradient(expected, u)
        return self.device.kernel(Graph.of(tangent=[expected - (slopes * u).sum(), slopes]))

    def tangent(self, tomorrow: Tomorrow, blocks: Blocks) -> Floats:
        """The intercept and slopes of the expectation's tangent plane at the controls "u"."""
        return self._run(self._tangent, tomorrow, 1, blocks)["tangent"]

    @cached_property
    def _derivatives(self) -> Kernel:
        u = self.model.symbols["u"]
        f, *both = self._problem(u, 2 if self.has_hessian else 1)
        constraints = vector(both)
        outputs = {"f": f, "gradient": gradient(f, u), "constraints": constraints, "jacobian": jacobian(constraints, u)}
        if self.has_hessian:
            lagrangian = (symbols("multipliers", 1 + len(constraints)) * vector([f, constraints])).sum()
            outputs["hessian"] = hessian(gradient(lagrangian, u), u)
        return self.device.kernel(Graph.of(**outputs))

    def derivatives(self, tomorrow: Tomorrow, node: Blocks, u: Floats, multipliers: Floats) -> Blocks:
        """What `rescue.minimise` asks for, at one node."""
        found = self._run(self._derivatives, tomorrow, 1, {**node, "u": u[:, None], "multipliers": multipliers})
        return {name: rows[:, 0] for name, rows in found.items()}

    @cached_property
    def _leaving(self) -> Kernel:
        u = self.model.symbols["u"]
        y, chance = self.expectation.next_state(u), weight(self.model, u)
        lower, upper = symbols("limits", 2 * len(y)).reshape(2, len(y))
        return self.device.kernel(Graph.of(leaving=[total(chance * beyond) for beyond in (*(y < lower), *(y > upper))]))

    def leaving(self, tomorrow: Tomorrow, blocks: Blocks) -> Floats:
        """The probability that each next state is below its entry in the block "limits", and then above."""
        return self._run(self._leaving, tomorrow, 0, blocks)["leaving"]
