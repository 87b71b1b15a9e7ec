"""Simulated paths of a solution, from a given or a default start."""

import math
from collections.abc import Mapping

import numpy as np
import pyarrow as pa
from numpy.typing import ArrayLike

from gridsolve.arrays import Floats
from gridsolve.errors import InputError, SolveError, whole_number
from gridsolve.formats.tables import table_of
from gridsolve.memory import require_memory
from gridsolve.solution.draws import Draws, given_shocks
from gridsolve.solution.evaluator import Paths, follow
from gridsolve.solution.points import columns_of, first_outside, points_of
from gridsolve.solution.solved import Points, Solved
from gridsolve.threads import one_thread

PERIODS = 1000
"""The length of a path with no horizon, unless another is asked for."""

_MOST_DOUBLINGS = 5
_SIGNIFICANT = 3.5
"""A mean that moves by more standard errors than this has not settled."""

_ROUNDING = 1e-12
"""A mean that moves by less than this share of the largest variable's size has settled, however small its own is."""

_LONGER_PATHS = "Give more `periods`, or a `start` that is nearer to the long run."

Start = Mapping[str, ArrayLike] | None
"""The states in period 0 that a user gives, by name."""


def simulate(solved: Solved, periods: int | None, paths: int, seed: int, start: Start) -> Paths:
    draws = Draws(solved.problem, whole_number("seed", seed, 0))
    return simulate_from(solved, starting_points(solved, whole_number("paths", paths), start), periods, draws)


def simulate_from(solved: Solved, first: Points, periods: int | None, draws: Draws) -> Paths:
    """A finite horizon ends the paths early."""
    periods = solved.lifetime or PERIODS if periods is None else whole_number("periods", periods)
    periods, paths = min(periods, solved.lifetime or periods), len(first.t)
    _require_room(solved, periods, paths)
    times = range(periods) if solved.horizon else [0] * periods
    with one_thread():
        found = follow(solved.evaluator, np.ascontiguousarray(first.x), first.discrete, times, draws)
    if not (finite := np.isfinite(found.x).all(axis=(0, 2)) & np.isfinite(found.policy).all(axis=(0, 2))).all():
        raise SolveError(
            f"The simulation is not finite in period {np.argmin(finite)}. It may have left the box, where the "
            "solution is extrapolated: simulate fewer periods to see which bound to widen."
        )
    return found


def _require_room(solved: Solved, periods: int, paths: int) -> None:
    require_memory(
        32 * periods * paths * (solved.states.size + solved.policies.size + 3),
        f"{paths:,} paths of {periods:,} period{'s' * (periods > 1)}",
        "Simulate fewer at a time, each batch with its own seed.",
    )


def settled(
    solved: Solved, paths: Paths, seed: int, tolerance: float, advice: str = _LONGER_PATHS
) -> tuple[Paths, list[str]]:
    """Continues `paths` until they forget their start, and returns a last stretch that is half as long as they were.

    The paths' length is doubled until the means over their later half agree with those over the quarter before, to
    sampling error or to this share of each variable's size. If they never do, a note with the `advice` says so.
    """
    total, draws = len(paths.discrete), Draws(solved.problem, [seed, 1])
    columns, stretch = columns_along(solved, paths), total - total // 2
    earlier, later = columns[:, total // 4 : max(total // 2, 1)].mean(axis=1), columns[:, -stretch:].mean(axis=1)
    for doubling in range(_MOST_DOUBLINGS + 1):
        gaps, size = later - earlier, np.sqrt(np.mean(later**2, axis=1))
        noise = gaps.std(axis=1) / np.sqrt(max(gaps.shape[1] - 1, 1))
        moving = np.abs(gaps.mean(axis=1)) > np.maximum(_SIGNIFICANT * noise, tolerance * size + _ROUNDING * size.max())
        if not moving.any():
            return paths.last(stretch), []
        if doubling < _MOST_DOUBLINGS:
            stretches = []
            for _ in range(2 << doubling):
                last = Points(paths.x[:, -1], paths.discrete[-1], np.zeros(gaps.shape[1], np.int64))
                paths = simulate_from(solved, last, stretch + 1, draws).last(stretch)
                stretches.append(columns_along(solved, paths).mean(axis=1))
            earlier, later, total = later, np.mean(stretches, axis=0), total + len(stretches) * stretch
    name = [*solved.states.columns, *solved.policies.columns][moving.argmax()]
    return paths.last(stretch), [f"The mean of `{name}` is still moving after {total:,} periods. {advice}"]


def starting_points(solved: Solved, paths: int | None, given: Start) -> Points:
    """With no number of `paths`, as many as are given."""
    if not isinstance(given := {} if given is None else given, Mapping) or "t" in given:
        raise InputError('`start` gives states in period 0 by name, as in {"k": 1.0}.')
    columns, shape = columns_of(solved.states, given)
    _require_room(solved, 1, paths := paths or max(math.prod(shape), 1))
    centre, middle = solved.centre()
    if "t" in solved.states.names:
        centre[-1] = 0.0
    x, discrete = np.repeat(centre[:, None], paths, axis=1), np.full(paths, middle)
    points = Points(x, discrete, np.zeros(paths, np.int64))
    if not given:
        return points
    if shape not in ((), (1,), (paths,)):
        raise InputError(f"`start` has the shape {shape}. Give one point, or one for each of the {paths} paths.")
    block = dict(zip(solved.states.columns, np.vstack([x, solved.markov_values(points)]), strict=True))
    block |= {name: np.broadcast_to(column, paths) for name, column in columns.items()}
    points = points_of(solved, block, lambda _: "`start`")
    if solved.outside(points).any():
        raise InputError(f"{first_outside(solved, points, lambda _: '`start`')}. Start inside the box.")
    return points


def points_along(solved: Solved, paths: Paths) -> Points:
    """Path by path, and within a path period by period."""
    periods, count = paths.discrete.shape
    t = np.tile(np.arange(periods), count) * (solved.horizon is not None)
    return Points(paths.x.transpose(0, 2, 1).reshape(len(paths.x), len(t)), paths.discrete.T.ravel(), t)


def columns_along(solved: Solved, paths: Paths) -> Floats:
    """The states and then the policies, by period and path."""
    periods, count = paths.discrete.shape
    markov = (
        solved.markov_values(points_along(solved, paths))
        .reshape(solved.spaces[0].markov.size, count, periods)
        .swapaxes(1, 2)
    )
    return np.concatenate([paths.x, markov, paths.policy])


def simulated_table(
    solved: Solved,
    periods: int | None,
    paths: int,
    seed: int,
    start: Start,
    shocks: Mapping[str, ArrayLike] | None,
) -> pa.Table:
    """With `shocks`, even an empty one, the table also has the shocks that lead from each period to the next."""
    if shocks is None:
        return paths_table(solved, simulate(solved, periods, paths, seed, start))
    paths, draws = whole_number("paths", paths), Draws(solved.problem, whole_number("seed", seed, 0))
    draws.given = given_shocks(solved.problem, shocks, paths)
    if draws.given:
        name = min(draws.given, key=lambda name: len(draws.given[name]))
        periods = len(draws.given[name]) if periods is None else whole_number("periods", periods)
        if len(draws.given[name]) < min(periods, solved.horizon or periods):
            raise InputError(f"`{name}` is given for {len(draws.given[name])} periods, but the paths last {periods}.")
    if markov := {name: draws.given[name][0] for name in draws.given.keys() & solved.states.columns}:
        start = {**(start or {}), **markov}
    table = paths_table(solved, simulate_from(solved, starting_points(solved, paths, start), periods, draws))
    draws.shocks(paths)  # those of the last period
    for name, column in zip(solved.problem.shocks.layout.columns, np.stack(draws.drawn, axis=2), strict=True):
        table = table.append_column(f"shock_{name}" if name in table.column_names else name, pa.array(column.ravel()))
    return table


def paths_table(solved: Solved, paths: Paths) -> pa.Table:
    periods, count = paths.discrete.shape
    points, t = points_along(solved, paths), np.tile(np.arange(periods), count)
    columns = zip(solved.states.columns, [*points.x, *solved.markov_values(points)], strict=True)
    states = [(name, column) for name, column in columns if name != "t"]
    policies = zip(solved.policies.columns, [column.T.ravel() for column in paths.policy], strict=True)
    outside = ("outside_box", solved.outside(points).astype(np.int8))
    return table_of([("path", np.repeat(np.arange(count), periods)), ("t", t), *states, *policies, outside])
