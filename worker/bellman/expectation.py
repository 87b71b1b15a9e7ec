"""The expectation of next period's value, as an expression of the controls with known derivatives.

It is a sum over two tables: the outer has a row for each next discrete state, the inner one for each shock.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from gridsolve.approximation.chebyshev import ChebyshevGrid
from gridsolve.arrays import Floats
from gridsolve.modelling.traced_bellman import TracedBellman
from gridsolve.symbolic.derivatives import gradient, hessian
from gridsolve.symbolic.expression import known, total
from gridsolve.symbolic.graph import Functions, Graph
from gridsolve.symbolic.traced import symbols, vector
from gridsolve.worker.kernels.device import Device, device_for
from gridsolve.worker.kernels.kernel import Kernel


class Tomorrow(NamedTuple):
    """The numbers that an expectation reads, for one discrete state in one period."""

    blocks: dict[str, Floats]
    outer: dict[str, Floats]
    inner: dict[str, Floats]
    interpolants: tuple[Any, ...] = ()
    """On a sparse grid, the value function of each outer row."""

    def on(self, device: Device) -> "Tomorrow":
        tables = device.put_all(self.blocks), device.put_all(self.outer), device.put_all(self.inner)
        return Tomorrow(*tables, self.interpolants)


def weight(model: TracedBellman, u: Any) -> Any:
    """The probability of one pair of rows. The outer block "picks" marks the next state of each decided chain."""
    chance = symbols("chance", 1)[0] * symbols("weight", 1)[0]
    probabilities = model.expression("probabilities", u=u)
    picked, start = probabilities * symbols("picks", len(probabilities)), 0
    for number in model.decided_chains:
        stop = start + len(model.spaces[0].chains[number])
        chance, start = chance * picked[start:stop].sum(), stop
    return chance


def _integrand(model: TracedBellman, u: Any, value: Any) -> Any:
    return weight(model, u) * model.expression("continuation", u=u, value=[value])[0]


def _with_derivatives(value: Any, wrt: Any, first: Any, second: Any = None) -> Any:
    slopes = first if second is None else [_with_derivatives(s, wrt, row) for s, row in zip(first, second, strict=True)]
    constant = type(value) is float and not any(type(slope) is not float or slope for slope in first)
    return value if constant else known(value, wrt, slopes)


class PolynomialExpectation:
    """Chebyshev polynomials are part of the graph, so a kernel does the whole sum.

    With `folded`, the coefficients are already averaged over additive shocks. With `tilted`, the block "tilt" adds
    an affine function of the controls, by which a coarse rule is corrected.
    """

    def __init__(self, model: TracedBellman, grid: ChebyshevGrid, folded: bool = False, tilted: bool = False) -> None:
        self.model, self.grid, self.tilted = model, grid, tilted
        self.transition = model.additive_shocks[0] if folded and model.additive_shocks else model.graphs["transition"]

    def next_state(self, u: Any) -> Any:
        return self.transition(**{**self.model.symbols, "u": u})["states"]

    def expression(self, u: Any, order: int) -> Any:
        y, axes = self.next_state(u), range(self.grid.dimensions)
        coefficients, frame = symbols("coefficients", self.grid.terms), symbols("frame", 4 * len(y))
        found = self.grid.derivatives(coefficients, y, frame, order)
        value = found[()]
        if order:
            second = [[found[min(i, j), max(i, j)] for j in axes] for i in axes] if order == 2 else None
            value = _with_derivatives(value, y, [found[(i,)] for i in axes], second)
        term = _integrand(self.model, u, value)
        expected = total(term)
        if order:
            slopes = gradient(term, u)
            second = [list(map(total, row)) for row in hessian(slopes, u)] if order == 2 else None
            expected = _with_derivatives(expected, u, list(map(total, slopes)), second)
        return expected + (symbols("tilt", 1 + len(u)) * vector([1.0, u])).sum() if self.tilted else expected


class SparseExpectation:
    """A sparse grid is searched outside the kernels, so `supply` must give the block "supplied" before each pass."""

    def __init__(self, model: TracedBellman, functions: Functions) -> None:
        self.model, self.functions = model, functions
        self.device = device_for(model.meta["options"])
        self._next_states = self.device.kernel(model.graphs["transition"])
        self._terms = cache(self._term_kernel)

    def next_state(self, u: Any) -> Any:
        return self.model.expression("transition", u=u)

    def expression(self, u: Any, order: int) -> Any:
        value, *slopes = symbols("supplied", 1 + len(u))
        return known(value, u, slopes) if order else value

    def _term_kernel(self, order: int) -> Kernel:
        u = self.model.symbols["u"]
        y = self.next_state(u)
        value, *slopes = symbols("interpolated", 1 + len(y))
        term = _integrand(self.model, u, known(value, y, slopes) if order else value)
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
            for row, interpolant in enumerate(map(self.device.interpolant, tomorrow.interpolants)):
                given: dict[str, Any] = {**tomorrow.blocks, **flat, **{n: t[row] for n, t in tomorrow.outer.items()}}
                y = self._next_states(self.functions, **given)["states"]
                lost = ~np.isfinite(y).all(axis=0)
                found = np.empty_like(y, shape=(1 + len(y), y.shape[1]))
                interpolant.evaluate(np.where(lost, 0.0, y).T, found[:1].T, found[1:].T[:, None] if order else None)
                found[:, lost] = np.nan
                terms = self._terms(order)(self.functions, interpolated=found, **given)["terms"]
                with np.errstate(invalid="ignore", over="ignore"):
                    sums[:, at : at + step] += terms.reshape(len(sums), count, shocks).sum(axis=2)
        return sums
