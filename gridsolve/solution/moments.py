"""Moments and impulse responses, by simulation."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
from numpy.typing import ArrayLike

from gridsolve.arrays import Floats
from gridsolve.errors import InputError, did_you_mean, whole_number
from gridsolve.formats.tables import table_of
from gridsolve.solution.accuracy import accuracy_of
from gridsolve.solution.draws import Draws
from gridsolve.solution.points import first_outside, points_of
from gridsolve.solution.simulation import columns_along, settled, simulate, simulate_from, starting_points
from gridsolve.solution.solved import Points, Solved

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BURN_IN = 100
"""The periods that paths first get to forget their start. They get more if that is not enough."""

_CONSTANT = 1e-12
"""A variable whose standard deviation is below this share of its mean is constant, and has no correlations."""


def moments_of(
    solved: Solved, periods: int, paths: int, seed: int, start: Mapping[str, ArrayLike] | None
) -> tuple[pa.Table, list[str]]:
    """The table, and any doubts about it."""
    doubts: list[str] = []
    if solved.lifetime:
        found = simulate(solved, None, paths, seed, start)
    else:
        first = simulate(solved, 2 * whole_number("periods", periods, 2), paths, seed, start)
        found, doubts = settled(solved, first, seed, accuracy_of(solved).target)
    columns, names = columns_along(solved, found), [*solved.states.columns, *solved.policies.columns]
    means, deviations = columns.mean(axis=(1, 2)), columns.std(axis=(1, 2))
    varies = deviations > _CONSTANT * np.abs(means)
    standard = (columns - means[:, None, None]) / np.where(varies, deviations, np.nan)[:, None, None]
    flat, lagged = standard.reshape(len(names), -1), np.full(len(names), np.nan)
    if standard.shape[1] > 1:
        lagged = _correlations(standard[:, 1:], standard[:, :-1])
    figures = {"mean": means, "std": deviations, "autocorrelation": lagged}
    figures |= {f"corr_{name}": row for name, row in zip(names, flat @ flat.T / flat.shape[1], strict=True)}
    return pa.table(
        {"variable": names, **{key: pa.array(own, from_pandas=True) for key, own in figures.items()}}
    ), doubts


def _correlations(one: Floats, other: Floats) -> Floats:
    one, other = (own - own.mean(axis=(1, 2), keepdims=True) for own in (one, other))
    with np.errstate(all="ignore"):
        return (one * other).mean(axis=(1, 2)) / (one.std(axis=(1, 2)) * other.std(axis=(1, 2)))


@dataclass(frozen=True)
class Responses:
    """Impulse responses, as `Solution.impulse_response` returns them."""

    table: pa.Table
    """A row for each period `t`, with the mean difference that the impulse makes to each state and policy."""

    errors: pa.Table
    """The standard errors of those means."""

    def __repr__(self) -> str:
        names = ", ".join(self.table.column_names[1:])
        return f"The responses of {names} over {len(self.table)} periods. See their `table`, `errors` and `plot`."

    def plot(self, *names: str, ax: object = None) -> "Figure":
        """Return a figure of the responses in `names`, or else of the first few, with bands of two standard errors."""
        from gridsolve.solution.economy_plots import draw_responses
        from gridsolve.solution.panels import drawn

        return drawn(ax, lambda canvas: draw_responses(canvas, self.table, self.errors, names))


def impulse_response(
    solved: Solved,
    impulse: Mapping[str, float],
    periods: int,
    paths: int,
    seed: int,
    start: Mapping[str, ArrayLike] | None,
) -> tuple[Responses, list[str]]:
    """The generalised response of Koop, Pesaran and Potter (1996): paths with and without it share their shocks."""
    _check_impulse(solved, impulse)
    periods, paths, seed = (
        whole_number("periods", periods),
        whole_number("paths", paths, 2),
        whole_number("seed", seed, 0),
    )
    first, doubts = starting_points(solved, paths, start), list[str]()
    if not start and not solved.lifetime:
        advice = "So the responses start short of the long run. To choose where they start, give `start`."
        burnt = simulate(solved, _BURN_IN, paths, seed, None)
        burnt, doubts = settled(solved, burnt, seed, accuracy_of(solved).target, advice)
        first = first._replace(x=burnt.x[:, -1], discrete=burnt.discrete[-1])
    plain, struck = Draws(solved.problem, [seed, 2]), Draws(solved.problem, [seed, 2])
    struck.impulse = {name: impulse[name] for name in impulse.keys() & solved.problem.shocks.layout.columns}
    without, after = (
        columns_along(solved, simulate_from(solved, points, periods, draws))
        for points, draws in ((first, plain), (_moved(solved, first, impulse), struck))
    )
    names, gaps = [*solved.states.columns, *solved.policies.columns], after - without
    table, errors = (
        table_of([("t", np.arange(gaps.shape[1])), *((n, row) for n, row in zip(names, rows, strict=True) if n != "t")])
        for rows in (gaps.mean(axis=2), gaps.std(axis=2) / np.sqrt(paths - 1))
    )
    return Responses(table, errors), doubts


def _check_impulse(solved: Solved, impulse: Mapping[str, float]) -> None:
    known = [*solved.problem.shocks.layout.columns, *solved.states.columns]
    if not isinstance(impulse, Mapping) or not impulse:
        raise InputError(f'The impulse gives a shock or a state by name, as in {{"{known[0]}": 0.01}}.')
    for name, size in impulse.items():
        if name not in known:
            raise InputError(f"The model has no shock or state `{name}`. {did_you_mean(name, known)}")
        if not isinstance(size, Real) or not np.isfinite(size):
            raise InputError(f"The impulse to `{name}` must be one finite number, not {size!r:.60}.")


def _moved(solved: Solved, first: Points, impulse: Mapping[str, float]) -> Points:
    """A continuous state moves by its impulse, and a Markov state moves to it."""
    block = dict(zip(solved.states.columns, np.vstack([first.x, solved.markov_values(first)]), strict=True))
    for name in impulse.keys() & block.keys():
        block[name] = block[name] * (name in solved.spaces[0].continuous.columns) + impulse[name]
    moved = points_of(solved, block, lambda _: "The impulse")
    if solved.outside(moved).all():
        raise InputError(f"{first_outside(solved, moved, lambda _: 'After the impulse')}. Give a smaller one.")
    return moved
