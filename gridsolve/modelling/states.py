"""The state space: a box of continuous states, times a product of Markov chains."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gridsolve.arrays import Booleans, Floats, Integers, Json
from gridsolve.errors import InputError
from gridsolve.modelling import declarations
from gridsolve.modelling.layout import Layout
from gridsolve.modelling.markov import Chain, Markov
from gridsolve.symbolic.expression import Value
from gridsolve.symbolic.traced import Operand

Indices = int | np.integer | Integers

ROUNDING = 1e-9
"""How far beyond a face of the box, as a share of its width, a point still counts as inside."""


class Box(declarations.Declaration):
    """Continuous states with their ranges, as in `Box(k=(0.05, 0.5))`.

    Args:
        size: A length, which makes each state a vector. So do bounds that are arrays.
        **ranges: The (lower, upper) bounds of each state.
    """

    _example = "gs.Box(k=(0.05, 0.5))"

    def __init__(self, *, size: int | None = None, **ranges: declarations.Pair) -> None:
        self._layout, self._lower, self._upper = declarations.pairs(ranges, size, "(lower, upper)", self._example)
        for column, lower, upper in zip(self._layout.columns, self._lower, self._upper, strict=True):
            if lower >= upper:
                fix = "Swap them." if lower > upper else "Widen the range, or make it a setting."
                raise InputError(f"The lower bound of `{column}`, {lower:g}, is not below its upper, {upper:g}. {fix}")


States = Box | Markov | Sequence[Box | Markov]
"""What a model's `states` returns."""


@dataclass(frozen=True, eq=False)
class StateSpace:
    """A discrete state is one number that counts through the chains' states, the last chain fastest."""

    continuous: Layout
    lower: Floats
    upper: Floats
    markov: Layout
    chains: tuple[Chain, ...]

    @staticmethod
    def declared(states: object) -> "StateSpace":
        """The space of what a model's `states` returned."""
        parts = declarations.parts(states, (Box, Markov), "states")
        boxes = [part for part in parts if isinstance(part, Box)]
        markovs = [part for part in parts if isinstance(part, Markov)]
        space = StateSpace(
            sum((box._layout for box in boxes), Layout()),
            np.concatenate([np.empty(0), *(box._lower for box in boxes)]),
            np.concatenate([np.empty(0), *(box._upper for box in boxes)]),
            sum((markov._layout for markov in markovs), Layout()),
            tuple(chain for markov in markovs for chain in markov._chains),
        )
        if not space.layout.size:
            raise InputError("`states` declares no state. Return a gs.Box, a gs.Markov, or both.")
        return space

    @cached_property
    def layout(self) -> Layout:
        return self.continuous + self.markov

    @property
    def box(self) -> Floats:
        """One row of (lower, upper) a dimension."""
        return np.column_stack([self.lower, self.upper])

    @property
    def dimensions(self) -> int:
        return self.continuous.size

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.chains))

    @property
    def discrete_count(self) -> int:
        return math.prod(self.shape)

    def digits(self, discrete: Indices) -> tuple[Indices, ...]:
        """Each chain's own state."""
        return np.unravel_index(discrete, self.shape) if self.chains else ()

    def values(self, discrete: Indices) -> Floats:
        """The Markov variables: (columns,) for one discrete state, or (columns, n) for an array of them."""
        columns = [chain.values[digit].T for chain, digit in zip(self.chains, self.digits(discrete), strict=True)]
        return np.concatenate(columns) if columns else np.empty((0, *np.shape(discrete)))

    def successors(self, discrete: int) -> tuple[Integers, Floats]:
        """The discrete states that can follow, in order, and their probabilities. The full matrix is never formed."""
        states, probabilities = np.zeros(1, np.int64), np.ones(1)
        for chain, digit in zip(self.chains, self.digits(discrete), strict=True):
            to, entries = chain.rows[digit]
            states = (states[:, None] * len(chain) + to).ravel()
            probabilities = (probabilities[:, None] * entries).ravel()
        return states, probabilities

    def draw(self, discrete: Integers, rng: np.random.Generator, decided: Floats | None = None) -> Integers:
        """Next period's discrete states. `decided` has the probabilities of the chains with no matrix, end to end."""
        following, used = np.zeros_like(discrete), 0
        for chain, digit in zip(self.chains, self.digits(discrete), strict=True):
            if chain.matrix is not None:
                rows = chain.matrix[digit]
            else:
                assert decided is not None
                rows, used = decided[used : used + len(chain)].T, used + len(chain)
            sums = np.cumsum(rows, axis=1)
            following = following * len(chain) + (sums <= rng.random((len(rows), 1)) * sums[:, -1:]).sum(axis=1)
        return following

    def find(self, values: Floats) -> Integers:
        """The discrete states whose Markov variables are the columns of `values`, to six digits or those given."""
        discrete, start = np.zeros(values.shape[1], np.int64), 0
        for chain in self.chains:
            stop = start + chain.values.shape[1]
            discrete = discrete * len(chain) + chain.find(
                values[start:stop], ", ".join(self.markov.columns[start:stop])
            )
            start = stop
        return discrete

    def beyond(self, x: Floats) -> tuple[Booleans, Booleans]:
        """For points (dimensions, n), which entries are below the box, and which above."""
        margin = ROUNDING * (self.upper - self.lower)
        return x < (self.lower - margin)[:, None], x > (self.upper + margin)[:, None]

    def moved(
        self, returned: Mapping[str, Operand], source: str, missing: Iterable[Value] | None = None
    ) -> list[Value]:
        """The flat block of what the model's method `source` returned for the continuous states."""
        if markov := [name for name in returned if name in self.markov.names]:
            own = "rates" if self.chains[0].continuous else "probabilities"
            raise InputError(f"`{source}` returns `{markov[0]}`, but a Markov state moves by its own {own}.")
        return self.continuous.join(returned, source, missing)

    def describe(self, x: Floats, discrete: int) -> str:
        return self.layout.describe([*x, *self.values(discrete)])

    def to_json(self) -> Json:
        return {
            "continuous": self.continuous.to_json(),
            "lower": self.lower.tolist(),
            "upper": self.upper.tolist(),
            "markov": self.markov.to_json(),
            "chains": [chain.to_json() for chain in self.chains],
        }

    @staticmethod
    def from_json(stored: Json) -> "StateSpace":
        return StateSpace(
            Layout.from_json(stored["continuous"]),
            np.array(stored["lower"], float),
            np.array(stored["upper"], float),
            Layout.from_json(stored["markov"]),
            tuple(map(Chain.from_json, stored["chains"])),
        )


def markov_cases(spaces: list[StateSpace]) -> list[Floats]:
    """For each Markov column, the values that it can take."""
    columns = [[column for chain in space.chains for column in chain.values.T] for space in spaces]
    return [np.concatenate(periods) for periods in zip(*columns, strict=True)]
