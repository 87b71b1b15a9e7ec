"""Local cubic splines on a tensor grid whose knots need not be even.

Along each axis a knot has two terms, for the value and the slope there, so a point reads 4^dimensions coefficients.
Where a state has a pole, further knots beyond the box hold a tail. They are terms, but not nodes.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from gridsolve.approximation import hermite
from gridsolve.approximation.basis import Basis, Derivatives, GridSettings, Tables, contracted
from gridsolve.approximation.sizes import own_sizes
from gridsolve.arrays import Arrays, Floats, Integers
from gridsolve.errors import InputError
from gridsolve.symbolic.expression import Value
from gridsolve.symbolic.graph import Functions
from gridsolve.symbolic.lookups import lookup, search
from gridsolve.symbolic.traced import symbols

_MOST_DIMENSIONS = 4
_MOST_TERMS = 10**8
_WIDEST_RATIO = 1.6
"""Toward a pole, the first knots are at most this many times as far from it as their neighbours."""

_FEWEST_PIECES = 8
_MOST_PIECES = 4
"""Into which one refinement cuts a piece."""

_MARGIN = 2.0
"""An automatic grid that is refined at all aims so far below its threshold, which spares further rounds."""

_NARROWEST = 1e-6
"""A piece is not cut below this share of the box, or of its distance from a pole."""

_BESIDE_A_JUMP = 0.02
"""Where the slope may jump, the error of a piece that is narrower than this share counts for so much less."""


class Spline(Basis):
    has_slopes = adapts = True

    def __init__(self, knots: Sequence[Floats], poles: Floats) -> None:
        """`poles` has NaN for a state with none. Each of `lines` has a tail's knots too, around those of its span."""
        self.knots, self.poles, self.sides = list(knots), poles, tuple(map(len, knots))
        self.box = np.array([(own[0], own[-1]) for own in knots])
        self._tail, self.lines, self.spans = hermite.TAIL[:: len(knots)], [], []
        for own, pole in zip(knots, poles, strict=True):
            below = pole + (own[0] - pole) / self._tail[::-1] if own[0] > pole else []
            above = pole + (own[-1] - pole) * self._tail if own[0] >= pole else []
            self.lines.append(np.concatenate([below, own, above]))
            self.spans.append(slice(len(below), len(below) + len(own)))
        self._shape = tuple(size for line in self.lines for size in (len(line), 2))

    @classmethod
    def regular(cls, box: Floats, settings: GridSettings) -> Self:
        if len(box) > _MOST_DIMENSIONS or cls.count(len(box), settings) * 2 ** len(box) > _MOST_TERMS:
            raise InputError(
                f"A spline of level {settings.level} in {len(box)} dimensions is too large. Splines serve up to "
                f"{_MOST_DIMENSIONS} continuous states. Lower `level`, or set approximation=sparse."
            )
        poles = np.array(settings.poles or [None] * len(box), float)
        knots = [np.linspace(lower, upper, 2 ** max(settings.level, 1) + 1) for lower, upper in box]
        for axis, (own, pole) in enumerate(zip(knots, poles, strict=True)):
            if settings.relative and own[0] > pole:
                ratios = np.diff(np.log(own - pole)) / math.log(_WIDEST_RATIO ** len(box))
                knots[axis] = _cut(own, np.ceil(ratios), pole)
        return cls(knots, poles)

    @classmethod
    def count(cls, dimensions: int, settings: GridSettings) -> int:
        return (2 ** min(settings.level, 64) + 1) ** dimensions

    @classmethod
    def coarser(cls, settings: GridSettings) -> GridSettings | None:
        return replace(settings, level=settings.level - 1) if settings.level > 2 else None

    @classmethod
    def finer(cls, settings: GridSettings) -> GridSettings:
        if settings.threshold is None:
            return replace(settings, level=settings.level + 1)
        return replace(settings, threshold=settings.threshold / 8, max_level=settings.finest_level + 2)

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        return cls(np.split(arrays["knots"], np.cumsum(arrays["counts"])[:-1]), arrays["poles"])

    def to_arrays(self) -> Arrays:
        return {"knots": np.concatenate(self.knots), "counts": np.array(self.sides), "poles": self.poles}

    def describe(self) -> str:
        return f"cubic spline with {' by '.join(map(str, self.sides))} knots"

    def __len__(self) -> int:
        return math.prod(self.sides)

    @property
    def terms(self) -> int:
        return math.prod(self._shape)

    @cached_property
    def points(self) -> Floats:
        """The last dimension runs fastest."""
        return np.stack(np.meshgrid(*self.knots, indexing="ij"), axis=-1).reshape(len(self), -1)

    def fit(self, values: Floats, slopes: Floats | None = None) -> Floats:
        """One axis at a time. Slopes that are not given, and all mixed derivatives, come from parabolas."""
        tensor = values.reshape(*self.sides, -1)
        for axis, (knots, pole, nodes) in enumerate(zip(self.knots, self.poles, self.spans, strict=True)):
            line = np.moveaxis(tensor, 2 * axis, 0)
            own = hermite.parabola_slopes(knots, line)
            if slopes is not None:
                given = np.moveaxis(slopes[:, :, axis].reshape(*self.sides, -1), axis, 0)
                at_nodes = (slice(None), *(entry for earlier in self.spans[:axis] for entry in (earlier, 0)))
                own[at_nodes] = np.where(np.isfinite(given), given, own[at_nodes])
            own = hermite.limited(knots, line, own)
            both = np.empty((len(self.lines[axis]), 2, *line.shape[1:]))
            both[nodes, 0], both[nodes, 1] = line, own
            for rows, order, ratios in self.tails(axis):
                both[rows, 0], both[rows, 1] = hermite.tail(knots[::order] - pole, line[::order], own[::order], ratios)
            tensor = np.moveaxis(both, (0, 1), (2 * axis, 2 * axis + 1))
        return tensor.reshape(self.terms, values.shape[1])

    def tails(self, axis: int) -> list[tuple[slice, int, Floats]]:
        """For each tail, its place in the line, the direction in which the knots run inward, and its ratios."""
        span, length = self.spans[axis], len(self.lines[axis])
        both = (slice(0, span.start), 1, 1 / self._tail[::-1]), (slice(span.stop, length), -1, self._tail)
        return [tail for tail in both if tail[0].start < tail[0].stop]

    def with_slope(self, coefficients: Floats, x: Floats) -> Floats:
        (line,) = self.lines
        piece = line[1:-1].searchsorted(x, side="right")
        factors = np.array(hermite.weights(x, line[piece], line[piece + 1], 1))
        return np.einsum("dkp,kpc->dpc", factors, coefficients[2 * piece + np.arange(4)[:, None]])

    def _channel(self, coefficients: Floats, *axes: int) -> Floats:
        """The derivative along `axes` at the nodes, as a tensor with the columns last."""
        index = (entry for axis, nodes in enumerate(self.spans) for entry in (nodes, int(axis in axes)))
        return coefficients.reshape(*self._shape, coefficients.shape[1])[tuple(index)]

    def at_nodes(self, coefficients: Floats) -> Floats:
        return self._channel(coefficients).reshape(len(self), -1)

    def _pieces(self, x: Floats, lines: Sequence[Floats], along: int | None = None) -> list[tuple[Integers, Floats]]:
        """For each axis, each point's piece and its four factors."""
        found = []
        for axis, line in enumerate(lines):
            piece = np.searchsorted(line[1:-1], x[:, axis], side="right")
            found.append((piece, np.array(hermite.weights(x[:, axis], line[piece], line[piece + 1], 1)[axis == along])))
        return found

    def function(self, coefficients: Floats) -> Callable[[Floats], Floats]:
        tensor = coefficients.reshape(*(2 * len(line) for line in self.lines), coefficients.shape[1])

        def evaluate(x: Floats) -> Floats:
            pieces, total = self._pieces(x, self.lines), np.zeros((len(x), coefficients.shape[1]))
            for corner in itertools.product(range(4), repeat=self.dimensions):
                weight = math.prod(factors[k] for (_, factors), k in zip(pieces, corner, strict=True))
                total += (
                    np.reshape(weight, (-1, 1))
                    * tensor[tuple(2 * piece + k for (piece, _), k in zip(pieces, corner, strict=True))]
                )
            return total

        return evaluate

    def _errors(self, coefficients: Floats, axis: int, *others: int) -> Floats:
        """The error of the slope along `axis` of the derivative along `others`, in the piece that each node begins."""
        line = (np.moveaxis(self._channel(coefficients, *axes), axis, 0) for axes in (others, (axis, *others)))
        errors = hermite.slope_errors(self.knots[axis], *line)
        errors[self._relative_widths(axis) < 2 * _NARROWEST] = 0.0
        return np.moveaxis(np.concatenate([errors, errors[-1:]]), 0, axis).reshape(len(self), -1)

    def _relative_widths(self, axis: int) -> Floats:
        knots = self.knots[axis]
        width = knots[-1] - knots[0]
        return np.diff(knots) / np.fmin(width, np.maximum(knots[1:] - self.poles[axis], 0.0) + _NARROWEST * width)

    def _by_node(self, axis: int, pieces: Floats) -> Floats:
        return np.append(pieces, pieces[-1])[np.indices(self.sides)[axis].ravel(), None]

    def surpluses(self, coefficients: Floats) -> Floats:
        axes = enumerate(self.knots)
        return np.stack([self._errors(coefficients, j) * self._by_node(j, np.diff(own)) / 3 for j, own in axes], axis=1)

    def slope_errors(self, coefficients: Floats, axes: Sequence[int], jumps: bool) -> Floats:
        errors = np.zeros((len(self), self.dimensions, coefficients.shape[1]))
        noise = 1e-9 * np.abs(self.at_nodes(coefficients))
        for steered in axes:
            sizes = own_sizes(self._channel(coefficients, steered).reshape(len(self), -1))
            sizes += noise / np.ptp(self.box[steered])
            for axis, knots in enumerate(self.knots):
                if axis == steered:
                    own = self._errors(coefficients, axis)
                else:
                    own = self._errors(coefficients, axis, steered) * self._by_node(axis, np.diff(knots)) / 3
                own /= sizes + own
                if jumps:
                    widths = self._relative_widths(axis) if self.dimensions == 1 else np.diff(knots) / np.ptp(knots)
                    own *= self._by_node(axis, np.minimum(widths / _BESIDE_A_JUMP, 1.0))
                errors[:, axis] = np.maximum(errors[:, axis], own)
        return errors

    def refined(self, excess: Floats, settings: GridSettings) -> Self:
        """The error falls with the cube of a piece's width."""
        if not (excess >= 1).any():
            return self
        knots, excess = [], excess * (_MARGIN if settings.relative else 1.0)
        for axis, own in enumerate(self.knots):
            worst = self._by_piece(excess, axis)
            pieces = np.where(worst >= 1, np.clip(np.ceil(np.cbrt(worst)), 2, _MOST_PIECES), 1)
            if not settings.relative:
                pieces = np.minimum(pieces, np.diff(own) / (own[-1] - own[0]) * 2.0**settings.finest_level + 1e-9)
            knots.append(_cut(own, pieces, self.poles[axis] if settings.relative else np.nan))
        return self if tuple(map(len, knots)) == self.sides else type(self)(knots, self.poles)

    def _by_piece(self, excess: Floats, axis: int) -> Floats:
        return np.moveaxis(excess[:, axis].reshape(self.sides), axis, 0).reshape(self.sides[axis], -1).max(axis=1)[:-1]

    def pruned(self, excess: Floats) -> Self:
        """Without some of the knots whose two pieces would be good enough as one."""
        knots = []
        for axis, own in enumerate(self.knots):
            widths, worst = np.diff(own), self._by_piece(excess, axis)
            steepness, both = worst / widths**3, widths[1:] + widths[:-1]
            spare = (np.maximum(steepness[1:], steepness[:-1]) * both**3 < 1 / _MARGIN) & (
                both < np.ptp(own) / _FEWEST_PIECES
            )
            number = np.arange(len(spare))
            in_a_row = number - np.maximum.accumulate(np.where(spare, -1, number))
            knots.append(np.delete(own, 1 + np.flatnonzero(spare & (in_a_row % 2 == 1))))
        return type(self)(knots, self.poles)

    def locate(self, finer: Self) -> Integers:
        rows, known = np.zeros((), np.int64), np.ones((), bool)
        for own, theirs in zip(self.knots, finer.knots, strict=True):
            place = np.minimum(np.searchsorted(own, theirs), len(own) - 1)
            rows, known = rows[..., None] * len(own) + place, known[..., None] & (own[place] == theirs)
        return np.where(known, rows, -1).ravel()

    def truncated(self, coefficients: Floats, steps: int) -> Floats:
        """Through every second knot, or every fourth."""
        knots = [np.unique([*own[:: 2**steps], own[len(own) // 2], own[-1]]) for own in self.knots]
        coarse = type(self)(knots, self.poles)
        data = self.unknowns(coefficients).reshape(len(self), 1 + self.dimensions, -1)[self.locate(coarse)]
        return self.fit(coarse.function(coarse.from_unknowns(data.reshape(-1, data.shape[2])))(self.points))

    def within(self, box: Floats) -> Self:
        inner = box + _NARROWEST * np.ptp(box, axis=1, keepdims=True) * [1, -1]
        knots = [own[(low < own) & (own < high)] for own, (low, high) in zip(self.knots, inner, strict=True)]
        return type(self)(
            [np.unique([*ends, *(own if len(own) else [ends.mean()])]) for own, ends in zip(knots, box, strict=True)],
            self.poles,
        )

    @property
    def formula(self) -> "_Pieces":
        return _Pieces(self.dimensions)

    def tables(self, coefficients: Floats) -> Tables:
        """One flat table has the knots and then all the coefficients."""
        lengths, size = np.array([len(line) for line in self.lines]), coefficients[0].size
        strides = size // np.cumprod(2 * lengths)
        layout = np.concatenate([np.cumsum(lengths) - lengths, lengths - 1, strides]).astype(float)
        offsets = lengths.sum() + size * np.arange(len(coefficients), dtype=float)[:, None]
        table = np.concatenate([*self.lines, coefficients.ravel()])
        return Tables({"spline": table, "spline layout": layout}, {"spline offset": offsets})

    def cost(self, columns: int) -> float:
        return 150.0 * self.dimensions + 8 * columns * 4**self.dimensions

    def terms_at(self, x: Floats, along: int | None = None) -> tuple[Integers, Floats]:
        """It leaves out the mixed derivatives and takes the tail for a tangent, which is close enough for a step."""
        pieces, d = self._pieces(x, self.knots, along), self.dimensions
        unknowns, factors = [], []
        for corner, channel in itertools.product(itertools.product(range(2), repeat=d), range(1 + d)):
            node = np.ravel_multi_index(
                [piece + side for (piece, _), side in zip(pieces, corner, strict=True)], self.sides
            )
            unknowns.append(node * (1 + d) + channel)
            factors.append(math.prod(pieces[j][1][2 * side + (channel == 1 + j)] for j, side in enumerate(corner)))
        return np.column_stack(unknowns), np.column_stack(factors)

    def unknowns(self, coefficients: Floats) -> Floats:
        """Each node's value and then its slopes."""
        channels = [self._channel(coefficients, *axes) for axes in [(), *((j,) for j in range(self.dimensions))]]
        return np.stack(channels, axis=-2).reshape(-1, coefficients.shape[1])

    def from_unknowns(self, unknowns: Floats) -> Floats:
        data = unknowns.reshape(len(self), 1 + self.dimensions, -1)
        return self.fit(data[:, 0], data[:, 1:].swapaxes(1, 2))

    def differences(self, values: Floats, axis: int) -> Floats:
        """The harmonic mean of the secants on both sides, or 0 where they differ in sign."""
        secants = hermite.secants(self.knots[axis], np.moveaxis(values.reshape(*self.sides, -1), axis, 0))
        left, right = np.concatenate([secants[:1], secants]), np.concatenate([secants, secants[-1:]])
        mean = np.divide(2 * left * right, left + right, out=np.zeros_like(left), where=left * right > 0)
        return np.moveaxis(mean, 0, axis).reshape(values.shape)


@dataclass(frozen=True)
class _Pieces:
    """It does not depend on the knots, so refining needs no new kernel."""

    dimensions: int
    order: ClassVar[int] = 2
    functions: ClassVar[Functions] = {}
    is_portable: ClassVar[bool] = True

    def derivatives(self, x: Sequence[Value], columns: int, order: int) -> list[Derivatives]:
        starts, counts, strides = symbols("spline layout", 3 * self.dimensions).reshape(3, -1)
        (corner,), factors = symbols("spline offset", 1), []
        for axis, start in enumerate(starts):
            knot = search("spline", start, counts[axis], x[axis])
            factors.append(hermite.weights(x[axis], lookup("spline", knot), lookup("spline", knot, 1), order))
            corner = corner + 2 * (knot - start) * strides[axis]

        def column(k: int) -> Derivatives:
            def coefficient(index: tuple[int, ...]) -> Value:
                shift = sum(n * stride for n, stride in zip(index[:-1], strides, strict=False))
                return lookup("spline", corner + shift, index[-1] * columns + k)

            return contracted(factors, coefficient, order, 3 * self.dimensions)

        return [column(k) for k in range(columns)]


def _cut(knots: Floats, pieces: Floats, pole: float) -> Floats:
    """With each interval cut into so many equal pieces, or equal in the logarithm of their distance from the pole."""
    counts = np.maximum(pieces, 1).astype(np.int64)
    interval = np.repeat(np.arange(len(counts)), counts)
    share = (np.arange(len(interval)) - (np.cumsum(counts) - counts)[interval]) / counts[interval]
    left, right = knots[interval], knots[interval + 1]
    with np.errstate(all="ignore"):
        geometric = pole + (left - pole) * ((right - pole) / (left - pole)) ** share
    return np.append(np.where((left > pole) & (share > 0), geometric, left + share * (right - left)), knots[-1])
