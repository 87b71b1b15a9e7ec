"""A solved HJB model: its value and policy are interpolated, and a simulated period is one unit of time."""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from gridsolve.arrays import Floats, Integers
from gridsolve.master.attempt import Attempt
from gridsolve.problems.hjb import HJBProblem
from gridsolve.solution.diffusion import Diffusion
from gridsolve.solution.evaluator import Evaluator, Move, require_code

if TYPE_CHECKING:
    from gridsolve.worker.hjb.hamiltonian import Hamiltonian

_NEAR, _OFTEN = 0.01, 0.05
"""A check tells of a bound if paths meet it, or end a period within this share of the box of it, this often."""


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

        scheme = Scheme(self.hamiltonian, self.grid)
        _, slopes = scheme.differences(scheme.coefficients(self.table[..., 0].ravel()))
        return self.grid.function(self.grid.fit(slopes.second.T.reshape(len(self.grid), -1)))

    @cached_property
    def hamiltonian(self) -> "Hamiltonian":
        from gridsolve.worker.hjb.hamiltonian import Hamiltonian

        require_code(self.problem.untraced, self.problem.functions)
        return Hamiltonian(self.problem)

    def value(self, x: Floats, discrete: Integers, t: int) -> Floats:
        return self._values(x.T)[np.arange(len(discrete)), discrete]

    def policy(self, x: Floats, discrete: Integers, t: int) -> Floats:
        if not self.problem.policy.size:
            return np.empty((0, len(discrete)))
        bounds = self._evaluate("controls", x=x, z=self._space.values(discrete))
        return np.clip(self.function(0).at(x, discrete)[1:], bounds["lower"], bounds["upper"])

    def errors(self, x: Floats, discrete: Integers, t: int) -> Floats:
        """The residual of the equation, with the controls chosen afresh at x, as a share of the range of ρ v."""
        from gridsolve.worker.hjb.scheme import jump_rates
        from gridsolve.worker.hjb.steps import value_range
        from gridsolve.worker.hjb.upwind import Slopes

        space, hamiltonian, each = self._space, self.hamiltonian, np.arange(len(discrete))
        states = {"x": x, "z": space.values(discrete)}
        values, steps = self._values(x.T), (space.upper - space.lower) / self.grid.finest_cells
        value = values[each, discrete]
        backward, forward = (np.broadcast_to(face, x.shape).copy() for face in hamiltonian.face_slopes(states))
        for j, step in enumerate(steps):
            for slope, ahead in ((forward, step), (backward, -step)):
                ghost = x.copy()
                ghost[j] = np.clip(x[j] + ahead, space.lower[j], space.upper[j])
                gap = ghost[j] - x[j]
                np.divide(self.value(ghost, discrete, t) - value, gap, out=slope[j], where=np.abs(gap) > 1e-6 * step)
        second = np.zeros(x.shape)
        if hamiltonian.diffusing:
            second = self._curvatures(x.T).reshape(len(each), -1, len(x))[each, discrete].T
        slopes = Slopes(forward, backward, second)
        flows = hamiltonian.flows(states, slopes, hamiltonian.best(states, slopes)[0])
        rho = hamiltonian.evaluate("discount", **states)["value"][0]
        residual = flows.total(slopes) + (jump_rates(space) @ values.T)[discrete, each] - rho * value
        return np.abs(residual) / (rho * value_range(self.table[..., 0]))

    @cached_property
    def _diffusion(self) -> Diffusion:
        def motion(x: Floats, discrete: Integers) -> tuple[Floats, Floats]:
            blocks = {"x": x, "z": self._space.values(discrete), "u": self.policy(x, discrete, 0)}
            return self._evaluate("drift", **blocks)["value"], self._evaluate("volatility", **blocks)["value"]

        return Diffusion(self._space, motion, self.problem.time_step)

    def law_of_motion(self) -> Move:
        return lambda x, discrete, u, t, rng: self._diffusion.move(x, discrete, rng)[:2]

    def warnings(self, rng: np.random.Generator) -> list[str]:
        """No path leaves the box, so the sign that the answer depends on a bound is time spent at it."""
        space, count = self._space, 100
        x = rng.uniform(space.lower, space.upper, (count, space.dimensions)).T
        discrete, bounds = rng.integers(space.discrete_count, size=count), np.array([space.lower, space.upper])
        margin, reached = _NEAR * (space.upper - space.lower)[:, None], []
        for _ in range(200):
            x, discrete, met = self._diffusion.move(x, discrete, rng)
            reached.append(met | (np.abs(x - bounds[:, :, None]) < margin))
        return [
            f"`{name}` is at its {side} bound in {share:.0%} of the periods. "
            "Unless that is part of the model, widen it."
            for name, shares in zip(space.continuous.columns, np.mean(reached[100:], axis=(0, 3)).T, strict=True)
            for side, share in zip(("lower", "upper"), shares, strict=True)
            if share > _OFTEN
        ]

    def _evaluate(self, name: str, **blocks: Floats) -> dict[str, Floats]:
        require_code(self.problem.graphs[name].calls, self.problem.functions)
        return self.problem.graphs[name].evaluate(self.problem.functions, **blocks)
