"""Which settings to try next. A point gives each free setting as a share of the way from its lower to its upper bound.

A search keeps nothing of its own. Each time it is run from its beginning on the trials so far, until it asks for a
point that has not been tried. So SciPy's methods serve as they are, and a resumed run asks for the very same points.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal

import numpy as np
from scipy.optimize import brentq, least_squares

from gridsolve.arrays import Floats

Point = tuple[float, ...]
Known = Mapping[Point, Floats | None]
"""The residuals of each trial, or None if it failed."""

STEP = 5e-3
"""Of a forward difference."""

_TOLERANCE = 1e-5
_ROOT, _JUMP = 1e-3, 1e-2
"""Residuals count as zero if a move by this share of the bounds would explain them, and as a jump if not even this."""

_FIRST_STRIDE, _OVERSHOOT, _SECANTS = 0.1, 1.2, 4
_INTERPOLATIONS, _THROUGH = 4, 4
"""So many trials at most are interpolated, each through so many of the best."""

_LOPSIDED = 1e-2
"""If one residual is below this share of another, the larger may be a penalty or near a pole, and sets no scale."""

_MOST_STEPS, _MOST_FAILURES = 60, 5


class Wanted(Exception):
    """The points that a search needs to go on. They do not depend on each other."""

    def __init__(self, points: Sequence[Point], for_slopes: bool) -> None:
        self.points, self.for_slopes = list(dict.fromkeys(points)), for_slopes


Ending = Literal["found", "no root", "jump", "not converged", "failed"]


def spread(dimensions: int, count: int, skip: int = 0) -> list[Point]:
    """Points that fill the bounds evenly and keep off them, by an additive recurrence. The first is the middle."""
    root = 2.0
    for _ in range(30):  # the generalised golden ratio
        root = (1 + root) ** (1 / (dimensions + 1))
    shares = (0.5 + np.arange(skip, skip + count)[:, None] * root ** -np.arange(1.0, dimensions + 1)) % 1
    return [tuple(point) for point in (0.05 + 0.9 * shares).round(6).tolist()]


@dataclass(frozen=True)
class Search:
    known: Known
    starts: Sequence[Point]
    number: int

    def _tried(self, points: Sequence[Point], for_slopes: bool = False) -> list[Floats | None]:
        if missing := [point for point in points if point not in self.known]:
            raise Wanted(missing, for_slopes)
        return [self.known[point] for point in points]

    def ending(self) -> Ending:
        """Raises `Wanted` if it has none yet. A start that fails is replaced by another."""
        dimensions, skip = len(self.starts[0]), len(self.starts) + self.number * _MOST_FAILURES
        for start in [self.starts[self.number], *spread(dimensions, _MOST_FAILURES - 1, skip)]:
            if (residuals := self._tried([start])[0]) is not None:
                if not residuals.any():
                    return "found"
                return self._root(start[0]) if len(residuals) == dimensions == 1 else self._least(start, residuals)
        return "failed"

    def _least(self, start: Point, first: Floats) -> Ending:
        """By the trust-region method of Branch, Coleman and Li, which steps back from a trial that fails.

        It works on 1 + the shares, since its tolerance is relative.
        """
        size, origin = float(np.linalg.norm(first)), 1 + np.array(start)

        def point_of(y: Floats) -> Point:
            return start if np.array_equal(y, origin) else tuple(np.clip(y - 1, 0, 1).round(12).tolist())

        def residuals(y: Floats) -> Floats:
            found = self._tried([point_of(y)])[0]
            return np.full(len(first), np.nan) if found is None else found / size

        def jacobian(y: Floats) -> Floats:
            return self._slopes(point_of(y), size / _LOPSIDED) / size

        with np.errstate(all="ignore"):
            fit = least_squares(
                residuals, origin, jacobian, (1, 2), xtol=_TOLERANCE, ftol=_TOLERANCE, gtol=1e-12, max_nfev=_MOST_STEPS
            )
        if len(first) <= len(start) and np.all(np.abs(fit.fun) <= _ROOT * np.abs(fit.jac).sum(axis=1)):
            return "found"
        return "not converged" if not fit.status else "found" if len(first) > len(start) else "no root"

    def _slopes(self, point: Point, suspect: float) -> Floats:
        """By differences toward the middle or, where that trial fails, away from it.

        A change of more than `suspect` may be a penalty, so the other side is tried too, and the gentler slope is kept.
        """
        [base], axes = self._tried([point]), list(range(len(point)))
        assert base is not None
        slopes, changes = np.zeros((len(base), len(point))), np.full(len(point), np.inf)
        for sign in (1, -1):
            steps = {axis: sign * (STEP if point[axis] <= 0.5 else -STEP) for axis in axes}
            steps = {axis: step for axis, step in steps.items() if 0 <= point[axis] + step <= 1}
            moved = [(*point[:axis], point[axis] + step, *point[axis + 1 :]) for axis, step in steps.items()]
            for (axis, step), found in zip(steps.items(), self._tried(moved, for_slopes=True), strict=True):
                if found is not None and (change := np.linalg.norm(found - base)) < changes[axis]:
                    slopes[:, axis], changes[axis] = (found - base) / step, change
            axes = [axis for axis in axes if changes[axis] > suspect]
        return slopes

    def _root(self, start: float) -> Ending:
        """One residual in one setting: a change of sign is looked for, and then interpolation closes in on it.

        Where that does not gain quickly, Brent's method takes over.
        """
        line = _Line(self, start)
        line.visit(start, start + (_FIRST_STRIDE if start <= 0.5 else -_FIRST_STRIDE))
        for _ in range(_SECANTS):
            if not line.bracket() and (x := line.secant()) is not None:
                line.visit(x)
        if not line.bracket():
            line.visit(0.0, 0.25, 0.5, 0.75, 1.0)
        for _ in range(_MOST_FAILURES):
            if not line.bracket():
                line.visit(*line.beside_failures())
        if not (bracket := line.bracket()):
            return "no root"
        slope = line.slope(*bracket)
        for _ in range(_INTERPOLATIONS):
            if (least := line.least()) <= _TOLERANCE * slope:
                return "found"
            if (x := line.interpolated()) is not None:
                line.visit(x)
            if line.least() > least / 2:
                break
        for _ in range(_MOST_FAILURES):
            try:
                root = brentq(line.residual, *line.bracket(), args=(_TOLERANCE * slope,), xtol=_TOLERANCE)
                return "found" if abs(line.values[root]) <= _JUMP * slope else "jump"
            except _Failed:
                line.visit(*line.beside_failures(*line.bracket()))
        return "not converged"


class _Failed(Exception):
    """A trial that Brent's method asked for."""


class _Line:
    """The trials that a search for a root in one setting has seen so far."""

    def __init__(self, search: Search, start: float) -> None:
        self._search, self._start = search, start
        self.values: dict[float, float] = {}
        self._failed: set[float] = set()

    def visit(self, *places: float) -> None:
        for x, found in zip(places, self._search._tried([(x,) for x in places]), strict=True):
            if found is None:
                self._failed.add(x)
            else:
                self.values[x] = float(found[0])

    def residual(self, x: float, negligible: float) -> float:
        self.visit(x)
        if x in self._failed:
            raise _Failed
        return self.values[x] * (abs(self.values[x]) > negligible)

    def bracket(self) -> tuple[float, ...]:
        """The change of sign that is nearest to the start, or nothing."""
        pairs = [pair for pair in pairwise(sorted(self.values)) if self.values[pair[0]] * self.values[pair[1]] <= 0]
        return min(pairs, key=lambda pair: abs(sum(pair) / 2 - self._start), default=())

    def slope(self, lower: float, upper: float) -> float:
        """The residual's size per unit of the setting, against which it counts as zero.

        One end of a lopsided bracket may be a penalty or near a pole, so then the slope is taken at the other end.
        """
        near, far = sorted((lower, upper), key=lambda x: abs(self.values[x]))
        across = abs(self.values[far] - self.values[near]) / (upper - lower)
        if not 0 < abs(self.values[near]) < _LOPSIDED * abs(self.values[far]):
            return across
        step = min(STEP, (upper - lower) / 2)
        self.visit(beside := near + (step if near < far else -step))
        local = abs(self.values.get(beside, np.inf) - self.values[near]) / step
        return min(across, local or abs(self.values[near]) / step)

    def secant(self) -> float | None:
        """A little beyond the root of the line through the two best trials."""
        best = sorted(self.values.items(), key=lambda trial: abs(trial[1]))
        if len(best) < 2 or best[0][1] == best[1][1]:
            return None
        (x, value), (other, its_value) = best[:2]
        return min(max(x - _OVERSHOOT * value * (x - other) / (value - its_value), 0.0), 1.0)

    def least(self) -> float:
        return min(map(abs, self.values.values()))

    def interpolated(self) -> float | None:
        """The root of a rational function through the best trials, if that is within the bracket.

        The setting is Thiele's continued fraction in the residual. Unlike a polynomial, it can follow a residual that
        rises without bound, as saving does when the interest rate nears the discount rate.
        """
        terms, residuals = np.array(sorted(self.values.items(), key=lambda trial: abs(trial[1]))[:_THROUGH]).T
        with np.errstate(all="ignore"):
            for k in range(1, len(terms)):
                terms[k:] = (residuals[k:] - residuals[k - 1]) / (terms[k:] - terms[k - 1])
            x = np.inf
            for term, residual in zip(terms[::-1], residuals[::-1], strict=True):
                x = term - residual / x if np.isfinite(term) else np.inf
        lower, upper = self.bracket()
        return float(x) if lower < x < upper else None

    def beside_failures(self, lower: float = 0.0, upper: float = 1.0) -> list[float]:
        """Halfway between each trial that failed and a neighbour that did not."""
        places = sorted(x for x in (*self.values, *self._failed) if lower <= x <= upper)
        return [(a + b) / 2 for a, b in pairwise(places) if (a in self._failed) != (b in self._failed)]
