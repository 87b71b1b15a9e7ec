"""Markov chains, for the discrete part of a state."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from gridsolve.arrays import Floats, Integers, Json
from gridsolve.errors import InputError
from gridsolve.modelling import declarations


class _SparseMatrix(Protocol):
    def toarray(self) -> Floats: ...


Matrix = ArrayLike | _SparseMatrix


@dataclass(frozen=True, eq=False)
class Chain:
    values: Floats
    """One row per state."""

    matrix: Floats | None
    """From a row's state to a column's: probabilities or, with `continuous`, rates. None if the controls decide."""

    continuous: bool = False

    def __len__(self) -> int:
        return len(self.values)

    @cached_property
    def rows(self) -> list[tuple[Integers, Floats]]:
        """For each state, those that may follow it and their entries. Where the controls decide, each counts 1."""
        matrix = np.ones((len(self), len(self))) if self.matrix is None else self.matrix
        return [(np.flatnonzero(row), row[row != 0]) for row in matrix]

    def to_json(self) -> Json:
        rows = None if self.matrix is None else [[to.tolist(), entries.tolist()] for to, entries in self.rows]
        return {"values": self.values.tolist(), "rows": rows, "continuous": self.continuous}

    @staticmethod
    def from_json(stored: Json) -> "Chain":
        values, matrix = np.array(stored["values"], float), None
        if stored["rows"] is not None:
            matrix = np.zeros((len(values), len(values)))
            for row, (to, entries) in zip(matrix, stored["rows"], strict=True):
                row[to] = entries
        return Chain(values, matrix, stored["continuous"])


class Markov(declarations.Declaration):
    """A discrete state, as in `Markov(z=[0.9, 1.1], transition=[[0.9, 0.1], [0.1, 0.9]])`.

    Row i of `transition` holds the probabilities of what follows value i. Several names move together, and
    `size=n` makes a vector of n independent copies. In continuous time give `rates`, whose entry (i, j) is the
    intensity of a jump from i to j. Give neither if a Bellman model's `probabilities` method decides.
    """

    _example = "gs.Markov(z=[0.9, 1.1], transition=[[0.9, 0.1], [0.1, 0.9]])"

    def __init__(
        self,
        *,
        transition: Matrix | None = None,
        rates: Matrix | None = None,
        size: int | None = None,
        **values: ArrayLike,
    ) -> None:
        self._layout, table = declarations.outcomes(values, size, self._example)
        name = self._layout.names[0]
        if len(np.unique(table, axis=0)) < len(table):
            raise InputError(
                f"`{name}` lists a value twice. A discrete state is known by its value, so each must differ."
            )
        if transition is not None and rates is not None:
            raise InputError(f"Give `{name}` a transition matrix or rates, not both.")
        matrix = None
        if transition is not None:
            matrix = _probabilities(_square(transition, len(table), f"The transition matrix of `{name}`"), name)
        elif rates is not None:
            matrix = _generator(_square(rates, len(table), f"The rates of `{name}`"), name)
        self._chains = (Chain(table, matrix, rates is not None),) * declarations.copies(size)


def _square(given: Matrix, states: int, what: str) -> Floats:
    matrix = declarations.numbers(given.toarray() if hasattr(given, "toarray") else given, what)
    if matrix.shape != (states, states):
        raise InputError(f"{what} must be {states} by {states}, a row and a column for each value, not {matrix.shape}.")
    return matrix


def _probabilities(matrix: Floats, name: str) -> Floats:
    for number, row in enumerate(matrix, 1):
        where = f"Row {number} of the transition matrix of `{name}`"
        if row.min() < 0:
            raise InputError(f"{where} has the negative probability {row.min():.6g}.")
        if abs(row.sum() - 1) > 1e-6:
            transposed = np.allclose(matrix.sum(axis=0), 1)
            hint = "Its columns sum to 1, so transpose it. " if transposed else ""
            raise InputError(f"{where} sums to {row.sum():.8g}, not 1. {hint}A row lists what may follow one value.")
    return matrix / matrix.sum(axis=1, keepdims=True)


def _generator(matrix: Floats, name: str) -> Floats:
    """The rates with the diagonal that makes each row sum to 0. The user may have left it at 0."""
    jumps = matrix - np.diag(matrix.diagonal())
    for number, (row, own) in enumerate(zip(jumps, matrix.diagonal(), strict=True), 1):
        if row.min() < 0:
            raise InputError(f"Row {number} of the rates of `{name}` has the negative rate {row.min():.6g}.")
        if own != 0 and abs(own + row.sum()) > 1e-6 * row.sum():
            raise InputError(f"Row {number} of the rates of `{name}` must sum to 0, or have 0 on the diagonal.")
    return jumps - np.diag(jumps.sum(axis=1))
