"""A solved equilibrium model: its policy is interpolated, then projected onto its bounds."""

from functools import cache, cached_property

import numpy as np

from gridsolve.approximation.policy import scale_of, unpack
from gridsolve.arrays import Floats, Integers, part
from gridsolve.errors import InputError
from gridsolve.formats.record import Record
from gridsolve.modelling.system import System
from gridsolve.solution.evaluator import Move, by_discrete_state, require_code
from gridsolve.symbolic.graph import Functions, Graph
from gridsolve.worker.equilibrium import newton
from gridsolve.worker.equilibrium.conditions import Conditions, successors_of
from gridsolve.worker.equilibrium.kernels import Kernels
from gridsolve.worker.kernels.kernel import Kernel

_UNDERSTATED = 30
"""A check warns if the policy's relative error is this many times the residuals."""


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

    def _conditions(self, x: Floats, discrete: int, t: int) -> Conditions:
        following = self._policy_in(t + 1 if self.system.settings["horizon"] else 0)
        successors = successors_of(self.system.space, discrete, following.__getitem__)
        return Conditions(self._kernels, x, discrete, t, successors)

    def errors(self, x: Floats, discrete: Integers, t: int) -> Floats:
        """Of the policy as interpolated, so that passing a bound is an error and not hidden by the projection."""
        u, sizes = self._interpolated(x, discrete, t)[: self.system.controls.size], np.empty(x.shape[1])
        for state, points in by_discrete_state(discrete):
            conditions, own = self._conditions(x[:, points], state, t), u[:, points]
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
        return [*self.state.meta["notes"], *([] if "errors" in self.system.graphs else self._understated(rng))]

    def _understated(self, rng: np.random.Generator) -> list[str]:
        """Residuals in marginal utility can be tiny for any policy, so some points are solved again to compare."""
        space, controls, count = self.system.space, self.system.controls, 64
        x = rng.uniform(space.lower, space.upper, (count, space.dimensions)).T.copy()
        moves, residuals = [], []
        for state in np.unique([0, space.discrete_count // 2, space.discrete_count - 1]).tolist():
            discrete = np.full(count, state)
            u, conditions = self.policy(x, discrete, 0)[: controls.size], self._conditions(x, state, 0)
            scale = scale_of(u.T, self.system.guessed[: controls.size])
            better, solved = newton.solve(conditions, conditions.nodes, u, *conditions.bounds(), scale, 1e-6)
            moves.append(np.where(solved, np.abs(better - u), 0.0).max(axis=1) / scale)
            residuals.append(np.fmax.reduce(self.errors(x, discrete, 0)))
        shares = np.max(moves, axis=0)
        if not shares.max() > max(1e-4, _UNDERSTATED * max(residuals)):
            return []
        return [
            "These errors are in the equations' own units, and look smaller than they are: solving the equations "
            f"again moves `{controls.columns[shares.argmax()]}` by up to {shares.max():.2g} of its size. "
            "Write the equations as ratios, or give the model a method `errors`."
        ]
