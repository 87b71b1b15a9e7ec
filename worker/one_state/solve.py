"""Sweeps to the fixed point, or back from the horizon, on knots that are refined until the local errors are small.

All periods and discrete states share the knots. Any doubt raises SolveError, and the run then starts again.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from gridsolve.approximation.anderson import History, Memory, sampled
from gridsolve.approximation.basis import GridSettings
from gridsolve.approximation.refinement import value_errors
from gridsolve.approximation.sizes import flatness_note, own_sizes
from gridsolve.approximation.spline import Spline
from gridsolve.arrays import Floats
from gridsolve.errors import SolveError
from gridsolve.problems.bellman import BellmanProblem
from gridsolve.worker.one_state.sweeps import Fitter, Maximiser, on_knots, terminal_table

SWEEPS = 16
"""In one iteration. Anderson's method then extrapolates from the last few iterations."""

_MEMORY = Memory(depth=8, size=1e8, precision=np.float64, cutoff=1e-10)
_MOST_ITERATIONS, _MOST_REFINEMENTS, _MOST_KNOTS = 1000, 12, 4000
_GRAZING = 1.5
"""The knots are not refined for an error below so many times the threshold."""

_NEARLY_LINEAR = 0.2
"""Extrapolation begins when an iteration changes no slope by more than this share."""

_LEEWAY = 300
"""The tolerance is a share of the largest value, and each value and slope may be off by so many times its own share."""

_ROUGH = 10
"""Local errors can be judged when the iteration is within so many times their threshold of its limit."""

_SETBACK = 3.0
"""An extrapolation is undone if the next change is so many times the last."""


@dataclass
class Solve:
    problem: BellmanProblem
    settings: GridSettings
    tolerance: float
    quadrature: int
    basis: Spline
    changes: list[float] = field(default_factory=list)
    node_problems: int = 0
    distance: float | None = None
    gain: float = 1.0
    indicator: float = 0.0

    coefficients: Floats = field(init=False)
    """Of the last solution, with a column for each discrete state of each period."""

    controls: Floats = field(init=False)
    """At its knots, with a row for each."""

    @property
    def precision(self) -> float:
        """Of Newton's method, whose error is then far below the grid's."""
        return math.sqrt(self.settings.threshold or self.tolerance) / 10

    def run(self, start: Floats | None) -> None:
        """`start` is a table on the first knots, for a model with no horizon."""
        if self.problem.horizon is None:
            self._to_fixed_point(start)
        else:
            self._go_backward(None)
            for _, first in self._refinements():
                self._go_backward(first)
        if flatness_note(self.basis.at_nodes(self.coefficients)):
            raise SolveError("The value is too flat.")

    def _to_fixed_point(self, start: Floats | None) -> None:
        """The knots are refined while the solution is still rough."""
        threshold = self.settings.threshold
        table = terminal_table(self.problem, self.basis.knots[0]) if start is None else start
        sweeps = None
        if start is None or threshold is None:
            table = self._iterate(*(sweeps := self._sweeps()), table, _ROUGH * (threshold or 0) + self.tolerance)
        else:
            self._keep(table, np.full(table.shape[1], np.nan))
        for moved, first in self._refinements():
            sweeps = self._sweeps()
            sweeps[0].first[:] = first
            table = self._iterate(*sweeps, moved, _ROUGH * (threshold or 0))
        if threshold:
            self._iterate(*sweeps or self._sweeps(), table, _LEEWAY * self.tolerance)

    def _refinements(self) -> Iterator[tuple[Floats, Floats]]:
        """Moves to finer knots while the last solution needs them, and gives its table and its controls there."""
        for _ in range(_MOST_REFINEMENTS):
            if (finer := self._refined()) is None:
                return
            (x,), coarser = finer.knots, self.basis
            table = coarser.with_slope(self.coefficients, x).transpose(0, 2, 1).reshape(2, -1)
            controls, self.basis = self.controls_at(x, slice(None)), finer
            yield table, controls
        raise SolveError("The knots do not settle.")

    def _sweeps(self) -> tuple[Maximiser, Fitter]:
        return on_knots(self.problem, self.basis, self.quadrature, self.precision)

    def _keep(self, tables: Floats, controls: Floats) -> None:
        if not np.isfinite(tables).all():
            raise SolveError("A node has no maximum.")
        values, slopes = tables.reshape(2, -1, len(self.basis)).transpose(0, 2, 1)
        self.coefficients = self.basis.fit(values, slopes[:, :, None])
        self.controls = controls.reshape(-1, len(self.basis)).copy()

    def controls_at(self, x: Floats, columns: slice | list[int]) -> Floats:
        """By straight lines between the knots, laid out as a row of a table is."""
        (knots,), controls = self.basis.knots, self.controls[columns]
        piece = knots[1:-1].searchsorted(x)
        left, share = controls[:, piece], (x - knots[piece]) / (knots[piece + 1] - knots[piece])
        return (left + share * (controls[:, piece + 1] - left)).ravel()

    def _refined(self) -> Spline | None:
        """Beside a kink the error falls only as fast as the width, and a round costs more than some spare knots."""
        if (threshold := self.settings.threshold) is None:
            return None
        errors = value_errors(self.problem.structure.steered, False, self.basis, self.coefficients)
        assert errors is not None
        self.indicator = float(errors.max())
        if self.indicator < _GRAZING * threshold:
            return None
        finer = self.basis.refined((errors / threshold) ** 2, self.settings)
        if len(finer) > min(self.settings.max_points or _MOST_KNOTS, _MOST_KNOTS):
            raise SolveError("It needs too many knots.")
        return finer

    def _go_backward(self, first: Floats | None) -> None:
        """A search starts at the control on the last knots, or else on the line through the next two periods."""
        horizon, (maximise, fit) = self.problem.horizon or 0, self._sweeps()
        tables, controls = np.empty((2, horizon + 1, maximise.x.size)), np.empty((horizon, maximise.x.size))
        tables[:, horizon] = terminal_table(self.problem, self.basis.knots[0])
        for t in reversed(range(horizon)):
            maximise.t[0] = t
            if first is not None:
                maximise.first[:] = first.reshape(horizon, -1)[t]
            elif t + 2 < horizon:
                maximise.first += controls[t + 1] - controls[t + 2]
            tables[:, t], controls[t] = maximise(fit(tables[:, t + 1])), maximise.control
            if math.isnan(tables[0, t].sum()):
                raise SolveError("A node has no maximum.")
        self.node_problems += controls.size
        self._keep(tables, controls)

    @np.errstate(all="ignore")
    def _iterate(self, maximise: Maximiser, fit: Fitter, table: Floats, tolerance: float) -> Floats:
        """Until no value or slope is further from its limit than this share of its size."""
        history, plain, last, pause = None, None, math.inf, 0
        least_gain = 1 / (1 - (self.problem.modulus or 0.0) ** SWEEPS)
        while len(self.changes) < _MOST_ITERATIONS:
            image, self.node_problems = _swept(maximise, fit, table), self.node_problems + SWEEPS * maximise.x.size
            if history is None or self.distance is None or self.distance > _NEARLY_LINEAR:
                sizes = own_sizes(image.T).T
            residual = image - table
            shares = np.abs(residual / sizes).max(axis=1)
            change = float(shares.max())
            if plain is not None and not change < _SETBACK * last:
                table, history, plain, pause = plain, None, None, 2 * pause + 2
                maximise.first[:] = np.nan
                continue
            if not change < math.inf:
                raise SolveError("A node has no maximum.")
            history, last = History.after(history, image.ravel(), residual.ravel(), _MEMORY), change
            self.changes.append(float(np.abs(residual[0]).max()))
            scale = np.asarray(sampled(sizes.ravel()), float)
            if self.problem.modulus is None and shares[1] < _NEARLY_LINEAR:
                self.gain = max([self.gain, *(SWEEPS * gain for gain in history.gain(scale))])
            self.distance = max(least_gain, self.gain / SWEEPS) * change
            if self.distance <= tolerance and (self.problem.modulus or history.differences or not change):
                self._keep(image, maximise.control)
                return image
            table, plain = image, None
            if shares[1] > _NEARLY_LINEAR:
                history = None
            elif len(history.differences) > pause:
                table, plain = image + history.jump(scale, _MEMORY).reshape(image.shape), image
        raise SolveError("It did not converge.")


def _swept(maximise: Maximiser, fit: Fitter, table: Floats) -> Floats:
    """After the sweeps of one iteration. The tails cost much, and are left alone while nothing reads them."""
    image = maximise(fit(table))
    for with_tails in (True,) if maximise.leaves.any() else (False, True):
        for _ in range(SWEEPS - 1):
            image = maximise(fit(image, with_tails))
        if with_tails or not maximise.leaves.any():
            break
        maximise.first[:] = np.nan
        image = maximise(fit(table))
    return image.copy()
