"""The region that a solution's paths visit, to which a solve in many dimensions may keep (Judd et al., 2014).

Nearly all of a box in many dimensions lies toward its corners, where an economy never goes.
"""

import numpy as np

from gridsolve.approximation.fitted import Fitted
from gridsolve.arrays import Floats
from gridsolve.formats.text import rough
from gridsolve.problems.problem import Problem

_PATHS, _PERIODS = 64, 500
_EARLY = (0, 1, 2, 4, 8, 16, 32)
"""These periods are always among the points, since the centre may be far from where paths settle."""

_RARE = 1e-3
"""The share of periods that is left out at each end of each state's range."""

_MARGIN, _LEAST_MARGIN = 0.1, 0.02
"""Beside the points, for their next states: as a share of their own range, and of the box."""

_MOST_NAMED = 8
_ASTRAY = 1.0
"""Paths that go so many widths beyond the box are led by extrapolation, and tell nothing."""


def are_random(problem: Problem) -> bool:
    """Whether paths fill a region, and one that does not depend on the period or on where they start."""
    return problem.horizon is None and problem.shocks.count * problem.discrete_count > 1


@np.errstate(all="ignore")
def visited(problem: Problem, policy: Fitted, count: int) -> Floats | None:
    """So many points, one a row, of paths from the centre of the box. It is None if they go astray."""
    space, rng = problem.spaces[0], np.random.default_rng(0)
    x, states = np.tile(space.box.mean(axis=1)[:, None], _PATHS), np.full(_PATHS, problem.discrete_count // 2)
    (lowest, highest), seen = (space.box + _ASTRAY * np.ptp(space.box, axis=1, keepdims=True) * [-1, 1]).T, []
    for _ in range(_PERIODS):
        seen.append(x.T)
        blocks, u = problem.at(0, x, states), policy.at(x, states)
        ends = problem.graphs["controls"].evaluate(problem.functions, **blocks, **problem.control_blocks(u))
        u[: problem.controls.size] = np.clip(u[: problem.controls.size], ends["lower"], ends["upper"])
        blocks |= problem.control_blocks(u)
        decided = problem.evaluate("probabilities", **blocks) if "probabilities" in problem.graphs else None
        states = space.draw(states, rng, decided)
        x = problem.evaluate("transition", **blocks, e=problem.shocks.draw(_PATHS, rng), z_next=space.values(states))
        if not np.all((lowest < x.T) & (highest > x.T)):
            return None
    points = np.concatenate(seen)
    lower, upper = np.quantile(points, [_RARE, 1 - _RARE], axis=0)
    chosen = rng.permutation(points[np.all((lower <= points) & (points <= upper), axis=1)])[:count]
    chosen[: 2 * len(_EARLY) : 2] = [seen[t][path] for path, t in enumerate(_EARLY)]
    return chosen


def box_around(points: Floats, declared: Floats) -> Floats:
    """It passes the declared box only where the points do."""
    lower, upper = points.min(axis=0), points.max(axis=0)
    more = np.maximum(_MARGIN * (upper - lower), _LEAST_MARGIN * np.ptp(declared, axis=1))
    wider = np.clip(lower - more, declared[:, 0], None), np.clip(upper + more, None, declared[:, 1])
    return np.column_stack([np.minimum(lower, wider[0]), np.maximum(upper, wider[1])])


def note(box: Floats, names: list[str], over_the_box: float | None) -> str:
    """`over_the_box` is the error that was reached there, if there is an estimate of it."""
    ranges = [f"{name} in [{low:.4g}, {high:.4g}]" for name, (low, high) in zip(names, box.tolist(), strict=True)]
    reached = "" if over_the_box is None else f" (the error there was about {rough(over_the_box)})"
    return (
        f"The target could not be met on the whole box{reached}, so the solver kept to the region that simulated paths "
        f"visit: {', '.join(ranges[:_MOST_NAMED])}{', and so on' * (len(ranges) > _MOST_NAMED)}. The estimated error "
        "covers only points on such paths, and elsewhere the error may be larger."
    )
