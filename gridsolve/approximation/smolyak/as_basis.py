"""Smolyak polynomials behind the solvers' one interface. The coefficients are those of Chebyshev products."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import ClassVar, Self

import numpy as np

from gridsolve.approximation.basis import Basis, Derivatives, GridSettings, Tables
from gridsolve.approximation.quadrature import Rule
from gridsolve.approximation.smolyak import axis, horner
from gridsolve.approximation.smolyak.interpolant import Polynomial
from gridsolve.approximation.smolyak.terms import Terms, count, isotropic, sizes_of, terms_of, with_ancestors
from gridsolve.approximation.smolyak.tree import tree_of
from gridsolve.arrays import Arrays, Floats, Integers
from gridsolve.errors import InputError
from gridsolve.processor import vector_doubles
from gridsolve.symbolic.expression import Value, call
from gridsolve.symbolic.graph import Functions
from gridsolve.symbolic.traced import symbols

_MOST_TERMS = 200_000
"""A step evaluates every term at every node, so this many take hours."""

_HIGHEST_LEVEL = axis.HIGHEST_RISE + 1
_TYPICAL_FACTOR = 1 / 3
"""A node's polynomial is 1 at the node and about this elsewhere, so a product of many matters only near corners."""

_NEGLIGIBLE_SLOPE = 0.01
"""The function counts as varying along each dimension by at least this share of the most that it does along any."""


class Smolyak(Basis):
    """Σ c_α Π T_{α_j}(x_j) through as many nodes as terms. Outside the box, each T_n goes on along its tangent.

    Level 1 is the centre alone, and level L has the subspaces whose rises sum to less than L. Refinement adds the
    children of subspaces with large surpluses, so each dimension and each interaction gets the degree that it needs.
    """

    adapts, is_local = True, False

    def __init__(self, box: Floats, products: Terms) -> None:
        self.box, self.products = box, products

    @classmethod
    def regular(cls, box: Floats, settings: GridSettings) -> Self:
        level, d = settings.level, len(box)
        if level > _HIGHEST_LEVEL or cls.count(d, settings) > _MOST_TERMS:
            most = max(own for own in range(1, _HIGHEST_LEVEL + 1) if count(d, own - 1) <= _MOST_TERMS)
            raise InputError(
                f"Smolyak polynomials in {d} dimension{'s' * (d > 1)} go up to level {most}, with "
                f"{count(d, most - 1):,} terms, and not to {level}. Lower `level`, and set a `threshold` to add only "
                "the terms that matter."
            )
        return cls(box, isotropic(d, level - 1))

    @classmethod
    def count(cls, dimensions: int, settings: GridSettings) -> int:
        return count(dimensions, min(settings.level, 2 * _HIGHEST_LEVEL) - 1)

    @classmethod
    def coarser(cls, settings: GridSettings) -> GridSettings | None:
        return replace(settings, level=settings.level - 1) if settings.level > 2 else None

    @classmethod
    def finer(cls, settings: GridSettings) -> GridSettings:
        if settings.threshold is None:
            return replace(settings, level=settings.level + 1)
        most = settings.max_points and 2 * settings.max_points
        return replace(settings, threshold=settings.threshold / 8, max_level=settings.finest_level + 1, max_points=most)

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        return cls(arrays["box"], terms_of(arrays["rises"]))

    def to_arrays(self) -> Arrays:
        return {"box": self.box, "rises": self.products.rises.astype(np.uint8)}

    def describe(self) -> str:
        rise = int(self.products.rises.sum(axis=1).max())
        is_regular = len(self) == count(self.dimensions, rise)
        return f"Smolyak of level {rise + 1}" if is_regular else f"anisotropic Smolyak up to level {rise + 1}"

    def __len__(self) -> int:
        return len(self.products)

    @cached_property
    def frame(self) -> Floats:
        """The rows centre, scale, lower and upper, where (x - centre) * scale is the polynomials' own variable."""
        lower, upper = self.box.T
        return np.array([(lower + upper) / 2, 2 / (upper - lower), lower, upper])

    @property
    def points(self) -> Floats:
        return _points(self)

    def fit(self, values: Floats, slopes: Floats | None = None) -> Floats:
        return self.products.transformed(values, "from_values", "from_surpluses")

    def at_nodes(self, coefficients: Floats) -> Floats:
        return self.products.transformed(coefficients, "to_surpluses", "to_values")

    def function(self, coefficients: Floats) -> Callable[[Floats], Floats]:
        return self.interpolant(coefficients)

    def interpolant(self, coefficients: Floats) -> Polynomial:
        return Polynomial(self.products, self.frame, coefficients)

    def terms_at(self, x: Floats, along: int | None = None) -> tuple[Integers, Floats]:
        product, degrees = np.ones((len(self), len(x))), self.products.degrees
        for j, (centre, scale, lower, upper) in enumerate(self.frame.T):
            edge, raised = np.clip(x[:, j], lower, upper), np.flatnonzero(degrees[:, j])
            factors = axis.polynomials((edge - centre) * scale, (x[:, j] - edge) * scale, int(degrees[:, j].max()))
            product[raised] *= factors.T[degrees[raised, j]]
        return np.arange(len(self))[None], product.T

    def surpluses(self, coefficients: Floats) -> Floats:
        """As they count at a typical point. Those of a subspace with all its children are made up for, and count 0."""
        products = self.products
        weights = np.zeros(len(products.rises))
        weights[products.growth.parent] = 1.0
        weights *= _TYPICAL_FACTOR ** np.maximum(np.count_nonzero(products.rises, axis=1) - 1, 0)
        return (products.transformed(coefficients, "to_surpluses") * weights[products.subspace, None])[:, None]

    def slope_errors(self, coefficients: Floats, axes: Sequence[int], jumps: bool) -> Floats | float:
        """Each surplus, over how much the function varies along those of the `axes` on which its term depends."""
        if not len(axes):
            return 0.0
        degrees = self.products.degrees
        alone = np.count_nonzero(degrees, axis=1) == 1
        variation = np.array([np.abs(coefficients[alone & (degrees[:, j] > 0)]).sum(axis=0) for j in axes])
        most = variation.max(axis=0) + np.finfo(float).tiny
        against = np.tile(most, (len(self), 1))
        for j, own in zip(axes, np.maximum(variation, _NEGLIGIBLE_SLOPE * most), strict=True):
            against[degrees[:, j] > 0] = np.minimum(against[degrees[:, j] > 0], own)
        return np.abs(self.surpluses(coefficients)) / against[:, None]

    def refined(self, excess: Floats, settings: GridSettings) -> Self:
        """Where `max_points` does not allow all, those come first whose parents have the largest mean excess."""
        products, (children, child, parent) = self.products, self.products.growth
        own = products.largest_by_subspace(excess[:, 0])[parent]
        wanted = np.bincount(child, own >= 1) > 0
        wanted &= settings.relative | (children.sum(axis=1) < settings.finest_level)
        promise = np.bincount(child, own) / np.bincount(child)
        children = children[wanted][np.argsort(-promise[wanted], kind="stable")]
        if settings.max_points:
            children = children[np.cumsum(sizes_of(children)) <= settings.max_points - len(self)]
        if not len(children):
            return self
        finer = terms_of(np.vstack([products.rises, with_ancestors(children)]))
        if len(finer) > _MOST_TERMS and not settings.max_points:
            raise InputError(
                f"Refinement would give the Smolyak polynomials {len(finer):,} terms, and {_MOST_TERMS:,} is the most. "
                "Raise `threshold`, or lower `max_level`. If the solution has a kink, set approximation=sparse."
            )
        return type(self)(self.box, finer)

    def locate(self, finer: Self) -> Integers:
        return self.products.find(finer.products.degrees)

    def joined(self, other: Self) -> Self:
        return type(self)(self.box, terms_of(np.vstack([self.products.rises, other.products.rises])))

    def truncated(self, coefficients: Floats, steps: int) -> Floats:
        """The polynomial through the nodes that are left without the subspaces that have no children."""
        products, kept = self.products, np.ones(len(self.products.rises), bool)
        for _ in range(steps):
            kept &= ~products.leaves(kept) | ~products.rises.any(axis=1)
        surpluses = products.transformed(coefficients, "to_surpluses") * kept[products.subspace, None]
        return products.transformed(surpluses, "from_surpluses")

    @property
    def formula(self) -> "_Horner":
        return _Horner()

    def tables(self, coefficients: Floats) -> Tables:
        return self._tables(self.frame, coefficients)

    def _tables(self, frame: Floats, coefficients: Floats) -> Tables:
        tree = tree_of(self.products)
        by_column = np.ascontiguousarray(coefficients[:, tree.order].swapaxes(1, 2))
        rows = np.empty((len(by_column), horner.ADDRESSES))
        rows[:, :2] = tree.packed.ctypes.data, frame.ctypes.data
        rows[:, 2] = by_column.ctypes.data + by_column[0].nbytes * np.arange(len(rows))
        return Tables({}, {"addresses": rows}, (coefficients, tree, frame, by_column))

    def cost(self, columns: int) -> float:
        return 100 + len(self) * (0.6 + 0.2 * columns)

    def averaged(self, tables: Tables, shifts: Rule) -> Tables:
        assert isinstance(tables.owned, tuple)
        points, weights = shifts
        low, high, entries = _averaging(self.products, (points * self.frame[1]).tobytes(), weights.tobytes())
        means = np.array([np.bincount(low, entries * own[high, 0]) for own in tables.owned[0]], float)
        inner = self.box - np.column_stack([points.min(axis=0), points.max(axis=0)])
        return self._tables(np.vstack([self.frame[:2], inner.T]).copy(), means[:, :, None])


@dataclass(frozen=True)
class _Horner:
    """The kernel calls a C function, which sums the terms at the addresses in its table."""

    order: ClassVar[int] = 2
    is_portable: ClassVar[bool] = False

    @property
    def functions(self) -> Functions:
        return {"smolyak": horner.for_kernels(vector_doubles())}

    def derivatives(self, x: Sequence[Value], columns: int, order: int) -> list[Derivatives]:
        keys: list[tuple[int, ...]] = [()]
        keys += [(j,) for j in range(len(x)) if order > 0]
        keys += [(i, j) for j in range(len(x)) if order > 1 for i in range(j + 1)]
        given = [*symbols("addresses", horner.ADDRESSES), float(order), *x]
        results = iter(call("smolyak", given, columns * len(keys)))
        return [{key: next(results) for key in keys} for _ in range(columns)]


@lru_cache(4)
def _points(basis: Smolyak) -> Floats:
    """Few are kept, since a model whose box moves has a basis for each period."""
    shares = (1 + axis.nodes(max(basis.products.highest))[basis.products.degrees]) / 2
    return basis.box[:, 0] * (1 - shares) + basis.box[:, 1] * shares


@lru_cache(2)
def _averaging(products: Terms, shifts: bytes, weights: bytes) -> tuple[Integers, Integers, Floats]:
    """The rows, columns and entries of the matrix from the coefficients of p(z) to those of E p(z + shift)."""
    points = np.frombuffer(shifts).reshape(-1, products.dimensions)
    moved = np.flatnonzero(points.any(axis=0)).tolist()
    low, high = products.below(moved)
    factors = []
    for j in moved:
        pairs = np.flatnonzero(products.degrees[high, j])
        matrices = axis.shifted(products.highest[j], points[:, j])
        factors.append((pairs, matrices, products.degrees[low[pairs], j], products.degrees[high[pairs], j]))
    entries = np.zeros(len(low))
    for number, weight in enumerate(np.frombuffer(weights)):
        product = np.full(len(low), weight)
        for pairs, matrices, rows, columns in factors:
            product[pairs] *= matrices[number, rows, columns]
        entries += product
    return low, high, entries
