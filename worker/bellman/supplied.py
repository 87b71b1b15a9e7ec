"""The expectation for a device whose kernels cannot call a basis's machine code."""

from functools import cache

import numpy as np

from gridsolve.arrays import Floats
from gridsolve.symbolic.derivatives import gradient
from gridsolve.symbolic.expression import Value, known
from gridsolve.symbolic.graph import Graph
from gridsolve.symbolic.traced import Traced, symbols
from gridsolve.worker.bellman.expectation import Continuation, Expectation
from gridsolve.worker.kernels.device import Device


class SuppliedExpectation(Expectation):
    """The value is interpolated between the passes of a kernel, and a `Supplier` gives the block "supplied"."""

    def value_at(self, y: Traced, order: int) -> Value:
        value, *slopes = symbols("interpolated", 1 + len(y))
        return known(value, y, slopes) if order else value

    def expression(self, u: Traced, order: int, variables: Traced | None = None) -> Value:
        value, *slopes = symbols("supplied", 1 + len(u))
        return self._with_correction(known(value, u, slopes) if order else value, u)


class Supplier:
    def __init__(self, expectation: Expectation, device: Device) -> None:
        u, self.device = expectation.formulas.symbols["u"], device
        self._next_states = device.kernel(expectation.formulas.graphs["transition"])

        def terms(order: int) -> Graph:
            term = expectation.term(u, order)
            return Graph.of(terms=[term, gradient(term, u) if order else []])

        self._terms = cache(lambda order: device.kernel(terms(order)))

    def on_device(self, later: Continuation) -> Continuation:
        put = self.device.put_all
        return later._replace(blocks=put(later.blocks), outer=put(later.outer), inner=put(later.inner))

    def supply(self, later: Continuation, order: int, **blocks: Floats) -> Floats:
        """The expectation and, for order 1, its gradient, at the nodes' controls `u`. It is left on the device."""
        later, blocks = self.on_device(later), self.device.put_all(blocks)
        nodes, shocks = blocks["u"].shape[1], len(later.inner["weight"])
        sums = np.zeros_like(blocks["u"], shape=(1 + order * len(blocks["u"]), nodes), order="C")
        step = max(1, self.device.numbers_at_once // (8 * shocks))
        for at in range(0, nodes, step):
            flat = {n: np.repeat(b[:, at : at + step], shocks, axis=1) if b.ndim == 2 else b for n, b in blocks.items()}
            count = flat["u"].shape[1] // shocks
            flat |= {name: np.tile(table.T, count) for name, table in later.inner.items()}
            for row, interpolant in enumerate(later.values.interpolants):
                given = {**later.blocks, **flat, **{name: table[row] for name, table in later.outer.items()}}
                y = self._next_states(later.functions, None, None, **given)["states"]
                lost = ~np.isfinite(y).all(axis=0)
                found = np.empty_like(y, shape=(1 + len(y), y.shape[1]))
                gradients = found[1:].T[:, None] if order else None
                evaluate = self.device.interpolant(interpolant).evaluate
                evaluate(np.where(lost, 0.0, y).T, found[:1].T, gradients, dimensions=range(len(y)))
                found[:, lost] = np.nan
                terms = self._terms(order)(later.functions, None, None, interpolated=found, **given)["terms"]
                with np.errstate(invalid="ignore", over="ignore"):
                    sums[:, at : at + step] += terms.reshape(len(sums), count, shocks).sum(axis=2)
        return sums
