"""The kernels of staged conditions: small pieces with their partial derivatives, which the chain rule joins."""

from functools import lru_cache

import numpy as np

from gridsolve.problems.formulas import Formulas
from gridsolve.symbolic.derivatives import jacobian
from gridsolve.symbolic.expression import total
from gridsolve.symbolic.graph import Graph
from gridsolve.symbolic.lookups import lookup
from gridsolve.symbolic.structure import entries
from gridsolve.symbolic.traced import Values, symbols
from gridsolve.worker.equilibrium.partials import Pattern
from gridsolve.worker.kernels.device import Device
from gridsolve.worker.kernels.kernel import Kernel


class Stages:
    """Each is compiled for the `device` when first called. The tables of indices are kept there too.

    The linear ones run on a column for each node and outcome. Beside the model's blocks they read p, next period's
    policy as interpolated, and w, the outcome's probability.

    The model's methods of (s, u, E) run on a column for each node, and sum over successors and shocks themselves, so
    what is the same in all outcomes is computed once. They find p in the table "policy", at the sum of three offsets.
    """

    def __init__(self, formulas: Formulas, device: Device) -> None:
        self._formulas, self._device, self._made = formulas, device, dict[str, Kernel]()
        u, E, (weight,) = formulas.symbols["u"], formulas.symbols["E"], symbols("w", 1)
        p, self.expectations = symbols("p", len(formulas.symbols["u_next"])), len(E)

        self._x_next = x_next = formulas.expression("transition")
        terms = weight * formulas.expression("expectations", x_next=x_next, u_next=p)
        residuals = formulas.expression("equations")

        read = sorted(entries(residuals, "E"))
        self.needed = device.put(np.array(read, np.int64))
        """The expectations that the equations read. The others serve outputs and errors alone."""
        needed = terms[read]
        self._terms, self._leading = terms, dict[str, int]()
        self.leading = self.leading_for("equations")
        self.moved = [i for i, state in enumerate(x_next) if entries([state], "u")]
        """The states that the controls move."""
        self.same_for_successors = not entries(x_next, "z_next")

        by_u = jacobian(x_next[self.moved], u)
        self.certain_moves = not entries(by_u.ravel(), "e") and not entries(by_u.ravel(), "z_next")
        """Whether the transition's slopes can be taken out of the expectation."""
        self.u_to_next, self.terms_by_u = Pattern(by_u.T, device), Pattern(jacobian(needed, u), device)
        self.terms_by_p = Pattern(jacobian(needed, p), device)
        self.by_u, self.by_E = (Pattern(jacobian(residuals, by), device) for by in (u, E[read]))

        self._outputs: dict[str, dict[str, Values]] = {
            "transition": {"x_next": x_next},
            "linear transition": {"x_next": x_next, "by_u": self.u_to_next.entries},
            "linear terms": {"terms": needed, "by_u": self.terms_by_u.entries, "by_p": self.terms_by_p.entries},
            "linear equations": {"residuals": residuals, "by_u": self.by_u.entries, "by_E": self.by_E.entries},
        }

    def leading_for(self, name: str) -> int:
        """How many of the policy's columns one of the model's methods reads through its expectations."""
        if name not in self._leading:
            read = sorted(entries(self._formulas.expression(name), "E"))
            self._leading[name] = max(entries(self._terms[read], "p"), default=0) + 1
        return self._leading[name]

    def __getitem__(self, name: str) -> Kernel:
        """One of the pieces above, or one of the model's own graphs."""
        if name not in self._made:
            self._made[name] = self._device.kernel(self._graph(name))
        return self._made[name]

    def _graph(self, name: str) -> Graph:
        if name in self._outputs:
            return Graph.of(**self._outputs[name])
        if "E" not in self._formulas.graphs[name].inputs:
            return self._formulas.graphs[name]
        node, successor, shock, chance, weight = (
            symbols(block, 1)[0] for block in ("node_at", "successor_at", "shock_at", "chance", "weight")
        )
        start = node + successor + shock
        p = [lookup("policy", start, column) for column in range(len(self._formulas.symbols["u_next"]))]
        terms = chance * weight * self._formulas.expression("expectations", x_next=self._x_next, u_next=p)
        return Graph.of(**self._formulas.outputs(name, E=list(map(total, terms))))


stages_for = lru_cache(16)(Stages)
