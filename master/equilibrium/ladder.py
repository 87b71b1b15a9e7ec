"""Which grids time iteration works on: coarse ones first, then the model's own, then refinements of it."""

from collections.abc import Callable, Sequence

import numpy as np

from gridsolve.approximation.grids import Grid, Interpolant, coefficients_of, refined, regular_grid
from gridsolve.approximation.policy import PolicyGrids, unpack
from gridsolve.approximation.sparse import SparseGrid
from gridsolve.arrays import Floats, part
from gridsolve.errors import InputError, SolveError
from gridsolve.formats.record import Record
from gridsolve.modelling.system import System

Source = Callable[[Floats, int], Floats]
"""A policy at points of a discrete state, one a row."""

_SMALL = 150
"""A grid with fewer nodes costs too little to be worth a coarser one before it."""


def resolutions(system: System) -> list[int]:
    """The levels, or degrees, of the regular grids to solve on. The last is the model's own."""
    settings, dimensions = system.settings, system.space.dimensions
    if settings["approximation"] == "chebyshev":
        found = [settings["degree"]]
        while found[0] > 2 and (found[0] + 1) ** dimensions > _SMALL:
            found.insert(0, max(2 * found[0] // 3, 2))
    else:
        found = [settings["level"]]
        while found[0] > 2 and SparseGrid.count(dimensions, found[0], settings["basis"]) > _SMALL:
            found.insert(0, found[0] - 1)
    return found


def regular(system: System, resolution: int) -> PolicyGrids:
    settings, space = {**system.settings, "level": resolution, "degree": resolution}, system.space
    return PolicyGrids([regular_grid(settings, space.box)] * space.discrete_count)


def values_on(grids: PolicyGrids, source: Source) -> Floats:
    return np.concatenate([source(grid.points, discrete) for discrete, grid in enumerate(grids.each)])


def given(system: System, method: str, t: int = 0) -> Source:
    """The model's `guess` or `terminal`."""
    return lambda points, discrete: system.given_policy(method, points.T, discrete, t).T


def interpolated(policy: Sequence[Interpolant]) -> Source:
    return lambda points, discrete: policy[discrete](points)


def finer_grids(system: System, policy: Sequence[Interpolant]) -> PolicyGrids | None:
    """The grids with children for the points whose surplus matters, or None if none lacks any.

    No point is ever taken away, so the grids settle.
    """
    if system.settings["threshold"] is None:
        return None
    finer = [_refined(system, interpolant) for interpolant in policy]
    return None if all(grid is own.grid for grid, own in zip(finer, policy, strict=True)) else PolicyGrids(finer)


def adapted(system: System, grids: PolicyGrids, source: Source, most: float = np.inf) -> tuple[PolicyGrids, Floats]:
    """The grids refined to suit a policy that is known, until one has `most` points, and its values on them."""
    values = values_on(grids, source)
    while grids.largest < most and (finer := finer_grids(system, grids.fit(values))):
        grids, values = finer, values_on(finer, source)
    return grids, values


def _refined(system: System, interpolant: Interpolant) -> Grid:
    surpluses = coefficients_of(interpolant)
    if "indicator" in system.graphs:
        (sizes,) = system.graphs["indicator"].evaluate(system.functions, surplus=surpluses.T)["value"]
        if np.isnan(sizes).any():
            surplus = system.policy.describe(surpluses[np.isnan(sizes).argmax()])
            raise SolveError(f"`indicator` is NaN for the surpluses {surplus}. They may be negative or 0.")
    else:
        sizes = np.abs(surpluses).max(axis=1)
    return refined(interpolant.grid, sizes, system.settings)


def earlier_policy(system: System, model: Record, state: Record) -> tuple[Source, int]:
    """An earlier run's policy, by the names of this model, and the size of its largest grid.

    Each discrete state takes the nearest of the earlier run's, and a column that it lacks takes the guess.
    """
    old, space = System(model, {}), system.space
    if old.space.layout != space.layout:
        raise InputError(
            f"The earlier run has the states {', '.join(old.space.layout.columns)}, but this model has "
            f"{', '.join(space.layout.columns)}. Start from a run with the same states, or from none."
        )
    if old.settings["horizon"] is not None:
        raise InputError("The earlier run has a `horizon`, so it has no one policy to start from.")
    policy = unpack(part(state.arrays, "0/"))
    shared = [column for column in system.policy.columns if column in old.policy.columns]
    if not shared:
        raise InputError(f"The earlier run's policy has none of {', '.join(system.policy.names)}. Start from another.")
    here, there = ([layout.columns.index(column) for column in shared] for layout in (system.policy, old.policy))
    old_values = old.space.values(np.arange(old.space.discrete_count))

    def source(points: Floats, discrete: int) -> Floats:
        nearest = np.abs(old_values - space.values(discrete)[:, None]).sum(axis=0).argmin()
        whole = len(shared) == system.policy.size
        values = np.empty((len(points), len(shared))) if whole else given(system, "guess")(points, discrete)
        values[:, here] = policy[nearest](points)[:, there]
        return values

    return source, max(len(interpolant.grid) for interpolant in policy)
