"""The Bellman operator on arrays that are changed in place, so that a sweep of the nodes costs Python next to nothing.

A table is the value and then the slope at each knot of each discrete state, as (2, states × knots).
"""

import numpy as np

from gridsolve.approximation import hermite
from gridsolve.approximation.spline import Spline
from gridsolve.arrays import Floats, Integers
from gridsolve.problems.bellman import BellmanProblem
from gridsolve.worker.bellman.expectation import Expectation
from gridsolve.worker.bellman.period import Period
from gridsolve.worker.one_state.kernels import maximum_kernel, tail_kernel, terminal_kernel


class Maximiser:
    """At the same points in each of some discrete states. Each search starts where the last one ended."""

    def __init__(
        self, problem: BellmanProblem, basis: Spline, states: Integers, x: Floats, quadrature: int, precision: float
    ) -> None:
        count = problem.discrete_count
        period = Period(problem, 0, states, basis, np.arange(count), np.zeros((count, basis.terms)), quadrature)
        later, nodes, self._mixing = period.summed, period.in_each_state(x[None].copy()), period.mixing
        nodes["z"] = np.ascontiguousarray(nodes["z"])
        self.t, self.x, self.share = later.blocks["t"], nodes["x"].reshape(len(states), -1), np.array([np.nan])
        self.first = np.full(self.x.size, np.nan)
        self._sets = later.blocks["spline"][len(basis.lines[0]) :].reshape(-1, basis.terms)
        search = {"first": self.first[None], "share": self.share, "precision": np.array([precision])}
        kernel = maximum_kernel(Expectation(problem.formulas, basis.formula, ()))
        self._call = kernel.bind(later.outer, later.inner, **later.blocks, **nodes, **search, limits=basis.box[0])
        self._table, (self.control, self.leaves) = self._call.rows[:2], self._call.rows[2:]

    def __call__(self, coefficients: Floats) -> Floats:
        """From next period's coefficients, with a row for each discrete state, to a table that the next call reuses."""
        if self._mixing is None:
            self._sets[:] = coefficients
        else:
            np.dot(self._mixing, coefficients, out=self._sets)
        self._call.run()
        self.first[:] = self.control
        return self._table


class Fitter:
    """As `Spline.fit`, except that it leaves the slopes as they are."""

    def __init__(self, basis: Spline, states: int) -> None:
        (knots,), (span,), (pole,) = basis.knots, basis.spans, basis.poles
        self.coefficients = np.zeros((states, basis.terms))
        self._flat, places = self.coefficients.reshape(-1), np.arange(0, states * basis.terms, 2).reshape(states, -1)
        self._at_knots = self.coefficients.reshape(states, -1, 2)[:, span].transpose(2, 0, 1)
        self._tails = []
        for rows, order, ratios in basis.tails(0):
            three, steps = hermite.tail_spans(distances := knots[::order] - pole)
            sources = places[:, span][:, ::order][:, three].T.repeat(len(ratios), axis=1).astype(float)
            shape = np.empty((4, states, len(ratios)))
            shape[0], shape[1], shape[2:] = distances[0], np.log(ratios), steps[:, None, None]
            call = tail_kernel().bind({}, {}, spline=self._flat, places=sources, shape=shape.reshape(4, -1))
            self._tails.append((call, places[:, rows].ravel() + np.arange(2)[:, None]))

    def __call__(self, table: Floats, with_tails: bool = True) -> Floats:
        self._at_knots[:] = table.reshape(self._at_knots.shape)
        for call, places in self._tails if with_tails else ():
            call.run()
            self._flat[places] = call.rows
        return self.coefficients


def on_knots(problem: BellmanProblem, basis: Spline, quadrature: int, precision: float) -> tuple[Maximiser, Fitter]:
    """The two halves of a sweep of all the knots, in every discrete state."""
    count = problem.discrete_count
    return Maximiser(problem, basis, np.arange(count), basis.knots[0], quadrature, precision), Fitter(basis, count)


def terminal_table(problem: BellmanProblem, knots: Floats) -> Floats:
    """Of the model's `terminal`, which with no horizon is its guess."""
    count = problem.discrete_count
    blocks = problem.at(problem.horizon or 0, np.tile(knots, (1, count)), np.arange(count).repeat(len(knots)))
    return terminal_kernel(problem.formulas)(None, None, None, **blocks, parameters=problem.parameters)["terminal"]
