"""Simulated paths of a solution, from a given or a default start."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from gridsolve.errors import InputError, SolveError, whole_number
from gridsolve.formats.tables import table_of
from gridsolve.memory import require_memory
from gridsolve.solution.evaluator import Paths, follow
from gridsolve.solution.points import columns_of, first_outside, points_of
from gridsolve.solution.solved import Points, Solved
from gridsolve.threads import one_thread

PERIODS = 1000
"""The length of a path with no horizon, unless another is asked for."""


def simulate(solved: Solved, periods: int | None, paths: int, seed: int, start: Mapping[str, Any] | None) -> Paths:
    """A finite horizon ends the paths early."""
    periods = solved.horizon or PERIODS if periods is None else whole_number("periods", periods)
    periods, paths = min(periods, solved.horizon or periods), whole_number("paths", paths)
    require_memory(
        32 * periods * paths * (solved.states.size + solved.policies.size + 3),
        f"{paths:,} paths of {periods:,} periods",
        "Simulate fewer at a time, each batch with its own seed.",
    )
    times = range(periods) if solved.horizon else [0] * periods
    rng = np.random.default_rng(whole_number("seed", seed, 0))
    with one_thread():
        first = _start(solved, paths, start or {})
        found = follow(solved.evaluator, np.ascontiguousarray(first.x), first.discrete, times, rng)
    if not (finite := np.isfinite(found.x).all(axis=(0, 2)) & np.isfinite(found.policy).all(axis=(0, 2))).all():
        raise SolveError(
            f"The simulation is not finite in period {np.argmin(finite)}. It may have left the box, where the "
            "solution is extrapolated: simulate fewer periods to see which bound to widen."
        )
    return found


def _start(solved: Solved, paths: int, given: Mapping[str, Any]) -> Points:
    centre, middle = solved.centre()
    x, discrete = np.repeat(centre[:, None], paths, axis=1), np.full(paths, middle)
    points = Points(x, discrete, np.zeros(paths, np.int64))
    if not isinstance(given, Mapping) or "t" in given:
        raise InputError('`start` gives states in period 0 by name, as in {"k": 1.0}.')
    if not given:
        return points
    columns, shape = columns_of(solved.states, given)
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


def paths_table(solved: Solved, paths: Paths) -> pa.Table:
    periods, count = paths.discrete.shape
    points, t = points_along(solved, paths), np.tile(np.arange(periods), count)
    states = zip(solved.states.columns, [*points.x, *solved.markov_values(points)], strict=True)
    policies = zip(solved.policies.columns, [column.T.ravel() for column in paths.policy], strict=True)
    outside = ("outside_box", solved.outside(points).astype(np.int8))
    return table_of([("path", np.repeat(np.arange(count), periods)), ("t", t), *states, *policies, outside])
