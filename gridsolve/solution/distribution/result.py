"""The distribution as a user sees it, and the choice of how to find it."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import ArrayLike

from gridsolve.arrays import Floats, Number
from gridsolve.errors import InputError, did_you_mean, whole_number
from gridsolve.formats.tables import table_of
from gridsolve.solution.distribution import on_mesh, simulated
from gridsolve.solution.distribution.mesh import Cloud
from gridsolve.solution.distribution.population import Found
from gridsolve.solution.simulation import simulate, starting_points
from gridsolve.solution.solved import Solved
from gridsolve.threads import one_thread

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Method = Literal["lottery", "forward equation", "simulation"]

FEW_VALUES = 50
"""A variable with no more values than this is discrete, and its quantiles are among them."""


class _Parts(NamedTuple):
    table: pa.Table
    """A row for each point, sorted by state, with the states, the policies and its `mass`. The masses sum to 1."""

    means: dict[str, Number]
    """Of each state and policy."""

    method: Method


class Distribution(_Parts):
    """The distribution of a population over the states, as `Solution.distribution` returns it.

    With a horizon, the table begins with a column `t`, each period's masses sum to 1, and a mean is an array by period.

    Attributes:
        table: A row for each point, sorted by state, with the states, the policies and its `mass`.
        means: The mean of each state and policy, by name.
        method: How it was computed: `"lottery"`, `"forward equation"` or `"simulation"`.
    """

    errors: dict[str, Number]
    """The error of each mean: its standard error in a simulation, or else its change at the grid's last refinement."""

    notes: list[str]
    """Any doubts about the result, each of which was also given as a warning."""

    _continuous: list[str]

    def quantiles(self, name: str, shares: ArrayLike, t: int | None = None) -> Number:
        """Return the values of the variable `name` below which the given `shares` of the mass lie.

        With a horizon, `t` picks one period. Otherwise all periods are pooled.
        """
        wanted, (values, mass) = np.asarray(shares, float), self._marginal(name, t)
        if not np.all((wanted >= 0) & (wanted <= 1)):
            raise InputError(f"A quantile is a share between 0 and 1, such as 0.9, not {shares!r:.60}.")
        below = np.cumsum(mass)
        if len(values) <= FEW_VALUES:
            return values[np.minimum(np.searchsorted(below, wanted), len(values) - 1)]
        # A node stands for the points on both sides of it, except at a bound, where the mass may be an atom.
        middles = np.concatenate([below[:1], (below - mass / 2)[1:-1], below[-2:-1]])
        return np.interp(wanted, middles, values)

    def gini(self, name: str, t: int | None = None) -> float:
        """Return the Gini coefficient of the variable `name`, in period `t` if that is given. Debts can take it
        above 1.
        """
        values, mass = self._marginal(name, t)
        if (mean := values @ mass) <= 0:
            raise InputError(f"The mean of `{name}` is {mean:.4g}, and a Gini coefficient needs a positive one.")
        return float((values * mass) @ (2 * np.cumsum(mass) - mass - 1) / mean)

    def plot(self, name: str | None = None, /, *, ax: object = None) -> "Figure":
        """Return a figure with a histogram of the variable `name`, or else of each continuous state.

        With a horizon, it shows the mean and quantiles by period. `ax` takes Matplotlib axes of your own.
        """
        from gridsolve.solution.economy_plots import draw_distribution
        from gridsolve.solution.panels import drawn

        return drawn(ax, lambda canvas: draw_distribution(canvas, self, [name] if name else self._continuous))

    def _marginal(self, name: str, t: int | None) -> tuple[Floats, Floats]:
        """The distinct values in order, and their masses."""
        if name not in self.means:
            raise InputError(f"The model has no state or policy `{name}`. {did_you_mean(name, self.means)}")
        values, mass = self.table[name].to_numpy(), self.table["mass"].to_numpy()
        if t is not None and "t" in self.table.column_names:
            if not (rows := self.table["t"].to_numpy() == t).any():
                raise InputError(f"`t` is {t!r}, but the periods are 0 to {self.table['t'][-1]}.")
            values, mass = values[rows], mass[rows]
        distinct, group = np.unique(values, return_inverse=True)
        return distinct, np.bincount(group, mass) / mass.sum()

    def __repr__(self) -> str:
        when = "by period" if "t" in self.table.column_names else "in the long run"
        means = ", ".join(f"{name} {np.mean(mean):.5g}" for name, mean in self.means.items())
        lines = [f"The distribution {when}, by {self.method}, on {len(self.table):,} points.", f"Means: {means}"]
        return "\n".join([*lines, *self.notes])


def method_of(solved: Solved) -> Method:
    """A mesh serves where it can be halved at least once."""
    cells, is_hjb = on_mesh.FIRST_CELLS.get(solved.problem.dimensions), solved.problem.kind == "hjb"
    if cells is None or (is_hjb and solved.lifetime) or not on_mesh.fits(solved, 2 * cells):
        return "simulation"
    return "forward equation" if is_hjb else "lottery"


def distribution(
    solved: Solved, paths: int, periods: int, seed: int, start: Mapping[str, ArrayLike] | None, tolerance: float
) -> Distribution:
    names = [*solved.states.columns, *solved.policies.columns]
    if "mass" in names:
        raise InputError("The distribution has a column `mass`, and so has the model. Rename the model's.")
    paths, periods = whole_number("paths", paths), whole_number("periods", periods)
    first, method = starting_points(solved, None, start), method_of(solved)
    if method != "simulation":
        with one_thread():
            cloud = Cloud(first.x, first.discrete, np.full(len(first.t), 1 / len(first.t)))
            found = on_mesh.on_mesh(solved, cloud, tolerance)
    else:
        paths = paths if len(first.t) == 1 else len(first.t)
        if solved.lifetime:
            found = simulated.by_period(solved, simulate(solved, None, paths, seed, start))
        else:
            found = simulated.long_run(solved, simulate(solved, periods, paths, seed, start), seed, tolerance)
    return _presented(solved, found, names, method)


def _presented(solved: Solved, found: Found, names: list[str], method: Method) -> Distribution:
    def by_name(rows: Floats) -> dict[str, Number]:
        return dict(zip(names, rows.T if solved.lifetime else rows[0].tolist(), strict=True))

    every = found.populations
    columns, mass = np.hstack([own.columns for own in every]), np.concatenate([own.mass for own in every])
    t = np.repeat(np.arange(len(every)), [len(own.mass) for own in every])
    order = np.lexsort([*columns[: solved.states.size][::-1], t])
    period = [("t", t)] if solved.lifetime else []
    table = table_of(
        [
            *period,
            *((name, own) for name, own in zip(names, columns[:, order], strict=True) if name != "t"),
            ("mass", mass[order]),
        ]
    )
    result = Distribution(table, by_name(np.array([own.means for own in every])), method)
    result.errors, result.notes = by_name(found.errors), list(found.doubts)
    result._continuous = [name for name in solved.spaces[0].continuous.columns or names if name != "t"]
    if found.classes > 1:
        result.notes.append(
            "There are several stationary distributions. This is the one that is reached from `start`, which is the "
            "middle of the box unless you give it."
        )
    return result
