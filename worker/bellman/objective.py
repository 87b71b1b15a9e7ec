"""The one-period problem with one kind of expectation, as kernels. Each is compiled when it is first used."""

from functools import cache, cached_property, lru_cache

import numpy as np

from gridsolve.arrays import Floats, Integers
from gridsolve.problems.bellman import objective, structure_of
from gridsolve.symbolic.derivatives import gradient, hessian, jacobian
from gridsolve.symbolic.expression import Expr, Value, depends
from gridsolve.symbolic.graph import Graph
from gridsolve.symbolic.traced import Traced, symbols, vector, where
from gridsolve.worker.bellman.expectation import Continuation, Expectation
from gridsolve.worker.bellman.newton import Problem, newton_pass
from gridsolve.worker.bellman.supplied import SuppliedExpectation, Supplier
from gridsolve.worker.kernels.device import Device
from gridsolve.worker.kernels.kernel import Blocks, Kernel

_CROSSED = 1e-12
"""Bounds that cross by less than this share are taken to meet."""


def select(blocks: Blocks, nodes: Integers | slice) -> Blocks:
    return {name: block[:, nodes] if block.ndim == 2 else block for name, block in blocks.items()}


def _is_barred(reward: Value, u: Traced) -> Value:
    """Where the reward is -inf whatever the continuous controls are, as far as its form shows."""
    if not isinstance(reward, Expr):
        return float(reward == -np.inf)
    if reward.op == "where" and not depends(reward.args[:1], u):
        return where(reward.args[0], _is_barred(reward.args[1], u), _is_barred(reward.args[2], u))
    return 0.0


class Objective:
    def __init__(self, expectation: Expectation, device: Device) -> None:
        self.expectation, self.formulas, self.device = expectation, expectation.formulas, device
        self.u, structure = self.formulas.symbols["u"], structure_of(self.formulas)
        self.equalities, self.binding = len(self.formulas.graphs["equalities"].outputs["residuals"]), structure.binding
        self._supplier = Supplier(expectation, device) if isinstance(expectation, SuppliedExpectation) else None
        self.has_hessian = expectation.basis.order == 2 and not structure.numerical and not self._supplier
        self._newton = cache(self._newton_graph)
        self._kernel = cache(lambda secant: self.device.kernel(self._newton(secant)))
        self._pass_kernels = cache(self._single_pass)

    def _problem(self, u: Traced, order: int, variables: Traced | None = None) -> tuple[Value, Traced, Traced]:
        """The negated objective, the equalities and the inequalities."""
        value = objective(self.formulas, u, self.expectation.expression(u, order, variables))
        equalities, inequalities = (self.formulas.expression(name, u=u) for name in ("equalities", "inequalities"))
        return -value, equalities, vector(inequalities[self.binding])

    def _run(self, kernel: Kernel, later: Continuation, order: int, blocks: Blocks) -> Blocks:
        return self.device.get_all(self._on_device(kernel, later, order, blocks))

    def _on_device(self, kernel: Kernel, later: Continuation, order: int, blocks: Blocks) -> Blocks:
        if self._supplier and "supplied" in kernel.graph.inputs:
            nodes = {name: blocks[name] for name in ("x", "z", "u", "choice")}
            blocks = {**blocks, "supplied": self._supplier.supply(later, order, **nodes)}
        return kernel(later.functions, later.outer, later.inner, **later.blocks, **blocks)

    @cached_property
    def _ranges(self) -> Kernel:
        bounds, fixed = (
            self.formulas.outputs("controls"),
            np.delete(self.formulas.expression("inequalities"), self.binding),
        )
        crossed = [low - high > _CROSSED * (abs(low) + abs(high)) for low, high in zip(*bounds.values(), strict=True)]
        reward = self.formulas.expression("reward")[0] if "reward" in self.formulas.graphs else 0.0
        closed = sum([_is_barred(reward, self.u), *crossed, *(fixed < -_CROSSED)], 0.0)
        broken = sum((where(value == value, 0.0, 1.0) for value in (*bounds["lower"], *bounds["upper"], *fixed)), 0.0)
        return Kernel(Graph.of(**bounds, guess=self.formulas.expression("guess"), closed=closed, broken=broken))

    def ranges(self, later: Continuation, blocks: Blocks) -> Blocks:
        """The controls' "lower", "upper" and "guess", and whether the choice is "closed" or its bounds are "broken"."""
        return self._ranges(later.functions, None, None, **later.blocks, **blocks)

    def _newton_graph(self, secant: bool) -> Graph:
        lower, upper = self.formulas.outputs("controls").values()
        problem = Problem(
            lambda u: self._problem(u, 1 if secant else 2), lower, upper, self.equalities, len(self.binding)
        )
        return Graph.of(**newton_pass(problem, secant))

    def _single_pass(self, secant: bool) -> tuple[Kernel, Kernel]:
        graph = self._newton(secant)
        outputs = graph(**{name: symbols(name, size) for name, size in graph.inputs.items()})
        start, done, following = (outputs.pop(name) for name in ("start", "done", "next"))
        graphs = Graph.of(state=start), Graph.of(finished=done, state=following, **outputs)
        return self.device.kernel(graphs[0]), self.device.kernel(graphs[1])

    def newton(self, later: Continuation, blocks: Blocks, first: Floats, push: float, secant: bool) -> Blocks:
        """The outputs of `newton_pass` at its end."""
        blocks = {**blocks, "first": first, "push": np.array([push])}
        if not self._supplier:
            return self._run(self._kernel(secant), later, 0, blocks)
        begin, advance = self._pass_kernels(secant)
        later, blocks = self._supplier.on_device(later), self.device.put_all(blocks)
        state, going = self._on_device(begin, later, 0, blocks)["state"], self.device.put(np.arange(first.shape[1]))
        results: Blocks = {}
        while going.size:
            given = {**select(blocks, going), "state": state, "u": state[: len(first)]}
            found = self._on_device(advance, later, 1, given)
            more, state = found.pop("finished")[0] == 0, found.pop("state")
            for name, rows in found.items():
                results.setdefault(name, rows)[:, going] = rows
            going, state = going[more], state[:, more]
        return self.device.get_all(results)

    @cached_property
    def _value(self) -> Kernel:
        return self.device.kernel(Graph.of(value=-self._problem(self.u, 0)[0]))

    def value(self, later: Continuation, blocks: Blocks) -> Floats:
        """The objective at the controls in the block "u"."""
        return self._run(self._value, later, 0, blocks)["value"][0]

    @cached_property
    def _tangent(self) -> Kernel:
        expected = self.expectation.expression(self.u, 1)
        slopes = gradient(expected, self.u)
        return self.device.kernel(Graph.of(tangent=[expected - (slopes * self.u).sum(), slopes]))

    def tangent(self, later: Continuation, blocks: Blocks) -> Floats:
        """The intercept and slopes of the expectation's tangent plane at the controls "u"."""
        return self._run(self._tangent, later, 1, blocks)["tangent"]

    @cached_property
    def _sensitivity(self) -> Kernel:
        x, bounds = self.formulas.symbols["x"], self.formulas.outputs("controls")
        both = vector([x, self.u])
        f, *parts = self._problem(self.u, 1, both)
        constraints, by_x = vector(parts), {f"{name} slopes": jacobian(ends, x) for name, ends in bounds.items()}
        own = {"gradient": gradient(-f, both), "constraints": constraints, "jacobian": jacobian(constraints, both)}
        return self.device.kernel(Graph.of(**own, **bounds, **by_x))

    def sensitivity(self, later: Continuation, blocks: Blocks) -> Blocks:
        """What the envelope theorem needs at the controls "u". Derivatives are by the states and then the controls."""
        return self._run(self._sensitivity, later, 1, blocks)

    @cached_property
    def _derivatives(self) -> Kernel:
        u = self.u
        f, *both = self._problem(u, 2 if self.has_hessian else 1)
        constraints = vector(both)
        outputs = {"gradient": gradient(f, u), "constraints": constraints, "jacobian": jacobian(constraints, u)}
        if self.has_hessian:
            lagrangian = (symbols("multipliers", 1 + len(constraints)) * vector([f, constraints])).sum()
            outputs["hessian"] = hessian(gradient(lagrangian, u), u)
        return self.device.kernel(Graph.of(f=f, **outputs))

    def derivatives(self, later: Continuation, node: Blocks, u: Floats, multipliers: Floats) -> Blocks:
        """What `rescue.minimise` asks for, at one node."""
        found = self._run(self._derivatives, later, 1, {**node, "u": u[:, None], "multipliers": multipliers})
        return {name: rows[:, 0] for name, rows in found.items()}

    @cached_property
    def _leaves(self) -> Kernel:
        return self.device.kernel(Graph.of(leaves=self.expectation.chance_of_leaving(self.u)))

    def leaves(self, later: Continuation, blocks: Blocks) -> Floats:
        """Above 0 where the next state may pass the lower or upper entries of the block "limits"."""
        return self._run(self._leaves, later, 0, blocks)["leaves"][0]


objective_for = lru_cache(64)(Objective)
