"""Advice on nodes that have no solution. Each cause is tested, by solving them again with that one thing changed."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gridsolve.arrays import Floats, Integers
from gridsolve.problems.exits import exits_of
from gridsolve.worker.equilibrium.conditions import NextPeriod
from gridsolve.worker.equilibrium.nodes import DEPTHS, Nodes, at_depth
from gridsolve.worker.equilibrium.rescue import Rescue

_MOST_NODES, _MOST_TRIED = 24, 4
"""How many of the unsolved nodes are tested, and for how many controls or faces of the box."""

_CUTS = (0.01, 0.05, 0.1, 0.2, 0.35, 0.5, 0.75)
"""The shares of the box that may be cut off at a face."""

_RANK, _ON_A_BOUND = 1e-10, 1e-9


def advice(rescue: Rescue) -> str:
    tests = _Tests(rescue)
    return (
        tests.repeated_equation()
        or tests.wrong_sign()
        or tests.pole_on_a_face()
        or tests.next_policy()
        or tests.box(_CUTS[1:])
        or "No other start, policy for next period or narrower box gave a solution. Check the equation and the bounds."
    )


class _Tests:
    """Each gives its advice if the change cures the nodes, and otherwise nothing."""

    def __init__(self, rescue: Rescue) -> None:
        batch, left = rescue.batch, rescue.left
        left = left[np.unique(np.linspace(0, len(left) - 1, _MOST_NODES).astype(np.int64))]
        self.problem, self.conditions, self.u = batch.problem, batch.conditions, rescue.u[:, left]
        self.x, self.states = batch.conditions.x[:, left], batch.conditions.states[left]
        self.scale, self.tolerance, self.space = batch.scale, batch.tolerance, batch.problem.spaces[0]
        self.batch = self._batch(self.x)

    def _batch(self, x: Floats, later: NextPeriod | None = None) -> Nodes:
        return Nodes(self.conditions.at(x, self.states, later), self.scale, self.tolerance)

    def _solution(self, batch: Nodes) -> Floats | None:
        u, solved = batch.from_any([self.u, *batch.other_starts()], batch.all)
        return u if solved.all() else None

    def _other_policies(self) -> Iterator[NextPeriod]:
        """With each control at one depth within its bounds, which rises across the box so that it is no constant."""
        problem, later, unknowns = self.problem, self.conditions.later, len(self.scale)
        grids = later.whole.grids
        x = np.concatenate([basis.points for basis in grids.each]).T
        states: Integers = np.repeat(later.known, [len(basis) for basis in grids.each])
        blocks = problem.at(problem.following(self.conditions.t), x, states)
        lower, upper = problem.graphs["controls"].evaluate(problem.functions, **blocks).values()
        place = ((x.T - self.space.lower) / (self.space.upper - self.space.lower)).sum(axis=1) / max(len(x), 1)
        rise = 0.1 * np.outer(np.linspace(1, 0.5, unknowns), np.clip(place, 0, 1) - 1)
        for depth in DEPTHS[:3]:
            values = later.whole.at_nodes.copy()
            values[:, :unknowns] = at_depth(depth * (1 + rise), lower, upper, self.scale, values[:, :unknowns].T).T
            yield replace(later, parts=[grids.fit(values)])

    def repeated_equation(self) -> str:
        """The Jacobian must be singular at other points too, and under other policies."""
        involved, tested = np.ones(len(self.scale), bool), False
        for batch in (self.batch, *(self._batch(self.x, later) for later in self._other_policies())):
            for u in (self.u, *batch.other_starts()):
                jacobians = batch.linearised(u, batch.all)[1]
                scaled = jacobians * self.scale / batch.units(jacobians).T[:, :, None]
                if (sound := np.isfinite(scaled).all(axis=(1, 2))).any():
                    combinations, sizes, _ = np.linalg.svd(scaled[sound])
                    if sizes[:, -1].max() > _RANK:
                        return ""
                    involved &= np.abs(combinations[:, :, -1]).max(axis=0) > _RANK**0.5
                    tested = True
        names = [f"`{name}`" for name, own in zip(self.problem.controls.columns, involved, strict=True) if own]
        if not tested or not names:
            return ""
        if len(names) == 1:
            return f"The equation of {names[0]} does not move with today's controls. Replace it by one that does."
        return (
            f"The equations of {' and '.join(names[:6])} are not independent at any point that was tried, so one is "
            "missing. Replace one of them by the condition that was left out."
        )

    def wrong_sign(self) -> str:
        """The opposite sign must solve the nodes at a bound, and make the residual rise with its own control there."""
        batch, scale = self.batch, self.scale[:, None]
        room = np.minimum(self.u - batch.floor, batch.ceiling - self.u).min(axis=1) / self.scale
        for control in [k for k in np.argsort(room, kind="stable").tolist() if room[k] < np.inf][:_MOST_TRIED]:
            if (u := self._solution(other := batch.with_opposite_sign(control))) is None:
                continue
            held = np.minimum(u - batch.floor, batch.ceiling - u) <= _ON_A_BOUND * scale
            binds, identity = held[control].copy(), np.eye(len(u))
            held[control] = False
            jacobians = np.where(held.T[:, :, None], identity, np.nan_to_num(other.linearised(u, batch.all)[1]))
            rises = np.linalg.pinv(jacobians)[:, control, control] > 0
            if binds.any() and rises[binds].all():
                name = self.problem.controls.columns[control]
                return (
                    f"Give the equation of `{name}` the opposite sign, with which it has a solution there. A residual "
                    "must be above 0 where its control is at a lower bound, and below 0 at an upper one."
                )
        return ""

    def pole_on_a_face(self) -> str:
        return self.box(_CUTS[:1])

    def box(self, cuts: tuple[float, ...]) -> str:
        """The nodes must have solutions once they are moved in from one face."""
        widths = self.space.upper - self.space.lower
        shares = (self.x - self.space.lower[:, None]) / widths[:, None]
        depths = np.column_stack([shares.max(axis=1), 1 - shares.min(axis=1)])
        faces = [divmod(face, 2) for face in np.argsort(depths.ravel(), kind="stable")[:_MOST_TRIED].tolist()]
        for cut, (axis, side) in ((cut, face) for cut in cuts for face in faces if depths[face] < cut):
            x, bound = self.x.copy(), self.space.box[axis, side]
            x[axis] = moved = bound + cut * widths[axis] * (1 - 2 * side)
            if self._solution(self._batch(x)) is not None:
                name = self.space.continuous.columns[axis]
                return (
                    f"{('Raise the lower', 'Lower the upper')[side]} bound of `{name}` in `states` from {bound:g} to "
                    f"{moved:.4g}, where there is a solution."
                )
        return ""

    def next_policy(self) -> str:
        """The nodes must have solutions under another policy. The one in hand is at fault where it is used."""
        found = (self._solution(self._batch(self.x, later)) for later in self._other_policies())
        if all(u is None for u in found):
            return ""
        problem, t = self.problem, self.conditions.t
        cause = "Under another policy for next period there is a solution."
        if problem.horizon == t + 1:
            return f"{cause} Check `terminal`."
        if problem.horizon is None:
            cause += " Give a `guess` that is nearer the solution, and well inside the bounds."
        outputs = np.zeros((problem.policy.size - len(self.u), len(self.states)))
        exits = exits_of(problem, t, self.x, self.states, np.vstack([self.u, outputs]))
        return f"{cause} {exits.advice(self.space, 'policy')}".strip()
