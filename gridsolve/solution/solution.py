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
from gridsolve.solution.accuracy import Accuracy, accuracy_of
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
    """A solved model, as `gs.solve`, `gs.resume` and `gs.load` return it.

    Its methods take states by name, as numbers or as arrays that broadcast against each other. A discrete state is
    given by its value, and `t` is the period, counted from 0. The entries of a vector state go on the last axis, or
    under their own names `k1`, `k2` and so on. Tables are Apache Arrow's.
    """

    def __init__(self, solved: Solved, ledger: Ledger, path: Path | None) -> None:
        self._solved, self._ledger = solved, ledger
        self.path = path
        """The run directory, or None if the run was not kept."""

    @property
    def settings(self) -> Json:
        """The model's parameters and settings, as it was given. `print(solution)` shows the grid that was used."""
        return dict(self._solved.model.meta["settings"])

    @property
    def accuracy(self) -> Accuracy:
        """The `target` for the policies' relative error, its `estimate`, and whether the target is `met`."""
        return accuracy_of(self._solved)

    @property
    def notes(self) -> list[str]:
        """The run's remarks about the model and its solution, whether or not they were printed."""
        return notes_of(self._solved, self._ledger)

    def value(self, /, *, extrapolate: bool = False, **states: ArrayLike) -> Floats:
        """Evaluate the value function of a Bellman or an HJB model.

        Args:
            extrapolate: Whether to accept points outside the box without a warning.
            **states: Each state's values, and `t` if the model has a horizon.

        Returns:
            The value at each point, in the shape to which the states broadcast.
        """
        if not self._solved.evaluator.has_value:
            raise InputError(f"{self._solved.problem.name} has policies, but no value. Use `policy`.")
        points, shape = self._points(states, extrapolate, terminal=True)
        return self._solved.value(points).reshape(shape)[()]

    def policy(self, /, *, extrapolate: bool = False, **states: ArrayLike) -> dict[str, Floats]:
        """Evaluate the policies.

        With `gs.Logit`, the result also has each alternative's probability and value. The controls are then those of
        the likeliest alternative, unless you name another beside the states, as in `work=1`.

        Args:
            extrapolate: Whether to accept points outside the box without a warning.
            **states: Each state's values, and `t` if the model has a horizon.

        Returns:
            An array for each policy, by name, in the shape to which the states broadcast. A vector has one more axis,
            which comes last.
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
        if not extrapolate and (message := self._solved.region_warning(points)):
            warnings.warn(f"{message} Pass extrapolate=True if that is meant.", AccuracyWarning, stacklevel=3)
        return points, shape

    def evaluate(self, points: object) -> pa.Table:
        """Evaluate the value and the policies at each row of a table.

        Args:
            points: A file, a dict of columns, or a pandas, Polars or Arrow table, with a column for each state.

        Returns:
            The same rows and columns, with the value, the policies, and a column `outside_box` that is 1 where the
            solution was extrapolated.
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
        """Simulate paths of the states and the policies.

        Args:
            periods: The length of each path. The default is the horizon, or 1,000 if there is none.
            paths: The number of paths.
            seed: The seed of the random numbers.
            start: States in period 0 by name, as one value or one for each path. Any other state starts in the middle
                of its range.
            shocks: Series of your own for some shocks or Markov states, by name. The others are drawn. If this is
                given, even as an empty dict, the table has a column for each shock.

        Returns:
            A table with a row for each `path` and period `t`, and with the states, the policies and `outside_box`.
        """
        return simulated_table(self._solved, periods, paths, seed, start, shocks)

    def check(self, *, points: int | None = None, seed: int = 0, start: Mapping[str, ArrayLike] | None = None) -> Check:
        """Report each policy's estimated error, the residuals between the nodes, and how often paths leave the box.

        Args:
            points: Roughly how many points each of the two samples has. The default is 10,000, or 400 if the model
                could not be traced.
            seed: The seed of the random numbers.
            start: States in period 0 by name, as one value or one for each path. Any other state starts in the middle
                of its range.

        Returns:
            A dict that prints as text. It has the keys of `gridsolve check --json`.
        """
        return Examination(self._solved, points, seed, start).check()

    def distribution(
        self, *, paths: int = 500, periods: int = 400, seed: int = 0, start: Mapping[str, ArrayLike] | None = None
    ) -> "Distribution":
        """Compute the stationary distribution or, with a horizon, the distribution of a cohort in each period.

        With up to three continuous states it is usually computed on a grid, and otherwise by simulation.

        Args:
            paths: The number of paths, if it simulates.
            periods: Their least length. They are lengthened until the means settle.
            seed: The seed of the random numbers.
            start: The first states by name, as one point or as arrays of equally likely points.

        Returns:
            The distribution, with its `table`, `means`, quantiles and plot.
        """
        from gridsolve.solution.distribution.result import distribution

        found = distribution(self._solved, paths, periods, seed, start, self.accuracy.target)
        _warn_of(found.notes)
        return found

    def moments(
        self, *, paths: int = 500, periods: int = 200, seed: int = 0, start: Mapping[str, ArrayLike] | None = None
    ) -> pa.Table:
        """Simulate the first and second moments of the states and the policies, in levels.

        Args:
            paths: The number of paths.
            periods: How many periods of each path count, after it has forgotten its start. With a horizon, all periods
                count.
            seed: The seed of the random numbers.
            start: States in period 0 by name, as one value or one for each path. Any other state starts in the middle
                of its range.

        Returns:
            A table with a row for each `variable`: its `mean`, standard deviation `std`, first `autocorrelation`,
            and correlation with each other variable as `corr_NAME`.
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
        """Simulate the mean difference that an impulse in period 0 makes to each state and policy.

        Args:
            impulse: By name, an amount to add to a shock or a continuous state, or the new value of a Markov state.
            periods: The length of the responses.
            paths: The number of pairs of paths, one with the impulse and one without.
            seed: The seed of the random numbers.
            start: States in period 0 by name. With neither this nor a horizon, paths start in the stationary
                distribution.

        Returns:
            The responses, with their `table`, standard `errors` and `plot`.
        """
        found, doubts = impulse_response(self._solved, impulse, periods, paths, seed, start)
        _warn_of(doubts)
        return found

    def plot(self, what: str = "policy", /, *, along: str | None = None, **states: ArrayLike) -> "Figure":
        """Draw the solution, or a picture of how it was found.

        Args:
            what: `"policy"`, `"value"`, the name of one policy or choice probability, `"accuracy"`, `"grid"`,
                `"convergence"`, `"errors"`, `"path"` or `"workers"`.
            along: The state on the horizontal axis of a value or a policy. The default is the first.
            **states: Values at which to hold other states, in place of the middle of their ranges. You may also pass
                `ax`, with Matplotlib axes of your own for each panel.

        Returns:
            The Matplotlib figure.
        """
        from gridsolve.solution.plots import plot

        return plot(self._solved, self._ledger, what, along, states)

    def report(self, out: str | os.PathLike[str] | None = None) -> Path:
        """Write a web page of plots and checks, as one file that needs no network.

        Args:
            out: The file to write. The default is `report.html` in the run's folder or, if it has none, in the current
                one.

        Returns:
            The path of the file.
        """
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
