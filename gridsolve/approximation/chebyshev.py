"""Complete Chebyshev polynomials, fitted by least squares on a tensor of Chebyshev roots."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gridsolve.approximation.quadrature import Rule
from gridsolve.arrays import Floats, Integers
from gridsolve.errors import InputError
from gridsolve.symbolic.traced import where

_MOST_NODES = 2 * 10**7
_MOST_TERMS = 20_000
_MOST_DEGREE = 300


@dataclass(frozen=True, eq=False)
class ChebyshevGrid:
    """Σ c_α T_α(x) over |α| <= degree. Outside the box, each T_n goes on along its tangent.

    With `stretch`, the polynomials' interval is wider than the box, so that the outermost roots lie on its faces.
    """

    box: Floats
    """One row of (lower, upper) a dimension."""

    degree: int
    stretch: bool = False

    def __post_init__(self) -> None:
        d, degree = self.dimensions, self.degree
        if degree > _MOST_DEGREE or (degree + 1) ** d > _MOST_NODES or self.terms > _MOST_TERMS:
            raise InputError(
                f"Chebyshev polynomials of degree {degree} in {d} dimensions need {degree + 1}^{d}, about "
                f"10^{d * math.log10(degree + 1):.0f}, nodes for each discrete state, and {self.terms:.3g} terms. "
                "Lower `degree`, or set approximation=sparse."
            )

    @property
    def dimensions(self) -> int:
        return len(self.box)

    def __len__(self) -> int:
        return (self.degree + 1) ** self.dimensions

    @property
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

    @cached_property
    def points(self) -> Floats:
        """One row a point, the last dimension fastest."""
        centre, scale, lower, upper = self.frame[:, :, None]
        count = self.degree + 1
        digits = np.indices((count,) * self.dimensions).reshape(self.dimensions, count**self.dimensions)
        return np.clip(centre + _roots(self.degree)[digits] / scale, lower, upper).T

    def fit(self, values: Floats) -> "ChebyshevInterpolant":
        """From a row of outputs for each point.

        The polynomials are orthogonal on the roots, so least squares is a transform along each axis, cut to size.
        """
        return ChebyshevInterpolant(self, self._along_each_axis(_transform(self.degree), values.T)[:, self._places].T)

    def at_points(self, coefficients: Floats) -> Floats:
        """The fit's transform, in reverse."""
        tensor = np.zeros((coefficients.shape[1], len(self)))
        tensor[:, self._places] = coefficients.T
        return self._along_each_axis(np.polynomial.chebyshev.chebvander(_roots(self.degree), self.degree), tensor).T

    def _along_each_axis(self, matrix: NDArray[Any], tensors: Floats) -> Floats:
        for _ in range(self.dimensions):
            tensors = tensors.reshape(len(tensors), len(matrix), -1).transpose(0, 2, 1) @ matrix.T
        return tensors.reshape(len(tensors), len(self))

    @cached_property
    def _places(self) -> Integers:
        return self._place_of(self.exponents)

    def _place_of(self, exponents: Integers) -> Integers:
        """In the flattened tensor of all exponents up to the degree."""
        return exponents @ (self.degree + 1) ** np.arange(self.dimensions)[::-1]

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        return {"box": self.box, "degree": np.array([self.degree, self.stretch])}

    def matrix(self, x: Floats, along: int | None = None) -> Floats:
        """Each term (row) at each of the points (dimensions, n), or its slope `along` one axis."""
        product = np.ones((self.terms, x.shape[1]))
        for axis, powers in enumerate(self.exponents.T):
            factors = _factors(x[axis], self.frame[:, axis], self.degree, 0)[axis == along]
            product *= np.array(np.broadcast_arrays(x[axis], *factors)[1:])[powers]
        return product

    def derivatives(self, coefficients: Any, x: Any, frame: Any, order: int) -> dict[tuple[int, ...], Any]:
        """The polynomial and its derivatives up to `order`, keyed by the axes of each, ascending.

        The arguments may be expressions. Summing one axis at a time takes about one operation a term and derivative.
        """
        frame = frame.reshape(4, self.dimensions)
        factors = [_factors(x[axis], frame[:, axis], self.degree, order) for axis in range(self.dimensions)]

        def summed(axis: int, room: int, remaining: Iterator[Any]) -> dict[tuple[int, ...], Any]:
            if axis == self.dimensions:
                return {(): next(remaining)}
            sums: dict[tuple[int, ...], Any] = {}
            for n in range(room + 1):
                for axes, inner in summed(axis + 1, room - n, remaining).items():
                    for times in range(order - len(axes) + 1):
                        key = (axis,) * times + axes
                        sums[key] = sums.get(key, 0.0) + factors[axis][times][n] * inner
            return sums

        return summed(0, self.degree, iter(coefficients))

    def averaging(self, shifts: Rule) -> "Averaging":
        """The map from the coefficients of p(x) to those of E p(x + shift), while x + shift stays in the box."""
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
        return Averaging(rows, columns, entries)


@dataclass(frozen=True, eq=False)
class ChebyshevInterpolant:
    """It has those of a SparseInterpolant's members that the methods need."""

    grid: ChebyshevGrid
    coefficients: Floats
    """(terms, outputs)."""

    @property
    def values(self) -> Floats:
        return self.grid.at_points(self.coefficients)

    def __call__(self, points: Floats) -> Floats:
        values = np.empty((len(points), self.coefficients.shape[1]))
        self.evaluate(points, values)
        return values

    def evaluate(
        self, points: Floats, values: Floats, gradients: Floats | None = None, *, dimensions: Sequence[int] = ()
    ) -> None:
        """Fills values[point, output] and gradients[point, output, i] with the leading outputs."""
        step = 1 + 2**17 // self.grid.terms
        for part in (slice(first, first + step) for first in range(0, len(points), step)):
            x = np.ascontiguousarray(points[part].T)
            values[part] = self.grid.matrix(x).T @ self.coefficients[:, : values.shape[1]]
            if gradients is not None:
                for i, axis in enumerate(dimensions):
                    gradients[part, :, i] = self.grid.matrix(x, axis).T @ self.coefficients[:, : gradients.shape[1]]


@dataclass(frozen=True, eq=False)
class Averaging:
    """A sparse square matrix."""

    rows: Integers
    columns: Integers
    entries: Floats

    def __call__(self, coefficients: Floats) -> Floats:
        return np.bincount(self.rows, self.entries * coefficients[self.columns]).astype(float, copy=False)


def _roots(degree: int) -> Floats:
    """Of T_{degree + 1}, ascending. The sine makes them exactly symmetric."""
    return np.sin(np.pi * np.arange(-degree, degree + 1, 2) / (2 * degree + 2))


@functools.cache
def _transform(degree: int) -> Floats:
    """From values at the roots to coefficients, in one dimension."""
    matrix = np.polynomial.chebyshev.chebvander(_roots(degree), degree).T * 2 / (degree + 1)
    matrix[0] /= 2
    return matrix


@functools.lru_cache(8)
def _exponents(dimensions: int, degree: int) -> Integers:
    """The gaps between `dimensions` bars among `degree` stars."""
    bars = np.array(list(itertools.combinations(range(degree + dimensions), dimensions)), np.int64)
    return np.diff(bars, axis=1, prepend=-1) - 1


def _factors(x: Any, frame: Any, degree: int, order: int) -> list[list[Any]]:
    """T_n and its derivatives with respect to x, by order and then by n."""
    centre, scale, lower, upper = frame
    edge = where(x < lower, lower, where(upper < x, upper, x))
    z, beyond = (edge - centre) * scale, x - edge
    double, twice_scale = z + z, scale + scale
    value, slope, curve = [1.0, z], [0.0, scale], [0.0, 0.0]
    for n in range(1, degree):
        value.append(double * value[n] - value[n - 1])
        slope.append(double * slope[n] + (twice_scale * value[n] - slope[n - 1]))
        if order == 2:
            curve.append(double * curve[n] + (2 * twice_scale * slope[n] - curve[n - 1]))
    value = [v + s * beyond for v, s in zip(value, slope, strict=True)]
    return [value, slope, [where(beyond == 0, c, 0.0) for c in curve] if order == 2 else []]
