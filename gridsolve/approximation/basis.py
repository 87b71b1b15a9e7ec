"""The one interface between the solvers and a way of approximating functions on a box.

A basis has nodes, and turns values at them into coefficients. Both have a row for each node or term, and a column for
each function. A basis never changes: refining it gives another. bases.py has the table of them.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from types import ModuleType
from typing import ClassVar, NamedTuple, Protocol, Self

import numpy as np

from gridsolve.approximation.quadrature import Rule
from gridsolve.arrays import Arrays, Floats, Integers
from gridsolve.symbolic.expression import Value, known
from gridsolve.symbolic.graph import Functions

Derivatives = dict[tuple[int, ...], Value]
"""A function's value under (), and each derivative under its axes, in ascending order."""


@dataclass(frozen=True)
class GridSettings:
    """Which basis to start from, and how to refine it. Each basis reads those that concern it."""

    approximation: str
    degree: int = 8
    stretch: bool = False
    level: int = 4
    basis: str = "linear"
    sides: list[int] | None = None
    """A full grid's points on each side."""

    threshold: float | None = None
    max_level: int | None = None
    max_points: int | None = None
    relative: bool = False
    """Whether the solver chose these settings. The threshold then bounds relative errors, and has no units."""

    poles: list[float | None] = field(default_factory=list)
    """For each state, a point below its range toward which the function may behave like a power, or None."""

    @property
    def finest_level(self) -> int:
        return self.max_level or self.level + 6

    @property
    def interactions(self) -> int | None:
        """The most coordinates that a node may have off the centre: K, for the approximation "sparse-K"."""
        limit = self.approximation.partition("-")[2]
        return int(limit) if limit else None


class Interpolant(Protocol):
    """A fitted function that is evaluated between kernels, on whole batches of points."""

    def evaluate(
        self, points: Floats, values: Floats, gradients: Floats | None = None, *, dimensions: Sequence[int] = ()
    ) -> None:
        """Fills values[point, output] and gradients[point, output, i] with the leading outputs."""

    def on_gpu(self, cupy: ModuleType, launcher: Callable[[str, str], Callable[..., None]]) -> "Interpolant": ...


class Formula(Protocol, Hashable):
    """How a kernel evaluates a basis. Bases with equal formulas share their compiled kernels."""

    @property
    def order(self) -> int:
        """The highest derivative that it gives."""

    @property
    def functions(self) -> Functions:
        """The machine code that it calls."""

    @property
    def is_portable(self) -> bool:
        """Whether it calls none. Otherwise a GPU uses the basis's `interpolant` between its kernels."""

    def derivatives(self, x: Sequence[Value], columns: int, order: int) -> list[Derivatives]:
        """For each column, as expressions of the point and of the blocks in `Tables`."""


class Tables(NamedTuple):
    """The numbers that a formula reads, for several sets of coefficients."""

    shared: dict[str, Floats]
    rows: dict[str, Floats]
    """Blocks with a row for each set."""

    owned: object = None
    """The memory that any addresses among them point to."""


class Basis(ABC):
    has_slopes: ClassVar[bool] = False
    """Whether `fit` uses the function's slopes at the nodes."""

    adapts: ClassVar[bool] = False
    """Whether it can be refined where its error is large."""

    is_local: ClassVar[bool] = True
    """Whether each term covers a small part of the box, so that a wider box costs only its own nodes."""

    is_graded: ClassVar[bool] = False
    """Whether it is a tensor whose knots may be placed freely."""

    box: Floats
    """One row of (lower, upper) a dimension."""

    @classmethod
    @abstractmethod
    def regular(cls, box: Floats, settings: GridSettings) -> Self:
        """The basis that the settings name, before any refinement."""

    @classmethod
    @abstractmethod
    def count(cls, dimensions: int, settings: GridSettings) -> int:
        """How many nodes `regular` would have."""

    @classmethod
    @abstractmethod
    def coarser(cls, settings: GridSettings) -> GridSettings | None:
        """The settings one step down, or None at the bottom."""

    @classmethod
    @abstractmethod
    def finer(cls, settings: GridSettings) -> GridSettings:
        """The settings one step up, with an error several times smaller."""

    @classmethod
    def slightly_finer(cls, settings: GridSettings) -> GridSettings:
        """The least step up, for where `finer` costs too much."""
        return cls.finer(settings)

    @classmethod
    @abstractmethod
    def from_arrays(cls, arrays: Arrays) -> Self: ...

    @abstractmethod
    def to_arrays(self) -> Arrays: ...

    @abstractmethod
    def describe(self) -> str: ...

    @property
    @abstractmethod
    def points(self) -> Floats:
        """The nodes, one a row."""

    @abstractmethod
    def fit(self, values: Floats, slopes: Floats | None = None) -> Floats:
        """The coefficients. `slopes` are by node, column and dimension, and NaN where they are not known."""

    @abstractmethod
    def at_nodes(self, coefficients: Floats) -> Floats: ...

    @abstractmethod
    def function(self, coefficients: Floats) -> Callable[[Floats], Floats]:
        """It maps points, one a row, to a row of values each."""

    def __len__(self) -> int:
        return len(self.points)

    @cached_property
    def _content(self) -> bytes:
        return b"".join(array.tobytes() for array in self.to_arrays().values())

    def __eq__(self, other: object) -> bool:
        return self is other or (type(other) is type(self) and self._content == other._content)

    def __hash__(self) -> int:
        return hash(self._content)

    @property
    def dimensions(self) -> int:
        return len(self.box)

    @property
    def terms(self) -> int:
        return len(self)

    # Refinement, for a basis that adapts.

    def surpluses(self, coefficients: Floats) -> Floats | None:
        """The local errors by node, direction of refinement and column, or None if the basis does not adapt."""
        return None

    def slope_errors(self, coefficients: Floats, axes: Sequence[int], jumps: bool) -> Floats | float:
        """Likewise, the relative errors of the slopes along `axes`, for a basis that has slopes."""
        return 0.0

    def refined(self, excess: Floats, settings: GridSettings) -> Self:
        """With more nodes wherever `excess`, by node and direction, is 1 or more. It is `self` if that adds none."""
        return self

    def pruned(self, excess: Floats) -> Self:
        """Without the nodes whose `excess` is below 1, unless others need them."""
        return self

    def locate(self, finer: Self) -> Integers:
        """For each node of a refinement, its row among these nodes, or -1."""
        return np.arange(len(self))

    def truncated(self, coefficients: Floats, steps: int) -> Floats:
        """The coefficients of the same function as a basis that is `steps` coarser would hold it."""
        raise NotImplementedError

    def within(self, box: Floats) -> Self:
        """A basis that is as fine, on a narrower box."""
        return self.from_arrays({**self.to_arrays(), "box": box})

    # Kernels, for a basis of Bellman and equilibrium models.

    @property
    def formula(self) -> Formula:
        raise NotImplementedError

    def tables(self, coefficients: Floats) -> Tables:
        """For coefficients by set, term and column."""
        raise NotImplementedError

    def cost(self, columns: int) -> float:
        """A rough count of the operations in one evaluation."""
        raise NotImplementedError

    def interpolant(self, coefficients: Floats) -> Interpolant:
        """For a basis whose formula is not portable. It is also faster than that on large batches."""
        raise NotImplementedError

    def averaged(self, tables: Tables, shifts: Rule) -> Tables | None:
        """The tables of E f(x + shift), if the basis holds that exactly wherever no shift leaves the box."""
        return None

    def joined(self, other: Self) -> Self:
        """With the nodes of both, for a basis that each discrete state refines for itself."""
        return self

    # Finite differences, for a basis of HJB models.

    @property
    def finest_cells(self) -> Integers:
        """How many of the finest steps span each side of the box."""
        raise NotImplementedError

    @property
    def is_full(self) -> bool:
        """Whether the nodes are a whole tensor, on which the upwind scheme is monotone."""
        return True

    @property
    def axes(self) -> list[Floats]:
        """The knots of each dimension, for a basis that is always full."""
        raise NotImplementedError

    def with_axes(self, axes: Sequence[Floats]) -> Self:
        """The same kind of tensor on other knots, which are even unless it is graded."""
        raise NotImplementedError

    @property
    def overlap(self) -> float:
        """The number of entries in the matrix that turns coefficients into values, if it is not the identity."""
        return 0.0

    @classmethod
    def regular_overlap(cls, dimensions: int, settings: GridSettings) -> float:
        """The `overlap` that `regular` would have."""
        return 0.0

    # Evaluating a policy by a linear solve. The unknowns are the coefficients or, with slopes, the data at the nodes.

    def terms_at(self, x: Floats, along: int | None = None) -> tuple[Integers, Floats]:
        """For each row of x, the unknowns that its value depends on, and their factors. Or those of a slope.

        A basis without slopes gives all its terms, in order.
        """
        raise NotImplementedError

    def unknowns(self, coefficients: Floats) -> Floats:
        return coefficients

    def from_unknowns(self, unknowns: Floats) -> Floats:
        return unknowns

    def with_slope(self, coefficients: Floats, x: Floats) -> Floats:
        """In one dimension, the values at x and then the slopes, as (2, points, columns)."""
        raise NotImplementedError

    def differences(self, values: Floats, axis: int) -> Floats:
        """Cautious slopes of the values at the nodes, which a jump does not inflate."""
        raise NotImplementedError


def differentiable(derivatives: Derivatives, x: Sequence[Value], axes: tuple[int, ...] = ()) -> Value:
    """The value as an expression whose derivatives with respect to x are the given ones."""
    if not len(x) or (0, *axes) not in derivatives:
        return derivatives[axes]
    slopes = [differentiable(derivatives, x, tuple(sorted((*axes, axis)))) for axis in range(len(x))]
    constant = type(derivatives[axes]) is float and not any(type(slope) is not float or slope for slope in slopes)
    return derivatives[axes] if constant else known(derivatives[axes], x, slopes)


def contracted(
    factors: Sequence[Sequence[Sequence[Value]]],
    coefficient: Callable[[tuple[int, ...]], Value],
    order: int,
    degree: int,
) -> Derivatives:
    """Σ coefficient(n) Π factors[axis][0][n[axis]] over all n that sum to at most `degree`, with its derivatives.

    factors[axis][k] holds the k-th derivatives. Summing one axis at a time takes about one operation a term.
    """

    def summed(index: tuple[int, ...]) -> Derivatives:
        if (axis := len(index)) == len(factors):
            return {(): coefficient(index)}
        sums: Derivatives = {}
        for n in range(min(len(factors[axis][0]), degree - sum(index) + 1)):
            for axes, inner in summed((*index, n)).items():
                for times in range(order - len(axes) + 1):
                    key = (axis,) * times + axes
                    sums[key] = sums.get(key, 0.0) + factors[axis][times][n] * inner
        return sums

    return summed(())
