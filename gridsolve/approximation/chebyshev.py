"""Complete Chebyshev polynomials, fitted by least squares on a tensor of Chebyshev roots."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from gridsolve.approximation.basis import Basis, Derivatives, GridSettings, Tables, contracted
from gridsolve.approximation.quadrature import Rule
from gridsolve.arrays import Arrays, Floats, Integers
from gridsolve.errors import InputError
from gridsolve.symbolic.expression import Value
from gridsolve.symbolic.graph import Functions
from gridsolve.symbolic.traced import symbols, where

_MOST_NODES = 2 * 10**7
_MOST_TERMS = 20_000
_MOST_DEGREE = 300
_NUMBERS_AT_ONCE = 2**17


class Chebyshev(Basis):
    """Σ c_α T_α(x) over |α| <= degree. Outside the box, each T_n goes on along its tangent.

    With `stretch`, the polynomials' interval is wider than the box, so that the outermost roots lie on its faces.
    """

    is_local = False

    def __init__(self, box: Floats, degree: int, stretch: bool = False) -> None:
        self.box, self.degree, self.stretch, d = box, degree, stretch, len(box)
        if degree > _MOST_DEGREE or (degree + 1) ** d > _MOST_NODES or self.terms > _MOST_TERMS:
            raise InputError(
                f"Chebyshev polynomials of degree {degree} in {d} dimensions need {degree + 1}^{d}, about "
                f"10^{d * math.log10(degree + 1):.0f}, nodes for each discrete state, and {self.terms:.3g} terms. "
                "Lower `degree`, or set approximation=sparse."
            )
        self._averagings: dict[bytes, tuple[Integers, Integers, Floats]] = {}

    @classmethod
    def regular(cls, box: Floats, settings: GridSettings) -> Self:
        return cls(box, settings.degree, settings.stretch)

    @classmethod
    def count(cls, dimensions: int, settings: GridSettings) -> int:
        return (settings.degree + 1) ** dimensions

    @classmethod
    def coarser(cls, settings: GridSettings) -> GridSettings | None:
        return replace(settings, degree=max(2 * settings.degree // 3, 2)) if settings.degree > 2 else None

    @classmethod
    def finer(cls, settings: GridSettings) -> GridSettings:
        return replace(settings, degree=settings.degree + max(settings.degree // 2, 2))

    @classmethod
    def slightly_finer(cls, settings: GridSettings) -> GridSettings:
        return replace(settings, degree=settings.degree + 1)

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        return cls(arrays["box"], int(arrays["degree"][0]), bool(arrays["degree"][1]))

    def to_arrays(self) -> Arrays:
        return {"box": self.box, "degree": np.array([self.degree, self.stretch])}

    def describe(self) -> str:
        return f"Chebyshev of degree {self.degree}"

    def __len__(self) -> int:
        return (self.degree + 1) ** self.dimensions

    @cached_property
    def terms(self) -> int:
        return math.comb(self.degree + self.dimensions, self.dimensions)

    @property
    def exponents(self) -> Integers:
        """The α of each coefficient, one a row, in lexicographic order."""
        return _exponents(self.dimensions, self.degree)

    @cached_property
    def frame(self) -> Floats:
        """The rows centre, scale, lower and upper, where (x - centre) * scale is the polynomials' own variable."""
        reach = _roots(self.degree)[-1] if self.stretch else 1.0
        lower, upper = self.box.T
        return np.array([(lower + upper) / 2, 2 * reach / (upper - lower), lower, upper])

    @property
    def points(self) -> Floats:
        """The last dimension runs fastest."""
        return _points(self)

    def fit(self, values: Floats, slopes: Floats | None = None) -> Floats:
        """The polynomials are orthogonal on the roots, so least squares is a transform along each axis, cut to size."""
        return self._along_each_axis(_transform(self.degree), values.T)[:, self._places].T

    def at_nodes(self, coefficients: Floats) -> Floats:
        tensor = np.zeros((coefficients.shape[1], len(self)))
        tensor[:, self._places] = coefficients.T
        return self._along_each_axis(_at_roots(self.degree), tensor).T

    def _along_each_axis(self, matrix: Floats, tensors: Floats) -> Floats:
        for _ in range(self.dimensions):
            tensors = tensors.reshape(len(tensors), len(matrix), -1).transpose(0, 2, 1) @ matrix.T
        return tensors.reshape(len(tensors), len(self))

    @cached_property
    def _places(self) -> Integers:
        return self._place_of(self.exponents)

    def _place_of(self, exponents: Integers) -> Integers:
        """In the flattened tensor of all exponents up to the degree."""
        return exponents @ (self.degree + 1) ** np.arange(self.dimensions)[::-1]

    def function(self, coefficients: Floats) -> Callable[[Floats], Floats]:
        step = 1 + _NUMBERS_AT_ONCE // self.terms
        return lambda x: np.concatenate(
            [self.terms_at(x[first : first + step])[1] @ coefficients for first in range(0, max(len(x), 1), step)]
        )

    def terms_at(self, x: Floats, along: int | None = None) -> tuple[Integers, Floats]:
        """T_n(cos θ) = cos nθ."""
        product, n = np.ones((len(x), self.terms)), np.arange(self.degree + 1)
        for axis, (centre, scale, lower, upper) in enumerate(self.frame.T):
            edge = np.clip(x[:, axis], lower, upper)
            factors = np.cos(np.arccos(np.clip((edge - centre) * scale, -1, 1))[:, None] * n)
            if (outside := np.flatnonzero(x[:, axis] != edge)).size:
                beyond = (x[outside, axis] - edge[outside])[:, None] * scale
                factors[outside] += self._end_slopes * np.sign(beyond) ** (n + 1) * beyond
            product *= factors[:, self.exponents[:, axis]]
        return np.arange(self.terms)[None], product

    @cached_property
    def _end_slopes(self) -> Floats:
        """Of each T_n at the box's upper face: n sin nθ / sin θ."""
        n, angle = np.arange(self.degree + 1), 1 / (2 * self.degree + 2) if self.stretch else 0.0
        return n * n * np.sinc(n * angle) / np.sinc(angle)

    def truncated(self, coefficients: Floats, steps: int) -> Floats:
        return coefficients * (self.exponents.sum(axis=1) <= max(self.degree - steps, 0))[:, None]

    @property
    def formula(self) -> "_Polynomial":
        return _Polynomial(self.dimensions, self.degree if self.dimensions else 0)

    def tables(self, coefficients: Floats) -> Tables:
        return Tables({"frame": self.frame.ravel()}, {"coefficients": coefficients.reshape(len(coefficients), -1)})

    def cost(self, columns: int) -> float:
        return 4.0 * self.terms * columns

    def averaged(self, tables: Tables, shifts: Rule) -> Tables:
        if (key := shifts[0].tobytes() + shifts[1].tobytes()) not in self._averagings:
            self._averagings = {key: self._averaging(shifts)}
        rows, columns, entries = self._averagings[key]
        coefficients = np.array(
            [np.bincount(rows, entries * own[columns]) for own in tables.rows["coefficients"]], float
        )
        inner = self.box - np.column_stack([shifts[0].min(axis=0), shifts[0].max(axis=0)])
        return Tables({"frame": np.concatenate([*self.frame[:2], *inner.T])}, {"coefficients": coefficients})

    def _averaging(self, shifts: Rule) -> tuple[Integers, Integers, Floats]:
        """The rows, columns and entries of the matrix from the coefficients of p(x) to those of E p(x + shift)."""
        # A shift lowers degrees only: T_β(x + s) has the terms α <= β, so α and β - α together are one multi-index.
        low, rest = np.hsplit(_exponents(2 * self.dimensions, self.degree), 2)
        roots, entries = _roots(self.degree), np.zeros(len(low))
        for shift, weight in zip(*shifts, strict=True):
            product = np.full(len(low), weight)
            for axis, own in enumerate(shift * self.frame[1]):
                moved = _transform(self.degree) @ np.polynomial.chebyshev.chebvander(roots + own, self.degree)
                product *= moved[low[:, axis], low[:, axis] + rest[:, axis]]
            entries += product
        rows, columns = (np.searchsorted(self._places, self._place_of(index)) for index in (low, low + rest))
        return rows, columns, entries


@dataclass(frozen=True)
class _Polynomial:
    dimensions: int
    degree: int
    order: ClassVar[int] = 2
    functions: ClassVar[Functions] = {}
    is_portable: ClassVar[bool] = True

    def derivatives(self, x: Sequence[Value], columns: int, order: int) -> list[Derivatives]:
        d, terms = self.dimensions, math.comb(self.degree + self.dimensions, self.dimensions)
        frame, coefficients = symbols("frame", 4 * d).reshape(4, d), symbols("coefficients", terms * columns)
        factors = [_factors(x[axis], list(frame[:, axis]), self.degree, order) for axis in range(d)]
        exponents = list(map(tuple, _exponents(d, self.degree).tolist()))
        by_column = (dict(zip(exponents, coefficients[k::columns], strict=True)) for k in range(columns))
        sums = (contracted(factors, own.__getitem__, order, self.degree) for own in by_column)
        return [{axes: math.prod(frame[1, list(axes)]) * own for axes, own in by_z.items()} for by_z in sums]


@functools.lru_cache(4)
def _points(basis: Chebyshev) -> Floats:
    """Few are kept, since a model whose box moves has a large tensor for each period."""
    centre, scale, lower, upper = basis.frame[:, :, None]
    digits = np.indices((basis.degree + 1,) * basis.dimensions).reshape(basis.dimensions, len(basis))
    return np.clip(centre + _roots(basis.degree)[digits] / scale, lower, upper).T


def _roots(degree: int) -> Floats:
    """Of T_{degree + 1}, ascending. The sine makes them exactly symmetric."""
    return np.sin(np.pi * np.arange(-degree, degree + 1, 2) / (2 * degree + 2))


@functools.cache
def _at_roots(degree: int) -> Floats:
    return np.asarray(np.polynomial.chebyshev.chebvander(_roots(degree), degree), float)


@functools.cache
def _transform(degree: int) -> Floats:
    """From values at the roots to coefficients, in one dimension."""
    matrix = _at_roots(degree).T * 2 / (degree + 1)
    matrix[0] /= 2
    return matrix


@functools.lru_cache(8)
def _exponents(dimensions: int, degree: int) -> Integers:
    """The gaps between `dimensions` bars among `degree` stars."""
    bars = np.array(list(itertools.combinations(range(degree + dimensions), dimensions)), np.int64)
    return np.diff(bars, axis=1, prepend=-1) - 1


def _factors(x: Value, frame: Sequence[Value], degree: int, order: int) -> list[list[Value]]:
    """T_n and its derivatives with respect to its own variable z, by order and then by n.

    T_1 has the slope 1 there, which spares a multiplication for most terms of a gradient.
    """
    centre, scale, lower, upper = frame
    free, least, most = ((own - centre) * scale for own in (x, lower, upper))
    z = where(free < least, least, free)
    z = where(most < z, most, z)
    double, beyond = z + z, free - z
    value, second_kind = [1.0, z], [1.0, double]  # T_n and U_n, where T_n' = n U_{n-1}
    for n in range(1, degree):
        value.append(double * value[n] - value[n - 1])
        second_kind.append(double * second_kind[n] - second_kind[n - 1])
    slope = [0.0, *(n * own for n, own in enumerate(second_kind[:-1], 1))]
    curve = [0.0, 0.0]
    for n in range(1, degree if order == 2 else 0):
        curve.append(double * curve[n] + (4.0 * slope[n] - curve[n - 1]))
    value = [1.0, free, *(v + s * beyond for v, s in zip(value[2:], slope[2:], strict=True))]
    return [value, slope, [where(beyond == 0, c, 0.0) for c in curve] if order == 2 else []]
