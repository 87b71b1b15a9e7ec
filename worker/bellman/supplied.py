"""The expectation on a sparse grid, for a device whose kernels cannot call the grid's search."""

from functools import cache
from typing import Any

import numpy as np

from gridsolve.arrays import Floats
from gridsolve.modelling.traced_bellman import TracedBellman
from gridsolve.symbolic.derivatives import gradient
from gridsolve.symbolic.expression import known
from gridsolve.symbolic.graph import Functions, Graph
from gridsolve.symbolic.traced import symbols
from gridsolve.worker.bellman.expectation import Expectation, Tomorrow
from gridsolve.worker.kernels.device import device_for
from gridsolve.worker.kernels.kernel import Kernel


class SuppliedExpectation(Expectation):
    """The grid is searched between the passes of a kernel, and `supply` gives the block "supplied" before each."""

    def __init__(self, model: TracedBellman, functions: Functions) -> None:
        super().__init__(model)
        self._model_functions, self.device = functions, device_for(model.meta["options"])
        self._next_states = self.device.kernel(self.transition)
        self._terms = cache(self._term_kernel)

    def value_at(self, y: Any, order: int) -> Any:
        value, *slopes = symbols("interpolated", 1 + len(y))
        return known(value, y, slopes) if order else value

    def expression(self, u: Any, order: int) -> Any:
        value, *slopes = symbols("supplied", 1 + len(u))
        return known(value, u, slopes) if order else value

    def _term_kernel(self, order: int) -> Kernel:
        u = self.model.symbols["u"]
        term = self.term(u, order)
        return self.device.kernel(Graph.of(terms=[term, gradient(term, u) if order else []]))

    def supply(self, tomorrow: Tomorrow, order: int, **blocks: Floats) -> Floats:
        """The expectation and, for order 1, its gradient, at the nodes' controls `u`. It is left on the device."""
        tomorrow, blocks = tomorrow.on(self.device), self.device.put_all(blocks)
        nodes, shocks = blocks["u"].shape[1], len(tomorrow.inner["weight"])
        sums = np.zeros_like(blocks["u"], shape=(1 + order * len(blocks["u"]), nodes), order="C")
        step = max(1, self.device.numbers_at_once // (8 * shocks))
        for at in range(0, nodes, step):
            flat = {n: np.repeat(b[:, at : at + step], shocks, axis=1) if b.ndim == 2 else b for n, b in blocks.items()}
            count = flat["u"].shape[1] // shocks
            flat |= {name: np.tile(table.T, count) for name, table in tomorrow.inner.items()}
            for row, tables in enumerate(tomorrow.tables):
                interpolant = self.device.interpolant(tables.interpolant)
                given: dict[str, Any] = {**tomorrow.blocks, **flat, **{n: t[row] for n, t in tomorrow.outer.items()}}
                y = self._next_states(self._model_functions, **given)["states"]
                lost = ~np.isfinite(y).all(axis=0)
                found = np.empty_like(y, shape=(1 + len(y), y.shape[1]))
                interpolant.evaluate(np.where(lost, 0.0, y).T, found[:1].T, found[1:].T[:, None] if order else None)
                found[:, lost] = np.nan
                terms = self._terms(order)(self._model_functions, interpolated=found, **given)["terms"]
                with np.errstate(invalid="ignore", over="ignore"):
                    sums[:, at : at + step] += terms.reshape(len(sums), count, shocks).sum(axis=2)
        return sums
