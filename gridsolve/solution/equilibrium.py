"""A solved equilibrium model: its policy is interpolated, then projected onto its bounds."""

from functools import cache, cached_property

import numpy as np

from gridsolve.approximation.policy import unpack
from gridsolve.arrays import Floats, Integers, part
from gridsolve.errors import InputError
from gridsolve.formats.record import Record
from gridsolve.modelling.system import System
from gridsolve.solution.evaluator import Move, by_discrete_state, require_code
from gridsolve.symbolic.graph import Functions, Graph
from gridsolve.worker.equilibrium.conditions import Conditions, successors_of
from gridsolve.worker.equilibrium.kernels import Kernels
from gridsolve.worker.kernels.kernel import Kernel


class EquilibriumEvaluator:
    has_value = False

    def __init__(self, model: Record, state: Record, functions: Functions) -> None:
        self.system, self.state = System(model, functions), state
        self.measured_on = model.meta["measured_on"]
        self._policy_in = cache(lambda t: unpack(part(state.arrays, f"{t}/")))

    @cached_property
    def _bounds(self) -> Kernel:
        return Kernel(self._graph("controls"))

    @cached_property
    def _kernels(self) -> Kernels:
        for name in (
            "controls",
            "transition",
            "expectations",
            "errors" if "errors" in self.system.graphs else "equations",
        ):
            self._graph(name)
        return Kernels(self.system)

    def _graph(self, name: str) -> Graph:
        require_code(self.system.graphs[name].calls, self.system.functions)
        return self.system.graphs[name]

    def _blocks(self, x: Floats, discrete: Integers, t: int) -> dict[str, Floats]:
        return {"x": x, "z": self.system.space.values(discrete), "t": np.array([float(t)])}

    def value(self, x: Floats, discrete: Integers, t: int) -> Floats:
        raise InputError("An equilibrium model has a policy, but no value function. Ask for `policy`.")

    def _interpolated(self, x: Floats, discrete: Integers, t: int) -> Floats:
        policy = np.empty((self.system.policy.size, x.shape[1]))
        for state, points in by_discrete_state(discrete):
            policy[:, points] = self._policy_in(t)[state](x[:, points].T).T
        return policy

    def policy(self, x: Floats, discrete: Integers, t: int) -> Floats:
        policy = self._interpolated(x, discrete, t)
        ends = self._bounds(self.system.functions, **self._blocks(x, discrete, t))
        controls = policy[: self.system.controls.size]
        np.clip(controls, ends["lower"], ends["upper"], out=controls)
        return policy

    def errors(self, x: Floats, discrete: Integers, t: int) -> Floats:
        """Of the policy as interpolated, so that passing a bound is an error and not hidden by the projection."""
        u, sizes = self._interpolated(x, discrete, t)[: self.system.controls.size], np.empty(x.shape[1])
        following = self._policy_in(t + 1 if self.system.settings["horizon"] else 0)
        for state, points in by_discrete_state(discrete):
            successors = successors_of(self.system.space, state, following.__getitem__)
            conditions, own = Conditions(self._kernels, x[:, points], state, t, successors), u[:, points]
            if "errors" in self.system.graphs:
                errors = conditions.after(own, "errors")["errors"]
            else:  # at a bound, a residual of the right sign is no error
                lower, upper = conditions.bounds()
                errors = np.clip(conditions.after(own, "equations")["residuals"], own - upper, own - lower)
            sizes[points] = np.abs(errors).max(axis=0)
        return sizes

    def law_of_motion(self) -> Move:
        system, transition = self.system, Kernel(self._graph("transition"))

        def move(x: Floats, discrete: Integers, u: Floats, t: int, rng: np.random.Generator) -> tuple[Floats, Integers]:
            following = system.space.draw(discrete, rng)
            shock = {"e": system.shocks.draw(len(discrete), rng), "z_next": system.space.values(following)}
            return transition(system.functions, **self._blocks(x, discrete, t), u=u, **shock)["x_next"], following

        return move

    def nodes(self, discrete: int, t: int) -> Floats:
        return self._policy_in(t)[discrete].grid.points.T

    def warnings(self, rng: np.random.Generator) -> list[str]:
        return list(self.state.meta["notes"])
