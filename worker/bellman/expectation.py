"""The expectation of next period's value, as an expression of the controls with known derivatives.

It is a sum over two tables: the outer has a row for each next discrete state, the inner one for each shock.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from gridsolve.approximation.basis import Formula, differentiable
from gridsolve.approximation.fitted import Fitted
from gridsolve.problems.bellman import DRIFT
from gridsolve.problems.formulas import Formulas
from gridsolve.symbolic.cuts import Cut, cut, driven_by
from gridsolve.symbolic.derivatives import gradient, hessian
from gridsolve.symbolic.expression import Value, total
from gridsolve.symbolic.graph import Functions, Graph
from gridsolve.symbolic.traced import Traced, symbols, vector
from gridsolve.worker.kernels.kernel import Blocks

_REDUCED = "reduced controls"
_BRANCHES = ("where", "maximum", "minimum", "call")


class Continuation(NamedTuple):
    """The numbers and functions that an expectation reads."""

    blocks: Blocks
    outer: Blocks
    inner: Blocks
    functions: Functions
    values: Fitted
    """Next period's value function in each outer row."""

    owned: object = None
    """See `Tables.owned`."""


@dataclass(frozen=True)
class Expectation:
    """The whole sum is part of the graph, so one kernel runs a search to its end."""

    formulas: Formulas
    basis: Formula
    decided: tuple[int, ...]
    """The number of values of each chain whose probabilities the controls decide."""

    folded: bool = False
    """Whether the coefficients are already averaged over additive shocks."""

    corrected: bool = False
    """Whether the block "correction" adds an affine function of the controls, which makes up for a coarse rule."""

    def next_state(self, u: Traced) -> Traced:
        return self.formulas.expression(DRIFT if self.folded else "transition", u=u)

    def weight(self, u: Traced) -> Value:
        """The probability of one pair of rows. The outer block "picks" marks the next state of each decided chain."""
        chance = symbols("chance", 1)[0] * symbols("weight", 1)[0]
        picked, start = self.formulas.expression("probabilities", u=u) * symbols("picks", sum(self.decided)), 0
        for length in self.decided:
            chance, start = chance * picked[start : start + length].sum(), start + length
        return chance

    def chance_of_leaving(self, u: Traced) -> Value:
        """Above 0 where the next state may pass the lower or upper entries of the block "limits"."""
        y = self.next_state(u)
        lower, upper = symbols("limits", 2 * len(y)).reshape(2, len(y))
        return total(self.weight(u) * sum([*(y < lower), *(y > upper)], 0.0))

    def value_at(self, y: Traced, order: int) -> Value:
        """Next period's value, with known derivatives up to `order`."""
        return differentiable(self.basis.derivatives(list(y), 1, order)[0], list(y))

    def term(self, u: Traced, order: int) -> Value:
        return self._term_from(u, self.value_at(self.next_state(u), order))

    def _term_from(self, u: Traced, value: Value) -> Value:
        return self.weight(u) * self.formulas.expression("continuation", u=u, value=[value])[0]

    @cached_property
    def _reduced(self) -> Cut | None:
        """The model's part of a term, cut where the controls meet the tables, if fewer values cross than controls.

        Purchases and sales, say, matter only through the holdings. The derivatives are then summed with respect to
        those, and the chain rule is applied once, outside the sum. A branch inside the sum rules that out, since it
        may hide a value whose derivative is NaN.
        """
        u, value = self.formulas.symbols["u"], self.formulas.symbols["value"][0]
        graph = Graph.of(y=self.next_state(u), term=self._term_from(u, value))
        parts = cut(graph, driven_by(graph, ["u"], ["x", "z", "t", "choice", "parameters"]), _REDUCED)
        controls = sum(op == "input" and data[0] == "u" for op, _, data in graph.instructions)
        branches = any(op in _BRANCHES for op, _, _ in parts.after.instructions)
        return parts if len(parts.before.outputs[_REDUCED]) < controls and not branches else None

    def _reduced_term(self, after: Graph, reduced: Traced, order: int) -> Value:
        blocks = {name: symbols(name, size) for name, size in after.inputs.items()} | {_REDUCED: reduced}
        value = self.value_at(after(**blocks)["y"], order)
        return after(**blocks | {"value": vector([value])})["term"][0]

    def expression(self, u: Traced, order: int, variables: Traced | None = None) -> Value:
        """With derivatives up to `order` with respect to `variables`, which by default are the controls."""
        if variables is None and order and self._reduced:
            (wrt,) = self._reduced.before(**{**self.formulas.symbols, "u": u}).values()
            term = self._reduced_term(self._reduced.after, wrt, order)
        else:
            term, wrt = self.term(u, order), u if variables is None else variables
        sums: dict[tuple[int, ...], Value] = {(): total(term)}
        if order:
            slopes = gradient(term, wrt)
            sums |= {(i,): total(slope) for i, slope in enumerate(slopes)}
            if order == 2:
                sums |= {
                    (i, j): total(row[j]) for i, row in enumerate(hessian(slopes, wrt)) for j in range(i, len(row))
                }
        return self._with_correction(differentiable(sums, list(wrt)), u)

    def _with_correction(self, expected: Value, u: Traced) -> Value:
        return expected + (symbols("correction", 1 + len(u)) * vector([1.0, u])).sum() if self.corrected else expected
