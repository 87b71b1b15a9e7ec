"""The one container for a fitted function: a basis for each discrete state, and their coefficients."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from gridsolve.approximation import bases
from gridsolve.approximation.basis import Basis, Interpolant, Tables
from gridsolve.arrays import Arrays, Floats, Integers, part, prefixed

Source = Callable[[Floats, int], Floats]
"""A function's columns at points of one discrete state, with a row for each point."""

_STEP = 1e-3
"""Of a central difference, as a share of the distance between nodes."""

_SHARED_NUMBERS = 2**14
"""Up to this many values, evaluating all discrete states at every point beats a call for each state."""


class Grids:
    """A basis for each discrete state. Their nodes are numbered end to end, and so are their terms."""

    def __init__(self, each: Sequence[Basis]) -> None:
        self.each = list(each)
        self.distinct = self.each[:1] if self.each.count(each[0]) == len(each) else list(dict.fromkeys(each))
        self.shared = self.distinct[0] if len(self.distinct) == 1 else None
        """The basis of all the states, if they have the same."""

    @cached_property
    def ends(self) -> Integers:
        return np.cumsum([len(basis) for basis in self.each])

    @property
    def nodes(self) -> int:
        return len(self.shared) * len(self.each) if self.shared else int(self.ends[-1])

    @property
    def largest(self) -> int:
        return max(map(len, self.distinct))

    def split(self, values: Floats) -> Sequence[Floats]:
        """Rows for all nodes, by discrete state."""
        return np.split(values, self.ends[:-1])

    def sampled(self, source: Source) -> Floats:
        return np.concatenate([source(basis.points, state) for state, basis in enumerate(self.each)])

    def approximating(self, source: Source) -> "Fitted":
        """A basis that takes slopes gets the source's own, by central differences unless it is a curve too."""
        basis, slopes = self.each[0], None
        if isinstance(source, Fitted) and (theirs := source.grids.shared) and basis.has_slopes and theirs.has_slopes:
            if theirs == basis:
                return Fitted(self, source.coefficients)
            if basis.dimensions == 1:
                values, own = theirs.with_slope(source.grids.across(source.coefficients), basis.points[:, 0])
                return Fitted(self, self.by_state(basis.fit(values, own[:, :, None])))
        if basis.has_slopes:
            steps = np.zeros((basis.dimensions, *basis.points.shape))
            for axis, column in enumerate(basis.points.T):
                knots = np.unique(column)
                steps[axis, :, axis] = _STEP * np.gradient(knots)[np.searchsorted(knots, column)]
            slopes = np.stack([self.sampled(partial(_central_difference, source, h)) for h in steps], axis=2)
        return self.fit(self.sampled(source), slopes)

    def fit(self, values: Floats, slopes: Floats | None = None) -> "Fitted":
        """From a row for each node."""
        if self.shared is None:
            return Fitted(
                self, np.concatenate([b.fit(own) for b, own in zip(self.each, self.split(values), strict=True)])
            )
        return Fitted(
            self, self.by_state(self.shared.fit(self.across(values), None if slopes is None else self.across(slopes)))
        )

    def across(self, rows: Floats) -> Floats:
        """With a shared basis, the states' rows side by side, as if they were more columns."""
        table = rows.reshape(len(self.each), -1, *rows.shape[1:]).swapaxes(0, 1)
        return table.reshape(len(table), len(self.each) * rows.shape[1], *rows.shape[2:])

    def by_state(self, across: Floats) -> Floats:
        """The reverse of `across`."""
        count = len(self.each)
        table = across.reshape(len(across), count, across.shape[1] // count).swapaxes(0, 1)
        return table.reshape(count * len(across), table.shape[2])

    def to_arrays(self) -> Arrays:
        return self._arrays

    @cached_property
    def _arrays(self) -> Arrays:
        """The array "grid_of" has the number of each discrete state's basis, and basis N is under "gridN/"."""
        numbers = {basis: number for number, basis in enumerate(self.distinct)}
        arrays = {
            "grid_of": np.zeros(len(self.each), int)
            if self.shared
            else np.array([numbers[basis] for basis in self.each])
        }
        for basis, number in numbers.items():
            arrays |= prefixed(basis.to_arrays(), f"grid{number}/")
        return arrays

    @staticmethod
    def from_arrays(arrays: Arrays) -> "Grids":
        numbers = arrays["grid_of"].tolist()
        distinct = [bases.stored(part(arrays, f"grid{number}/")) for number in range(max(numbers) + 1)]
        return Grids([distinct[number] for number in numbers])


@dataclass(frozen=True, eq=False)
class Fitted:
    """A value function has one column, and a policy has one for each of its variables."""

    grids: Grids
    coefficients: Floats
    """A row for each term of each discrete state."""

    @cached_property
    def each(self) -> Sequence[Floats] | Floats:
        """The coefficients by discrete state, term and column."""
        if self.grids.shared:
            return self.coefficients.reshape(len(self.grids.each), self.grids.shared.terms, self.coefficients.shape[1])
        return np.split(self.coefficients, np.cumsum([basis.terms for basis in self.grids.each])[:-1])

    @property
    def at_nodes(self) -> Floats:
        grids = self.grids
        if grids.shared:
            return grids.by_state(grids.shared.at_nodes(grids.across(self.coefficients)))
        return np.concatenate([basis.at_nodes(own) for basis, own in zip(grids.each, self.each, strict=True)])

    @cached_property
    def _functions(self) -> dict[int | None, Callable[[Floats], Floats]]:
        return {}

    def __call__(self, points: Floats, state: int | None) -> Floats:
        """At points, one a row, of one discrete state. With a shared basis, None gives all states side by side."""
        if state not in self._functions:
            own = self.grids.across(self.coefficients) if state is None else self.each[state]
            self._functions[state] = self.grids.each[state or 0].function(own)
        return self._functions[state](points)

    def at(self, x: Floats, states: Integers) -> Floats:
        """At the columns of x, each in its own discrete state, as (columns, points)."""
        count, columns = len(self.grids.each), self.coefficients.shape[1]
        if self.grids.shared and len(states) * count * columns <= _SHARED_NUMBERS * min(count, 64):
            return self(x.T, None).reshape(len(states), count, columns)[np.arange(len(states)), states].T
        values = np.empty((columns, len(states)))
        for state, points in by_discrete_state(states):
            values[:, points] = self(x[:, points].T, state).T
        return values

    def only(self, states: Sequence[int]) -> "Fitted":
        own = [self.each[state] for state in states]
        return Fitted(
            Grids([self.grids.each[state] for state in states]), own[0] if len(own) == 1 else np.concatenate(own)
        )

    def truncated(self, steps: int) -> "Fitted":
        pairs = zip(self.grids.each, self.each, strict=True)
        if shared := self.grids.shared:
            return Fitted(
                self.grids, self.grids.by_state(shared.truncated(self.grids.across(self.coefficients), steps))
            )
        return Fitted(self.grids, np.concatenate([basis.truncated(own, steps) for basis, own in pairs]))

    def within(self, box: Floats) -> "Fitted":
        """The same function on a narrower box, beyond which it is extrapolated."""
        narrower = {basis: basis.within(box) for basis in self.grids.distinct}
        return Grids([narrower[basis] for basis in self.grids.each]).approximating(self)

    def tables(self, columns: Sequence[int]) -> Tables:
        """What a kernel reads of these columns, with a row for each discrete state."""
        if self.grids.shared:
            return self.grids.shared.tables(np.asarray(self.each)[:, :, list(columns)])
        each = [b.tables(own[None, :, list(columns)]) for b, own in zip(self.grids.each, self.each, strict=True)]
        return Tables({}, {name: np.concatenate([one.rows[name] for one in each]) for name in each[0].rows}, each)

    def to_arrays(self) -> Arrays:
        return {**self.grids.to_arrays(), "coefficients": self.coefficients}

    @staticmethod
    def from_arrays(arrays: Arrays) -> "Fitted":
        return Fitted(Grids.from_arrays(arrays), arrays["coefficients"])

    @cached_property
    def interpolants(self) -> list[Interpolant]:
        """For each discrete state. See `Basis.interpolant`."""
        return [basis.interpolant(own) for basis, own in zip(self.grids.each, self.each, strict=True)]


def _central_difference(source: Source, steps: Floats, x: Floats, state: int) -> Floats:
    return (source(x + steps, state) - source(x - steps, state)) / (2 * steps.sum(axis=1, keepdims=True))


def joined(functions: Sequence[Fitted]) -> Fitted:
    """The discrete states of all of them, in order."""
    if len(functions) == 1:
        return functions[0]
    grids = Grids([basis for function in functions for basis in function.grids.each])
    return Fitted(grids, np.concatenate([function.coefficients for function in functions]))


def averaged(functions: Sequence[Fitted], weights: Sequence[float], columns: int) -> Fitted:
    """Σ weight · function, of the leading `columns`, each with one discrete state. Bases that differ are joined."""
    own = [function.grids.each[0] for function in functions]
    joint = own[0]
    for basis in dict.fromkeys(own):
        joint = joint if basis is joint else joint.joined(basis)
    total = np.zeros((joint.terms, columns))
    for basis, function, weight in zip(own, functions, weights, strict=True):
        total[slice(None) if basis is joint else joint.locate(basis)] += weight * function.coefficients[:, :columns]
    return Fitted(Grids([joint]), total)


def by_discrete_state(states: Integers) -> Iterator[tuple[int, Integers]]:
    """Each discrete state that occurs, with the points that have it."""
    order = np.argsort(states, kind="stable")
    for points in np.split(order, np.flatnonzero(np.diff(states[order])) + 1) if len(order) else ():
        yield int(states[points[0]]), points
