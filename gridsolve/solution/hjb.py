"""A solved HJB model: its value and policy are interpolated, and a simulated period is one unit of time."""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from gridsolve.arrays import Floats, Integers
from gridsolve.master.attempt import Attempt
from gridsolve.problems.hjb import HJBProblem
from gridsolve.solution.diffusion import Diffusion, Motion
from gridsolve.solution.evaluator import Evaluator, Move, require_code

if TYPE_CHECKING:
    from gridsolve.worker.hjb.hamiltonian import Hamiltonian

_NEAR, _OFTEN = 0.01, 0.05
"""A check tells of a bound if paths meet it, or end a period within this share of the box of it, this often."""

_PATHS, _PERIODS = 100, 200
_LEAST_STEP = 1e-6
"""Nearer to a face than this share of a step, the slope is the face's own."""


class HJBEvaluator(Evaluator):
    problem: HJBProblem

    def __init__(self, problem: HJBProblem, attempt: Attempt) -> None:
        super().__init__(problem, attempt)
        self._space, self._grids = problem.spaces[0], self.function(0).grids
        self.grid = self._grids.each[0]

    @cached_property
    def table(self) -> Floats:
        """The value and then the policy, by point, discrete state and column."""
        return self._grids.across(self.function(0).at_nodes).reshape(len(self.grid), self._space.discrete_count, -1)

    @cached_property
    def _values(self) -> Callable[[Floats], Floats]:
        return self.grid.function(self.grid.fit(self.table[..., 0]))

    @cached_property
    def _curvatures(self) -> Callable[[Floats], Floats]:
        """A broken line has no curvature between its nodes, so their second differences are interpolated."""
        from gridsolve.worker.hjb.scheme import Scheme

        timed = self.problem.duration is not None
        scheme = Scheme(self.hamiltonian, self.grid.with_axes(self.grid.axes[:-1]) if timed else self.grid)
        values = self.table[..., 0].reshape(scheme.size // self._space.discrete_count, -1, self._space.discrete_count)
        seconds = [scheme.differences(scheme.coefficients(own.ravel()))[1].second.T for own in values.swapaxes(0, 1)]
        by_point = np.reshape(seconds, (len(seconds), len(values), -1)).swapaxes(0, 1)
        return self.grid.function(self.grid.fit(by_point.reshape(len(self.grid), -1)))

    @cached_property
    def hamiltonian(self) -> "Hamiltonian":
        from gridsolve.worker.hjb.hamiltonian import Hamiltonian

        require_code(self.problem.untraced, self.problem.functions)
        return Hamiltonian(self.problem)

    def value(self, x: Floats, discrete: Integers, t: int) -> Floats:
        if self.problem.stops:
            return self._reported(x, discrete)[0]
        return self._values(x.T)[np.arange(len(discrete)), discrete]

    def policy(self, x: Floats, discrete: Integers, t: int) -> Floats:
        return self._reported(x, discrete)[1:]

    def _reported(self, x: Floats, discrete: Integers) -> Floats:
        for name in ("controls", "payoff")[: 1 + self.problem.stops]:
            require_code(self.problem.graphs[name].calls, self.problem.functions)
        return self.problem.reported(self.function(0).at(x, discrete), x, discrete)

    def _steps(self, x: Floats) -> Floats:
        """The grid's own at each point. On a sparse grid they are the finest."""
        if not self.grid.is_graded:
            return np.broadcast_to((np.ptp(self.grid.box, axis=1) / self.grid.finest_cells)[:, None], x.shape)
        return np.array([np.interp(own, k, np.gradient(k)) for own, k in zip(x, self.grid.axes, strict=True)])

    def errors(self, x: Floats, discrete: Integers, t: int) -> Floats:
        """The residual of the equation, with the controls chosen afresh at x, as a share of the range of ρ v."""
        from gridsolve.worker.hjb.steps import value_range
        from gridsolve.worker.hjb.upwind import Slopes

        problem, space, hamiltonian, each = self.problem, self._space, self.hamiltonian, np.arange(len(discrete))
        states, d = {"x": x, "z": space.values(discrete)}, problem.moving.dimensions
        values = self._values(x.T)
        value = values[each, discrete]
        backward, forward = np.zeros((2, *x.shape))
        backward[:d], forward[:d] = hamiltonian.face_slopes(states)
        for j, step in enumerate(self._steps(x)):
            for slope, ahead in ((forward, step), (backward, -step)):
                ghost = x.copy()
                ghost[j] = np.clip(x[j] + ahead, space.lower[j], space.upper[j])
                gap, change = ghost[j] - x[j], self._values(ghost.T)[each, discrete] - value
                np.divide(change, gap, out=slope[j], where=np.abs(gap) > _LEAST_STEP * step)
        second = np.zeros((d, len(each)))
        if hamiltonian.diffusing:
            second = self._curvatures(x.T).reshape(len(each), -1, d)[each, discrete].T
        slopes, jumps = (
            Slopes(forward[:d], backward[:d], second),
            values[each, problem.jump_targets[:, discrete]] - value,
        )
        blocks = states | {"v": value[None], "central": slopes.central(), "jumps": jumps}
        flows = hamiltonian.flows(blocks, slopes, hamiltonian.best(blocks, slopes)[0])
        targets, rates = problem.fixed_jumps[0][:, discrete], problem.fixed_jumps[1][:, discrete]
        residual = (
            flows.total(slopes) + np.sum(rates * (values[each, targets] - value), axis=0) - flows.discount * value
        )
        residual += np.sum(flows.rates * jumps, axis=0) + forward[d:].sum(axis=0)
        rate = flows.discount if flows.discount.min() > 0 else np.abs(flows.discount).mean() or 1.0
        if problem.stops:
            residual = np.fmax(residual, rate * (self._evaluate("payoff", **states)["value"][0] - value))
        return np.abs(residual) / (rate * value_range(self.table[..., 0]))

    def motion(self, x: Floats, discrete: Integers) -> Motion:
        return self.motion_under(self.policy(x, discrete, 0), x, discrete)

    def motion_under(self, policy: Floats, x: Floats, discrete: Integers) -> Motion:
        """A path that has stopped stays where it is, and time passes for all."""
        problem = self.problem
        blocks = {"x": x, "z": self._space.values(discrete), "u": policy}
        going = 1 - policy[-1] if problem.stops else 1.0
        drift, volatility = np.ones(x.shape), np.zeros(x.shape)
        for rows, name in ((drift, "drift"), (volatility, "volatility")):
            rows[: problem.moving.dimensions] = going * self._evaluate(name, **blocks)["value"]
        rates = going * self._evaluate("rates", **blocks)["value"] if problem.decided else np.empty((0, len(x.T)))
        return Motion(drift, volatility, rates, np.broadcast_to(going, len(discrete)) > 0)

    @cached_property
    def _diffusion(self) -> Diffusion:
        return Diffusion(self._space, self.motion, self.problem.time_step, self.problem.jump_targets)

    def law_of_motion(self) -> Move:
        return lambda x, discrete, u, t, rng: self._diffusion.move(x, discrete, rng)[:2]

    def warnings(self, rng: np.random.Generator) -> list[str]:
        """No path leaves the box, so the sign that the answer depends on a bound is time spent at it."""
        if self.problem.duration or self.problem.stops:  # Their paths do not settle.
            return []
        space, count = self._space, _PATHS
        x = rng.uniform(space.lower, space.upper, (count, space.dimensions)).T
        discrete, bounds = rng.integers(space.discrete_count, size=count), np.array([space.lower, space.upper])
        margin, reached = _NEAR * (space.upper - space.lower)[:, None], []
        for _ in range(_PERIODS):
            x, discrete, met = self._diffusion.move(x, discrete, rng)
            reached.append(met | (np.abs(x - bounds[:, :, None]) < margin))
        often = np.mean(reached[_PERIODS // 2 :], axis=(0, 3))
        often[0] *= self.motion(x, discrete).volatility.any(axis=1)  # With no noise, it is taken for a borrowing limit.
        return [
            f"`{name}` is at its {side} bound in {share:.0%} of the periods. "
            "Unless that is part of the model, widen it."
            for name, shares in zip(space.continuous.columns, often.T, strict=True)
            for side, share in zip(("lower", "upper"), shares, strict=True)
            if share > _OFTEN
        ]

    def _evaluate(self, name: str, **blocks: Floats) -> dict[str, Floats]:
        require_code(self.problem.graphs[name].calls, self.problem.functions)
        return self.problem.graphs[name].evaluate(self.problem.functions, **blocks)
