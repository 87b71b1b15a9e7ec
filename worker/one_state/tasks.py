"""The one task of an attempt: solve, and then find the policies that error control compares.

Its inputs are the model and the first knots.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gridsolve.approximation.basis import GridSettings
from gridsolve.approximation.spline import Spline
from gridsolve.arrays import Floats, Integers
from gridsolve.errors import SolveError
from gridsolve.formats.record import Record
from gridsolve.formats.typed import decode, encode
from gridsolve.problems.bellman import BellmanProblem
from gridsolve.worker.one_state.solve import Solve
from gridsolve.worker.one_state.sweeps import Maximiser
from gridsolve.worker.problems import decoded

_OTHER_STARTS = 0.1, 0.9
"""As shares of the way between the bounds."""

_FEW_POINTS = 21
"""Where the value is concave, other starts are tried at one point of the sample in so many."""

_BETTER = 1e-7
"""Another start has found a second maximum if its value is higher by more than this share."""

PROBES = "solved", "quadrature", "extrapolation"


@dataclass(frozen=True)
class Probing:
    periods: Integers
    states: Integers
    x: Floats
    """A row of points for each period."""

    quadrature: int = 0
    """Another rule to try, if it is not 0."""

    cut: Floats | None = None
    """A narrower box to try."""


@dataclass(frozen=True)
class Work:
    settings: GridSettings
    tolerance: float
    quadrature: int
    start: Floats | None = None
    probing: Probing | None = None


@dataclass(frozen=True)
class Outcome:
    knots: Floats
    coefficients: Floats
    """By period, discrete state and term."""

    changes: list[float]
    node_problems: int
    distance: float | None
    gain: float
    indicator: float
    # The value and the control by period and row of the sample: as solved, and with each change.
    solved: Floats | None = None
    quadrature: Floats | None = None
    extrapolation: Floats | None = None


def attempt(record: Record, inputs: Sequence[Record]) -> Record:
    """An `Outcome`, or a record that has only the "failure"."""
    work, problem = decode(Work, record), decoded(BellmanProblem, inputs[0])
    solve = Solve(problem, work.settings, work.tolerance, work.quadrature, Spline.from_arrays(inputs[1].arrays))
    try:
        solve.run(work.start)
        coefficients = solve.coefficients.T.reshape(-1, problem.discrete_count, solve.basis.terms)
        measures = solve.changes, solve.node_problems, solve.distance, solve.gain, solve.indicator
        tables = _Probe(solve, work.probing).tables() if work.probing else {}
        return encode(Outcome(solve.basis.knots[0], coefficients, *measures, *map(tables.get, PROBES)))
    except SolveError as error:
        return Record({"failure": str(error)})


class _Probe:
    def __init__(self, solve: Solve, probing: Probing) -> None:
        self._solve, self._probing, problem = solve, probing, solve.problem
        count, following = problem.discrete_count, np.array([problem.following(t) for t in probing.periods])
        self._later = solve.coefficients[:, (count * following[:, None] + np.arange(count)).ravel()]

    def tables(self) -> dict[str, Floats]:
        solve, probing, basis = self._solve, self._probing, self._solve.basis
        columns = solve.problem.discrete_count * probing.periods[:, None] + probing.states
        near = np.array([solve.controls_at(x, own) for x, own in zip(probing.x, columns.tolist(), strict=True)])
        tables = {"solved": self._maxima(basis, self._later, solve.quadrature, probing.x, near)}
        if not np.isfinite(solved := tables["solved"]).all():
            raise SolveError("A point has no maximum.")
        self._refuse_better_maxima(solved[..., 0])
        if probing.quadrature:
            tables["quadrature"] = self._maxima(basis, self._later, probing.quadrature, probing.x, near)
        if probing.cut is not None:
            narrower = basis.within(probing.cut)
            values, slopes = basis.with_slope(self._later, narrower.knots[0])
            later = narrower.fit(values, slopes[:, :, None])
            tables["extrapolation"] = self._maxima(narrower, later, solve.quadrature, probing.x, near)
        unit = np.append(1.0, solve.problem.units["u"])
        return {name: np.where(np.isfinite(table[..., :1]), table * unit, np.inf) for name, table in tables.items()}

    def _maxima(self, basis: Spline, later: Floats, quadrature: int, x: Floats, first: Floats | None) -> Floats:
        """From `first`, or else the best from the other starts."""
        problem, probing = self._solve.problem, self._probing
        maximise = Maximiser(problem, basis, probing.states, x[0], quadrature, self._solve.precision)
        table = np.full((len(x), maximise.x.size, 2), -np.inf)
        for row, coefficients in enumerate(np.ascontiguousarray(later.T).reshape(len(x), -1, basis.terms)):
            maximise.t[0], maximise.x[:] = probing.periods[row], x[row]
            for share in _OTHER_STARTS if first is None else [np.nan]:
                maximise.first[:], maximise.share[0] = np.nan if first is None else first[row], share
                table[row, :, 0] = np.fmax(table[row, :, 0], maximise(coefficients)[0])
            table[row, :, 1] = maximise.control
        return table

    def _refuse_better_maxima(self, values: Floats) -> None:
        solve, x = self._solve, self._probing.x
        slopes = solve.coefficients[1::2][solve.basis.spans[0]]
        step = _FEW_POINTS if (np.diff(slopes, axis=0) <= 0).all() else 1
        best = self._maxima(solve.basis, self._later, solve.quadrature, x[:, ::step], None)[..., 0]
        own = values.reshape(len(x), -1, x.shape[1])[..., ::step].reshape(best.shape)
        if (best - own > max(_BETTER, solve.precision**2) * np.abs(own)).any():
            raise SolveError("There are several maxima.")
