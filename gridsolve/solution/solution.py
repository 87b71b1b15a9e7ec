"""The solution as a user sees it: arrays by name in, arrays and tables out."""

import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
from numpy.typing import ArrayLike

from gridsolve.arrays import Floats, Json
from gridsolve.errors import AccuracyWarning, InputError
from gridsolve.formats.tables import check_target, write_output
from gridsolve.formats.text import aligned
from gridsolve.master.ledger import Ledger
from gridsolve.master.run_directory import RunDirectory
from gridsolve.solution.accuracy import Accuracy
from gridsolve.solution.check import Check, Examination
from gridsolve.solution.description import notes_of, overview_rows
from gridsolve.solution.evaluation import Evaluation, outside_warning
from gridsolve.solution.moments import Responses, impulse_response, moments_of
from gridsolve.solution.points import columns_of, first_outside, points_of, require_states
from gridsolve.solution.simulation import simulated_table
from gridsolve.solution.solved import Points, Solved

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from gridsolve.solution.distribution.result import Distribution


class Solution:
    """A solved model, from `gs.solve`, `gs.resume` or `gs.load`.

    States are given by name, and broadcast against each other. A vector's entries are its last axis, or its columns
    k1, k2 and so on. A discrete state is given by value, and `t` is the period from 0. A point outside the box gives
    a warning, unless `extrapolate=True`.
    """

    def __init__(self, solved: Solved, ledger: Ledger, path: Path | None) -> None:
        self._solved, self._ledger = solved, ledger
        self.path = path
        """The run directory, or None if the run was not kept."""

    @property
    def settings(self) -> Json:
        """The model's parameters and numerical settings."""
        return dict(self._solved.model.meta["settings"])

    @property
    def accuracy(self) -> Accuracy:
        """The `target` for the policies' relative error, its `estimate`, and whether the target is `met`."""
        return Accuracy.of(self._solved)

    @property
    def notes(self) -> list[str]:
        """All that the run had to say about the model and its solution, whether or not it showed its progress."""
        return notes_of(self._solved, self._ledger)

    def value(self, /, *, extrapolate: bool = False, **states: ArrayLike) -> Floats:
        """The value at each point."""
        if not self._solved.evaluator.has_value:
            raise InputError(f"{self._solved.problem.name} has policies, but no value. Use `policy`.")
        points, shape = self._points(states, extrapolate, terminal=True)
        return self._solved.value(points).reshape(shape)[()]

    def policy(self, /, *, extrapolate: bool = False, **states: ArrayLike) -> dict[str, Floats]:
        """Each control or policy at each point, by name.

        With gs.Logit it also has each choice's probability and value. The controls are those of the likeliest choice,
        unless a choice is given like a state.
        """
        points, shape = self._points(states, extrapolate)
        given = columns_of(self._solved.inputs, states)[0] if self._solved.evaluator.inputs else {}
        blocks = self._solved.evaluator.output_layout.split(self._solved.outputs(points, given))
        return {name: block.T.reshape(shape + block.shape[:-1])[()] for name, block in blocks.items()}

    def _points(
        self, states: Mapping[str, ArrayLike], extrapolate: bool, terminal: bool = False
    ) -> tuple[Points, tuple[int, ...]]:
        def place(index: int) -> str:
            return f"Point {list(map(int, np.unravel_index(index, shape or 1)))}"

        columns, shape = columns_of(self._solved.inputs, states)
        require_states(self._solved.states, columns, "The call")
        points = points_of(self._solved, columns, place, terminal)
        if not extrapolate and (outside := self._solved.outside(points)).any():
            message = outside_warning(int(outside.sum()), len(outside), first_outside(self._solved, points, place))
            warnings.warn(f"{message} Pass extrapolate=True if that is meant.", stacklevel=3)
        return points, shape

    def evaluate(self, points: object) -> pa.Table:
        """The value and policies at the rows of a file, a dict of columns, or a pandas, Polars or Arrow table.

        The column `outside_box` is 1 where the solution was extrapolated. Columns that are not states are copied.
        """
        evaluation = Evaluation(self._solved)
        table = evaluation.whole(points)
        for warning in evaluation.warnings:
            warnings.warn(warning, stacklevel=2)
        return table

    def simulate(
        self,
        periods: int | None = None,
        *,
        paths: int = 1,
        seed: int = 0,
        start: Mapping[str, ArrayLike] | None = None,
        shocks: Mapping[str, ArrayLike] | None = None,
    ) -> pa.Table:
        """A row for each path and period, with the states, the policies and `outside_box`.

        Paths end at the horizon, or else last 1,000 periods by default. `start` gives states in period 0 by name, once
        or for each path. The others start in the middle of their range. `shocks` gives series for some shocks or Markov
        states, and the others are drawn. With it, even if it is empty, the table has a column for each shock.
        """
        return simulated_table(self._solved, periods, paths, seed, start, shocks)

    def check(self, *, points: int | None = None, seed: int = 0, start: Mapping[str, ArrayLike] | None = None) -> Check:
        """The policies' estimated errors, the residuals off the grid, and how often simulated paths leave the box.

        Each sample has about `points` points. The result is a dict that prints as text.
        """
        return Examination(self._solved, points, seed, start).check()

    def distribution(
        self, *, paths: int = 500, periods: int = 400, seed: int = 0, start: Mapping[str, ArrayLike] | None = None
    ) -> "Distribution":
        """The stationary distribution or, with a horizon, that of each period: a `table` with a `mass`, and `means`.

        In up to three continuous states it is computed on a grid of its own. In more, `paths` are simulated for at
        least `periods`. `start` gives one point or several, as for `simulate`.
        """
        from gridsolve.solution.distribution.result import distribution

        found = distribution(self._solved, paths, periods, seed, start, self.accuracy.target)
        _warn_of(found.notes)
        return found

    def moments(
        self, *, paths: int = 500, periods: int = 200, seed: int = 0, start: Mapping[str, ArrayLike] | None = None
    ) -> pa.Table:
        """A row for each state and policy: its mean, standard deviation, autocorrelation and correlations.

        They are over `periods` of paths that have forgotten their start or, with a horizon, over whole paths.
        """
        table, doubts = moments_of(self._solved, periods, paths, seed, start)
        _warn_of(doubts)
        return table

    def impulse_response(
        self,
        impulse: Mapping[str, float],
        periods: int = 40,
        *,
        paths: int = 1000,
        seed: int = 0,
        start: Mapping[str, ArrayLike] | None = None,
    ) -> Responses:
        """The mean difference that an impulse in period 0 makes to each state and policy, as a `table` and a `plot`.

        The impulse is added to a shock or a continuous state, and is the new value of a Markov state. Paths begin at
        `start` or, with neither that nor a horizon, in the stationary distribution.
        """
        found, doubts = impulse_response(self._solved, impulse, periods, paths, seed, start)
        _warn_of(doubts)
        return found

    def plot(self, what: str = "policy", /, *, along: str | None = None, **states: ArrayLike) -> "Figure":
        """A Matplotlib figure of "policy", "value", one policy by name, "accuracy", "grid", "convergence", "errors",
        "path" or "workers".

        Values and policies are drawn `along` one state, with the other states at the given values or else in the
        middle of their ranges. `ax=` draws on Matplotlib axes of your own: one for each panel.
        """
        from gridsolve.solution.plots import plot

        return plot(self._solved, self._ledger, what, along, states)

    def report(self, out: str | os.PathLike[str] | None = None) -> Path:
        """Write one self-contained HTML page of plots and checks, by default in the run directory. Returns its path."""
        from gridsolve.solution.report import page

        target = check_target(out or (self.path or Path()) / "report.html", (".html", ".htm"))
        write_output(target, page(self._solved, self._ledger, self.path).encode())
        return target

    def save(self, out: str | os.PathLike[str]) -> None:
        """Keep the solution in a new or empty folder, from which `gs.load` reads it."""
        self.path = RunDirectory.create_solved(out, self._solved.model, self._solved.state, self._ledger).path

    def __repr__(self) -> str:
        rows = aligned(overview_rows(self._solved, self._ledger), "  ")
        return f"Solution of {self._solved.problem.name}{f' in {self.path}' if self.path else ''}\n{rows}"

    def _repr_html_(self) -> str:
        from gridsolve.solution.report import notebook_view

        return notebook_view(self._solved, self._ledger, self.path)


def _warn_of(notes: list[str]) -> None:
    for note in notes:
        warnings.warn(note, AccuracyWarning, stacklevel=3)
