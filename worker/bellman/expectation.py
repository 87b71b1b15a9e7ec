"""The expectation of next period's value, as an expression of the controls with known derivatives.

It is a sum over two tables: the outer has a row for each next discrete state, the inner one for each shock.
"""

from typing import Any, NamedTuple

from gridsolve.approximation.chebyshev import ChebyshevGrid
from gridsolve.arrays import Floats
from gridsolve.modelling.traced_bellman import TracedBellman
from gridsolve.symbolic.derivatives import gradient, hessian
from gridsolve.symbolic.expression import call, known, total
from gridsolve.symbolic.graph import Functions
from gridsolve.symbolic.traced import symbols, vector
from gridsolve.worker.kernels.device import Device


class Tomorrow(NamedTuple):
    """The numbers that an expectation reads, for one discrete state in one period."""

    blocks: dict[str, Floats]
    outer: dict[str, Floats]
    inner: dict[str, Floats]
    tables: tuple[Any, ...] = ()
    """On a sparse grid, the value function of each outer row."""

    def on(self, device: Device) -> "Tomorrow":
        moved = device.put_all(self.blocks), device.put_all(self.outer), device.put_all(self.inner)
        return Tomorrow(*moved, self.tables)


def weight(model: TracedBellman, u: Any) -> Any:
    """The probability of one pair of rows. The outer block "picks" marks the next state of each decided chain."""
    chance = symbols("chance", 1)[0] * symbols("weight", 1)[0]
    probabilities = model.expression("probabilities", u=u)
    picked, start = probabilities * symbols("picks", len(probabilities)), 0
    for number in model.decided_chains:
        stop = start + len(model.spaces[0].chains[number])
        chance, start = chance * picked[start:stop].sum(), stop
    return chance


def _with_derivatives(value: Any, wrt: Any, first: Any, second: Any = None) -> Any:
    slopes = first if second is None else [_with_derivatives(s, wrt, row) for s, row in zip(first, second, strict=True)]
    constant = type(value) is float and not any(type(slope) is not float or slope for slope in first)
    return value if constant else known(value, wrt, slopes)


class Expectation:
    """The whole sum is part of the graph, so one kernel runs a search to its end."""

    def __init__(self, model: TracedBellman) -> None:
        self.model, self.transition = model, model.graphs["transition"]
        self.functions: Functions = {}
        """What its graphs call, beside the model's own functions."""

    def next_state(self, u: Any) -> Any:
        return self.transition(**{**self.model.symbols, "u": u})["states"]

    def value_at(self, y: Any, order: int) -> Any:
        """Next period's value, with known derivatives up to `order`."""
        raise NotImplementedError

    def term(self, u: Any, order: int) -> Any:
        value = self.value_at(self.next_state(u), order)
        return weight(self.model, u) * self.model.expression("continuation", u=u, value=[value])[0]

    def expression(self, u: Any, order: int) -> Any:
        term = self.term(u, order)
        if not order:
            return total(term)
        slopes = gradient(term, u)
        second = [list(map(total, row)) for row in hessian(slopes, u)] if order == 2 else None
        return _with_derivatives(total(term), u, list(map(total, slopes)), second)


class PolynomialExpectation(Expectation):
    """With `folded`, the coefficients are already averaged over additive shocks. With `tilted`, the block "tilt" adds
    an affine function of the controls, by which a coarse rule is corrected.
    """

    def __init__(self, model: TracedBellman, grid: ChebyshevGrid, folded: bool = False, tilted: bool = False) -> None:
        super().__init__(model)
        self.grid, self.tilted = grid, tilted
        if folded and model.additive_shocks:
            self.transition = model.additive_shocks[0]

    def value_at(self, y: Any, order: int) -> Any:
        coefficients, frame = symbols("coefficients", self.grid.terms), symbols("frame", 4 * len(y))
        found, axes = self.grid.derivatives(coefficients, y, frame, order), range(len(y))
        if not order:
            return found[()]
        second = [[found[min(i, j), max(i, j)] for j in axes] for i in axes] if order == 2 else None
        return _with_derivatives(found[()], y, [found[(i,)] for i in axes], second)

    def expression(self, u: Any, order: int) -> Any:
        expected = super().expression(u, order)
        return expected + (symbols("tilt", 1 + len(u)) * vector([1.0, u])).sum() if self.tilted else expected


class SparseExpectation(Expectation):
    """The kernel calls a C function to search the grid whose tables are at the outer block "address"."""

    def __init__(self, model: TracedBellman) -> None:
        from gridsolve.approximation.sparse.pointwise import value_and_gradient

        super().__init__(model)
        self.functions = {"sparse grid": value_and_gradient()}

    def value_at(self, y: Any, order: int) -> Any:
        value, *slopes = call("sparse grid", [*symbols("address", 1), *y], 1 + len(y))
        return known(value, y, slopes)
