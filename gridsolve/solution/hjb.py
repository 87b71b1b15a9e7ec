"""A solved HJB model: its value and policy are interpolated, and a simulated period is one unit of time."""

from functools import cached_property
from typing import TYPE_CHECKING, Literal

import numpy as np

from gridsolve.approximation.grids import Interpolant, grid_from
from gridsolve.arrays import Floats, Integers
from gridsolve.formats.record import Record
from gridsolve.modelling.states import StateSpace
from gridsolve.solution.diffusion import Diffusion
from gridsolve.solution.evaluator import Move, require_code
from gridsolve.symbolic.graph import Functions, Graph

if TYPE_CHECKING:
    from gridsolve.worker.hjb.hamiltonian import Hamiltonian

_NEAR, _OFTEN = 0.01, 0.05
"""A check tells of a bound if paths meet it, or end a period within this share of the box of it, this often."""


class HJBEvaluator:
    has_value = True
    measured_on: Literal["uniform", "path"] = "uniform"

    def __init__(self, model: Record, state: Record, functions: Functions) -> None:
        self._model, self._arrays, self._functions = model, state.arrays, functions
        self._space, self.grid = StateSpace.from_json(model.meta["spaces"][0]), grid_from(state.arrays)
        self._graphs = {name: Graph.from_json(stored) for name, stored in model.meta["graphs"].items()}

    @cached_property
    def _values(self) -> Interpolant:
        return self.grid.fit(self._arrays["value"])

    @cached_property
    def _policies(self) -> Interpolant:
        return self.grid.fit(self._arrays["policy"].reshape(len(self.grid), -1))

    @cached_property
    def _curvatures(self) -> Interpolant:
        """A broken line has no curvature between its nodes, so their second differences are interpolated."""
        from gridsolve.worker.hjb.scheme import Scheme

        scheme = Scheme(self.hamiltonian, self.grid)
        _, slopes = scheme.differences(scheme.coefficients(self._arrays["value"].ravel()))
        return self.grid.fit(slopes.second.T.reshape(len(self.grid), -1))

    @cached_property
    def hamiltonian(self) -> "Hamiltonian":
        from gridsolve.worker.hjb.hamiltonian import Hamiltonian

        require_code((name for graph in self._graphs.values() for name in graph.calls), self._functions)
        return Hamiltonian(self._model, self._functions)

    def value(self, x: Floats, discrete: Integers, t: int) -> Floats:
        return self._values(x.T)[np.arange(len(discrete)), discrete]

    def policy(self, x: Floats, discrete: Integers, t: int) -> Floats:
        _, count, controls = self._arrays["policy"].shape
        if not controls:
            return np.empty((0, len(discrete)))
        u = self._policies(x.T).reshape(-1, count, controls)[np.arange(len(discrete)), discrete].T
        bounds = self._evaluate("controls", x=x, z=self._space.values(discrete))
        return np.clip(u, bounds["lower"], bounds["upper"])

    def errors(self, x: Floats, discrete: Integers, t: int) -> Floats:
        """The residual of the equation, with the controls chosen afresh at x, as a share of the range of ρ v."""
        from gridsolve.approximation.differences import finest_cells
        from gridsolve.worker.hjb.scheme import jump_rates
        from gridsolve.worker.hjb.steps import value_range
        from gridsolve.worker.hjb.upwind import Slopes

        space, hamiltonian, each = self._space, self.hamiltonian, np.arange(len(discrete))
        states = {"x": x, "z": space.values(discrete)}
        values, steps = self._values(x.T), (space.upper - space.lower) / finest_cells(self.grid)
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
        return np.abs(residual) / (rho * value_range(self._arrays["value"]))

    @cached_property
    def _diffusion(self) -> Diffusion:
        def motion(x: Floats, discrete: Integers) -> tuple[Floats, Floats]:
            blocks = {"x": x, "z": self._space.values(discrete), "u": self.policy(x, discrete, 0)}
            return self._evaluate("drift", **blocks)["value"], self._evaluate("volatility", **blocks)["value"]

        return Diffusion(self._space, motion, self._model.meta["settings"]["time_step"])

    def law_of_motion(self) -> Move:
        return lambda x, discrete, u, t, rng: self._diffusion.move(x, discrete, rng)[:2]

    def nodes(self, discrete: int, t: int) -> Floats:
        return self.grid.points.T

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
        require_code(self._graphs[name].calls, self._functions)
        return self._graphs[name].evaluate(self._functions, **blocks)
