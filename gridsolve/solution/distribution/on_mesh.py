"""A distribution without simulation: on meshes that are halved until the means settle."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gridsolve.approximation.grading import crowding
from gridsolve.arrays import Floats
from gridsolve.formats.text import rough
from gridsolve.solution.check import BRUSH, OUTSIDE
from gridsolve.solution.distribution import chain
from gridsolve.solution.distribution.mesh import Cloud, Mesh
from gridsolve.solution.distribution.population import Conduct, Found, Population
from gridsolve.solution.evaluator import require_code
from gridsolve.solution.motion import Motion, Outcomes
from gridsolve.solution.solved import Solved

FIRST_CELLS = {0: 1, 1: 50, 2: 32, 3: 10}
"""Along each axis of the first mesh, by the number of continuous states."""

_FEWEST_CELLS = {1: 200}
"""Quantiles need so many, even where the means have settled on fewer."""

_MOST_NODES, _MOST_UNTRACED_NODES, _MOST_MOVES = 300_000, 5_000, 8_000_000
_ADAPTATIONS, _UNEVEN = 3, 2.0
"""The first mesh's knots move at most so many times, and only while some cells should be so many times narrower."""

_CROWDED = 0.2
_DUST = 1e-13
"""A node with less mass is dropped from a period, which saves solving for its policy."""


class Pass(NamedTuple):
    """What one mesh gives."""

    populations: list[Population]
    beyond: Floats
    """The mass that is stopped at the lower faces, and at the upper, in the period where that is most."""

    classes: int = 1


def fits(solved: Solved, cells: int) -> bool:
    """Whether a mesh with so many cells along each axis is affordable."""
    problem = solved.problem
    nodes = (cells + 1) ** problem.dimensions * problem.discrete_count
    moves = 1 if problem.kind == "hjb" else Motion(solved.evaluator).outcome_count * 2**problem.dimensions
    return nodes <= (_MOST_UNTRACED_NODES if problem.untraced else _MOST_NODES) and nodes * moves <= _MOST_MOVES


def on_mesh(solved: Solved, start: Cloud, tolerance: float) -> Found:
    """Each two meshes of a long run are extrapolated: halving leaves 1/2 of an upwind error, and 1/4 of a lottery's."""
    cells, extrapolates = FIRST_CELLS[solved.problem.dimensions], solved.horizon is None
    passes = _LongRun(solved, start) if extrapolates else _by_period(solved, start)
    left = 1 / 2 if solved.problem.kind == "hjb" else 1 / 4
    last = passes(cells)
    best, errors = last.populations, np.zeros((len(last.populations), len(last.populations[0].columns)))
    worst = np.inf if solved.problem.dimensions else 0.0
    fewest = _FEWEST_CELLS.get(solved.problem.dimensions, 0)
    while (worst > tolerance or cells < fewest) and fits(solved, 2 * cells):
        cells, before = 2 * cells, last
        last = passes(cells)
        better = [_extrapolated(before.populations[0], last.populations[0], left)] if extrapolates else last.populations
        errors = np.abs([new.means - old.means for new, old in zip(better, best, strict=True)])
        best, worst = better, float(np.max(errors / [own.sizes for own in better]))
    doubts = _piles(solved, last.beyond)
    if worst > 10 * tolerance:
        doubts.append(f"The means still moved by {rough(worst)} of their size on the finest grid that was affordable.")
    return Found(best, errors, doubts, last.classes)


class _LongRun:
    """Each call after the first halves the mesh."""

    def __init__(self, solved: Solved, start: Cloud) -> None:
        self._solved, self._start = solved, start
        self._mesh: Mesh | None = None
        self._last: Cloud | None = None

    def __call__(self, cells: int) -> Pass:
        if self._mesh is not None:
            return self._on(self._mesh.halved())
        found = even = self._on(Mesh.even(_domain(self._solved, 0), cells, self._solved.problem.discrete_count))
        for _ in range(_ADAPTATIONS * bool(self._solved.problem.dimensions)):
            assert self._mesh is not None and self._last is not None
            mesh = self._mesh.suited_to(self._last.mass)
            if found is not even and max(map(crowding, self._mesh.axes, mesh.axes)) < _UNEVEN:
                break
            found = self._on(mesh)
        return found

    def _on(self, mesh: Mesh) -> Pass:
        solved, nodes = self._solved, mesh.cloud(np.ones(mesh.size))
        conduct, outcomes = Conduct.at(solved, nodes, 0), None
        if solved.problem.kind == "hjb":
            moves, variance = _forward_moves(solved, mesh, nodes, conduct.policy)
        else:
            outcomes = conduct.outcomes(solved, nodes, 0)
            moves = chain.lottery_moves(mesh, outcomes)
        near = None if self._last is None else mesh.deposit(self._last)
        mass, classes = _long_run(mesh, nodes, moves, outcomes, self._start, near)
        self._mesh, self._last = mesh, nodes._replace(mass=mass)
        if outcomes is None:  # A lower bound is taken for a constraint, and so is one that reflects a diffusion.
            stopped = (nodes.x == _domain(solved, 0)[:, 1:]) & (variance == 0)
            beyond = np.array([np.zeros(len(stopped)), stopped @ mass])
        else:
            beyond = _beyond(_arrivals(outcomes, mass), _domain(solved, 0))
        return Pass([conduct.population(solved, self._last, 0)], beyond, classes)


def _long_run(
    mesh: Mesh, nodes: Cloud, moves: chain.Moves, outcomes: Outcomes | None, start: Cloud, near: Floats | None
) -> tuple[Floats, int]:
    """Some faces are never left, and never quite reached either, as when wealth grows in proportion to itself.

    A mesh would leak all its mass into one in the end. So such a face is left out, unless the mass then crowds it.
    """
    (origins, targets, _), is_local = moves, outcomes is None
    sealed, beside = np.zeros((2, mesh.size), bool)
    for number, axis in enumerate(mesh.axes):
        for end, neighbour, outward in ((axis[0], axis[1], -1), (axis[-1], axis[-2], 1)):
            face = nodes.x[number] == end
            is_hit = outcomes and np.any((outward * (outcomes.x[number] - end) >= 0) & ~face[outcomes.origin])
            if not (is_hit or np.any(face[origins] & ~face[targets]) or np.any(start.x[number] == end)):
                sealed, beside = sealed | face, beside | (nodes.x[number] == neighbour)
    first = mesh.deposit(start)
    if sealed.any() and first[kept := ~sealed].any():
        mass = np.zeros(mesh.size)
        mass[kept], classes = chain.long_run(moves.among(kept), first[kept], None, is_local)
        if mass[beside].sum() < _CROWDED:
            return mass, classes + 1
    return chain.long_run(moves, first, near, is_local)


def _by_period(solved: Solved, start: Cloud) -> Callable[[int], Pass]:
    states = solved.problem.discrete_count

    def one_pass(cells: int) -> Pass:
        cloud, populations, beyond = start, [], np.zeros((2, len(start.x)))
        for t in range(solved.horizon or 0):
            conduct = Conduct.at(solved, cloud, t)
            populations.append(conduct.population(solved, cloud, t))
            if t + 1 != solved.horizon:
                cloud = _arrivals(conduct.outcomes(solved, cloud, t), cloud.mass)
                box = _domain(solved, t + 1)
                cloud, beyond = _gathered(cloud, box, cells, states), np.maximum(beyond, _beyond(cloud, box))
        return Pass(populations, beyond)

    return one_pass


def _gathered(cloud: Cloud, box: Floats, cells: int, states: int) -> Cloud:
    """On a mesh that spans the points, unless they are fewer than its nodes."""
    cloud = cloud._replace(x=np.clip(cloud.x, box[:, :1], box[:, 1:])).where(np.flatnonzero(cloud.mass))
    if len(cloud.mass) <= cells ** len(box):
        return cloud
    lower, upper = cloud.x.min(axis=1), cloud.x.max(axis=1)
    mesh = Mesh.even(np.column_stack([lower, np.maximum(upper, lower + 1e-6 * np.ptp(box, axis=1))]), cells, states)
    mass = mesh.deposit(cloud)
    for _ in range(2):
        mass = (mesh := mesh.suited_to(mass)).deposit(cloud)
    return mesh.cloud(mass / mass[mass > _DUST].sum()).where(np.flatnonzero(mass > _DUST))


def _domain(solved: Solved, t: int) -> Floats:
    """The box, or the wider domain that the solver worked on."""
    declared, working = solved.space(t).box, solved.attempt.discretisation.box(t)
    return np.column_stack([np.minimum(declared, working)[:, 0], np.maximum(declared, working)[:, 1]])


def _forward_moves(solved: Solved, mesh: Mesh, nodes: Cloud, policy: Floats) -> tuple[chain.Moves, Floats]:
    """With them comes each state's variance at each node."""
    from gridsolve.solution.hjb import HJBEvaluator

    evaluator = solved.evaluator
    assert isinstance(evaluator, HJBEvaluator)
    require_code(solved.problem.untraced, solved.functions)
    drift, volatility, varying, going = evaluator.motion_under(policy, nodes.x, nodes.discrete)
    targets, rates = chain.diffusion_rates(mesh, nodes, drift, volatility**2)
    every, (fixed_targets, fixed_rates) = np.arange(mesh.size), evaluator.problem.fixed_jumps
    states = np.concatenate([fixed_targets, evaluator.problem.jump_targets])[:, nodes.discrete]
    targets += list(every - nodes.discrete + states)
    rates += *(going * fixed_rates[:, nodes.discrete]), *varying
    return chain.Moves.of(every, np.array(targets), np.array(rates)), volatility**2


def _arrivals(outcomes: Outcomes, mass: Floats) -> Cloud:
    return Cloud(outcomes.x, outcomes.discrete, mass[outcomes.origin] * outcomes.chance)


def _beyond(cloud: Cloud, box: Floats) -> Floats:
    lower, upper = (box + BRUSH * np.ptp(box, axis=1, keepdims=True) * [-1, 1]).T[:, :, None]
    return np.array([cloud.x < lower, cloud.x > upper]) @ cloud.mass


def _piles(solved: Solved, beyond: Floats) -> list[str]:
    columns, proviso = solved.spaces[0].continuous.columns, solved.problem.kind == "hjb"
    return [
        f"{beyond[side, axis]:.1%} of the mass piles up at the {('lower', 'upper')[side]} bound of `{columns[axis]}`. "
        f"{'Unless that is part of the model, widen' if proviso else 'It would go further, so widen'} the box."
        for side, axis in np.argwhere(beyond >= OUTSIDE)
    ]


def _extrapolated(coarse: Population, fine: Population, left: float) -> Population:
    """The fine masses, tilted as little as can be so that each mean and spread loses the error that is `left`."""
    centre = fine.means[:, None]
    scale = np.maximum(np.sqrt((fine.columns - centre) ** 2 @ fine.mass), 1e-6 * fine.sizes)[:, None]
    rough_moments, moments = (
        np.vstack([z := (own.columns - centre) / scale, np.sqrt(1 + z**2)]) for own in (coarse, fine)
    )
    wanted, mass = (moments @ fine.mass - left * rough_moments @ coarse.mass) / (1 - left), fine.mass
    for _ in range(4):
        gaps = moments - (moments @ mass)[:, None]
        slopes = np.linalg.lstsq((gaps * mass) @ gaps.T, wanted - moments @ mass, rcond=1e-6)[0]
        mass = mass * np.exp(np.clip(slopes @ gaps, -1, 1))
        mass = mass / mass.sum()
    return Population(fine.columns, mass)
