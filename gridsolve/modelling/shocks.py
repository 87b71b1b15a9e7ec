"""Shocks that are drawn anew each period."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from gridsolve.approximation import quadrature
from gridsolve.approximation.quadrature import Rule
from gridsolve.arrays import Floats, Json
from gridsolve.errors import InputError, did_you_mean, whole_number
from gridsolve.modelling import declarations, rounding
from gridsolve.modelling.layout import Layout

_RULES = ("gauss-hermite", "monomial", "monomial-5")
_DEFAULT_POINTS = 5
_EVEN_FROM = 20
"""An open rule with this many points or more spaces them evenly, in place of Gauss-Hermite's."""

_MOST_POINTS_A_SHOCK = 200
_MOST_POINTS = 10**7


class Discrete(declarations.Declaration):
    """A shock with listed values, as in `Discrete(eps=[-0.01, 0, 0.01], probabilities=[0.25, 0.5, 0.25])`.

    Args:
        probabilities: The probability of each value.
        size: A length, which makes the shock a vector of independent copies.
        **values: The values of each variable. Several variables are drawn together.
    """

    _example = "gs.Discrete(e=[-0.1, 0.1], probabilities=[0.5, 0.5])"

    def __init__(self, *, probabilities: ArrayLike, size: int | None = None, **values: ArrayLike) -> None:
        self._layout, table = declarations.outcomes(values, size, self._example)
        what = f"The probabilities of `{self._layout.names[0]}`"
        chances = declarations.numbers(probabilities, what)
        if chances.shape != (len(table),):
            raise InputError(f"{what} must be {len(table)} numbers, one for each value.")
        if chances.min() < 0:
            raise InputError(f"{what} must be 0 or more, but one is {chances.min():.6g}.")
        if not rounding.explains(chances, chances.sum() - 1):
            raise InputError(f"{what} must sum to 1, but they sum to {chances.sum():.8g}.")
        self._note = rounding.note(what, chances.sum() - 1)
        possible = chances > 0
        factor = {"values": table[possible].tolist(), "weights": (chances[possible] / chances.sum()).tolist()}
        self._factors = [factor] * declarations.copies(size)


class Normal(declarations.Declaration):
    """Normally distributed shocks, as in `Normal(e=(0, 0.1))`.

    If you name neither `points` nor `rule`, gridsolve starts with 5 Gauss-Hermite points for each shock. A solve that
    refines its grid may then take more, which are evenly spaced from 20 on.

    Args:
        correlation: One number for all pairs of shocks, or a matrix.
        points: The number of Gauss-Hermite points for each shock.
        rule: For n shocks in all, `"gauss-hermite"` has `points**n` points, `"monomial"` has 2n and is exact to degree
            3, and `"monomial-5"` has 2n² + 1 and is exact to degree 5.
        size: A length, which makes each shock a vector. So do moments that are arrays.
        **moments: The (mean, standard deviation) of each shock.
    """

    _example = "gs.Normal(e=(0, 0.1), points=5)"

    def __init__(
        self,
        *,
        correlation: ArrayLike = 0.0,
        points: int | None = None,
        rule: str | None = None,
        size: int | None = None,
        **moments: declarations.Pair,
    ) -> None:
        self._layout, mean, deviation = declarations.pairs(moments, size, "(mean, standard deviation)", self._example)
        if not moments:
            raise InputError(f"gs.Normal needs a shock, as in {self._example}.")
        if deviation.min() < 0:
            raise InputError(f"The standard deviation of `{self._layout.columns[deviation.argmin()]}` is negative.")
        is_open = points is None and rule is None
        points, rule = _DEFAULT_POINTS if points is None else points, "gauss-hermite" if rule is None else rule
        if rule not in _RULES:
            raise InputError(f"There is no rule {rule!r}. {did_you_mean(str(rule), _RULES)}")
        if (points := whole_number("points", points)) > _MOST_POINTS_A_SHOCK:
            raise InputError(
                f"{points} quadrature points for one shock are too many: {_MOST_POINTS_A_SHOCK} is the most, "
                "and 5 to 9 usual."
            )
        loadings = deviation[:, None] * _cholesky(correlation, len(mean))
        self._factors = [{"mean": mean.tolist(), "loadings": loadings.tolist(), "rule": rule, "points": points}]
        if is_open:
            self._factors[0]["open"] = True


def _cholesky(correlation: ArrayLike, n: int) -> Floats:
    matrix = declarations.numbers(correlation, "`correlation`")
    if matrix.ndim == 0:
        matrix = np.where(np.eye(n, dtype=bool), 1.0, matrix)
    if matrix.shape != (n, n) or not np.allclose(matrix, matrix.T) or not np.allclose(matrix.diagonal(), 1):
        raise InputError(f"`correlation` must be one number, or a symmetric {n} by {n} matrix with 1 on its diagonal.")
    try:
        return np.linalg.cholesky(matrix).astype(float)
    except np.linalg.LinAlgError:
        raise InputError(
            "`correlation` is not positive definite, so no shocks can have it. Bring it closer to 0; "
            "for shocks that move as one, declare a single shock."
        ) from None


Declared = Discrete | Normal | Sequence[Discrete | Normal] | None
"""What a model's `shocks` returns."""


@dataclass(frozen=True, eq=False)
class Shocks:
    """All of a model's shocks, as independent factors that are each a table of values or a vector of normals."""

    layout: Layout
    factors: list[Json]

    @staticmethod
    def declared(shocks: object) -> "Shocks":
        """The shocks that a model's `shocks` returned."""
        parts = declarations.parts(shocks, (Discrete, Normal), "shocks")
        found = Shocks(sum((part._layout for part in parts), Layout()), [f for part in parts for f in part._factors])
        if found.count > _MOST_POINTS:
            raise InputError(
                f"The expectation over {found.layout.size} shocks would need {found.count:,} points at every node. "
                'Use fewer points, or gs.Normal(..., rule="monomial").'
            )
        return found

    @property
    def count(self) -> int:
        """The number of points in the rule."""
        return math.prod(map(_count, self.factors))

    def rule(self) -> Rule:
        """The points, one a row, and their weights. With no shocks there is one empty point."""
        return quadrature.product(map(_rule, self.factors))

    @property
    def is_open(self) -> bool:
        """Whether the model left the quadrature rule of some normal shock to the solver."""
        return any(factor.get("open") for factor in self.factors)

    def with_points(self, points: int) -> "Shocks":
        """The same shocks, with this many points for each shock whose rule is open."""
        rule = {"rule": "gauss-hermite" if points < _EVEN_FROM else "trapezoid", "points": points}
        return Shocks(self.layout, [factor | rule if factor.get("open") else factor for factor in self.factors])

    def coarser(self) -> "Shocks":
        """The same shocks, with a rule of degree 5 wherever that has fewer points."""
        options = [(f, {**f, "rule": "monomial-5"} if "rule" in f else f) for f in self.factors]
        return Shocks(self.layout, [min(pair, key=_count) for pair in options])

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        """Draws from the true distribution, as (columns, count)."""
        columns: list[np.ndarray] = [np.empty((count, 0))]
        for factor in self.factors:
            if "values" in factor:
                columns.append(rng.choice(factor["values"], count, p=factor["weights"]))
            else:
                columns.append(_scaled(factor, rng.standard_normal((count, len(factor["mean"])))))
        return np.hstack(columns).T

    def to_json(self) -> Json:
        return {"layout": self.layout.to_json(), "factors": self.factors}

    @staticmethod
    def from_json(stored: Json) -> "Shocks":
        return Shocks(Layout.from_json(stored["layout"]), stored["factors"])


def _count(factor: Json) -> int:
    if "values" in factor:
        return len(factor["values"])
    n = len(factor["mean"])
    return {"monomial": 2 * n, "monomial-5": 2 * n * n + 1}.get(factor["rule"], factor["points"] ** n)


def _rule(factor: Json) -> Rule:
    if "values" in factor:
        return np.array(factor["values"]), np.array(factor["weights"])
    n = len(factor["mean"])
    if factor["rule"] == "gauss-hermite":
        standard, weights = quadrature.gauss_hermite(n, factor["points"])
    elif factor["rule"] == "trapezoid":
        standard, weights = quadrature.trapezoid(n, factor["points"])
    else:
        standard, weights = (quadrature.monomial if factor["rule"] == "monomial" else quadrature.monomial_5)(n)
    return _scaled(factor, standard), weights


def _scaled(factor: Json, standard: Floats) -> Floats:
    return np.array(factor["mean"]) + standard @ np.transpose(factor["loadings"])
