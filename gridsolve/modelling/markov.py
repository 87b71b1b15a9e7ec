"""Markov chains, for the discrete part of a state."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from gridsolve.arrays import Floats, Integers, Json
from gridsolve.errors import InputError
from gridsolve.modelling import declarations, rounding

_SAME_VALUE = 1e-5
"""A value this close to a state's, as a share of the chain's largest, is that state's."""

_CLEARLY_NEARER = 3
"""A rounded value must be this many times nearer to one state than to any other."""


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

    def find(self, values: Floats, name: str) -> Integers:
        """The state for each column of `values`, which may be rounded as long as no other state is near."""
        found, nearest = np.zeros(values.shape[1], np.int64), np.full(values.shape[1], np.inf)
        for state, own in enumerate(self.values):
            gap = np.abs(values - own[:, None]).max(axis=0)
            found, nearest = np.where(gap < nearest, state, found), np.fmin(gap, nearest)
        inexact = values[:, nearest > _SAME_VALUE * np.abs(self.values).max()]
        for typed in np.unique(inexact, axis=1).T if inexact.size else ():
            gaps = np.abs(self.values - typed).max(axis=1)
            is_clear = np.sum(gaps < _CLEARLY_NEARER * gaps.min()) == 1
            if not (is_clear and rounding.is_rounded(typed, self.values[gaps.argmin()])):
                given, *known = ("/".join(f"{v:.9g}" for v in row) for row in (typed, *self.values))
                listed = ", ".join(known[:15]) + (", ..." if len(known) > 15 else "")
                raise InputError(f"`{name}` is discrete, and {given} is not one of its values: {listed}.")
        return found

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

    Give neither `transition` nor `rates` if they depend on the model's decisions. They then come from a Bellman model's
    method `probabilities`, or from an HJB model's method `rates`.

    Args:
        transition: In discrete time, the matrix whose row i has the probabilities of what follows value i.
        rates: In continuous time, the matrix whose entry (i, j) is the rate of jumps from value i to value j.
        size: A length, which makes the state a vector of independent copies.
        **values: The values of each variable. Several variables move together, on one chain.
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
            matrix, self._note = _probabilities(
                _square(transition, len(table), f"The transition matrix of `{name}`"), name
            )
        elif rates is not None:
            matrix, self._note = _generator(_square(rates, len(table), f"The rates of `{name}`"), name)
        self._chains = (Chain(table, matrix, rates is not None),) * declarations.copies(size)


def _square(given: Matrix, states: int, what: str) -> Floats:
    matrix = declarations.numbers(given.toarray() if hasattr(given, "toarray") else given, what)
    if matrix.shape != (states, states):
        raise InputError(f"{what} must be {states} by {states}, a row and a column for each value, not {matrix.shape}.")
    return matrix


def _probabilities(matrix: Floats, name: str) -> tuple[Floats, str]:
    """The matrix with rows that sum to 1, and a note if they were off by their rounding."""
    errors = np.abs(matrix.sum(axis=1) - 1)
    for number, (row, error) in enumerate(zip(matrix, errors, strict=True), 1):
        where = f"Row {number} of the transition matrix of `{name}`"
        if row.min() < 0:
            raise InputError(f"{where} has the negative probability {row.min():.6g}.")
        if not rounding.explains(row, error):
            transposed = all(rounding.explains(column, column.sum() - 1) for column in matrix.T)
            hint = "Its columns sum to 1, so transpose it. " if transposed else ""
            raise InputError(f"{where} sums to {row.sum():.8g}, not 1. {hint}A row lists what may follow one value.")
    note = rounding.note(f"The rows of the transition matrix of `{name}`", errors.max())
    return matrix / matrix.sum(axis=1, keepdims=True), note


def _generator(matrix: Floats, name: str) -> tuple[Floats, str]:
    """The rates with the diagonal that makes each row sum to 0, and a note if the user's was off by its rounding."""
    jumps, note = matrix - np.diag(matrix.diagonal()), ""
    for number, (row, own) in enumerate(zip(jumps, matrix.diagonal(), strict=True), 1):
        if row.min() < 0:
            raise InputError(f"Row {number} of the rates of `{name}` has the negative rate {row.min():.6g}.")
        if own != 0 and abs(error := own + row.sum()) > rounding.EXACT * row.sum():
            if not rounding.explains(matrix[number - 1], error, row.sum()):
                raise InputError(f"Row {number} of the rates of `{name}` must sum to 0, or have 0 on the diagonal.")
            note = f"The rates of `{name}` seem rounded, so their diagonal was reset to make each row sum to 0."
    return jumps - np.diag(jumps.sum(axis=1)), note
