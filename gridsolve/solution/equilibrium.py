"""A solved equilibrium model: its policy is interpolated, then projected onto its bounds."""

from collections.abc import Iterator
from functools import cache, cached_property, partial

import numpy as np

from gridsolve.approximation.fitted import by_discrete_state
from gridsolve.arrays import Floats, Integers
from gridsolve.errors import InputError
from gridsolve.master.attempt import Attempt
from gridsolve.problems.equilibrium import EquilibriumProblem
from gridsolve.solution.draws import Draws
from gridsolve.solution.evaluator import Evaluator, Move, require_code
from gridsolve.symbolic.graph import Graph
from gridsolve.worker.equilibrium.conditions import Conditions, NextPeriod
from gridsolve.worker.equilibrium.fused import FusedConditions
from gridsolve.worker.equilibrium.staged import StagedConditions
from gridsolve.worker.kernels.device import CPU
from gridsolve.worker.kernels.kernel import Kernel


class EquilibriumEvaluator(Evaluator):
    problem: EquilibriumProblem
    has_value = False

    def __init__(self, problem: EquilibriumProblem, attempt: Attempt) -> None:
        super().__init__(problem, attempt)
        self.measured_on, self._later = problem.measured_on, cache(self._next_period)

    @cached_property
    def _bounds(self) -> Kernel:
        return Kernel(self._graph("controls"))

    def _graph(self, name: str) -> Graph:
        require_code(self.problem.graphs[name].calls, self.problem.functions)
        return self.problem.graphs[name]

    def value(self, x: Floats, discrete: Integers, t: int) -> Floats:
        raise InputError("An equilibrium model has a policy, but no value function. Ask for `policy`.")

    def policy(self, x: Floats, discrete: Integers, t: int) -> Floats:
        policy = np.ascontiguousarray(self.function(t).at(x, discrete))
        ends = self._bounds(self.problem.functions, None, None, **self.problem.at(t, x, discrete))
        controls = policy[: self.problem.controls.size]
        np.clip(controls, ends["lower"], ends["upper"], out=controls)
        return policy

    def _next_period(self, t: int) -> NextPeriod:
        later, known = self.function(self.problem.following(t)), np.arange(self.problem.discrete_count)
        return NextPeriod(
            known, [later.only([state]) for state in known.tolist()], self.attempt.discretisation.quadrature
        )

    def _conditions(self, x: Floats, discrete: Integers, t: int) -> Iterator[tuple[Integers, Conditions]]:
        fused = self.function(t).grids.each[0].formula.is_portable or self.problem.is_implicit
        for _, points in by_discrete_state(discrete * (not fused)):
            kind = FusedConditions if fused else StagedConditions
            yield points, kind(self.problem, CPU, t, x[:, points], discrete[points], self._later(t))

    def errors(self, x: Floats, discrete: Integers, t: int) -> Floats:
        """Of the policy as interpolated, so that passing a bound is an error and not hidden by the projection."""
        measure = "errors" if "errors" in self.problem.graphs else "equations"
        for name in ("controls", "transition", "expectations", measure):
            self._graph(name)
        u, sizes = self.function(t).at(x, discrete)[: self.problem.controls.size], np.empty(x.shape[1])
        for points, conditions in self._conditions(x, discrete, t):
            errors = conditions.after(own := u[:, points], measure)
            if measure == "equations":  # at a bound, a residual of the right sign is no error
                lower, upper = conditions.bounds()
                errors = np.clip(errors, own - upper, own - lower)
            sizes[points] = np.abs(errors).max(axis=0)
        return sizes

    def law_of_motion(self) -> Move:
        problem, space, transition = self.problem, self.problem.spaces[0], Kernel(self._graph("transition"))

        def move(x: Floats, discrete: Integers, u: Floats, t: int, rng: Draws) -> tuple[Floats, Integers]:
            following, blocks = rng.states(t, discrete), problem.at(t, x, discrete)
            shock = {"e": rng.shocks(len(discrete)), "z_next": space.values(following)}
            if problem.is_implicit:
                later = partial(self.function(problem.following(t)).at, states=following)
                return problem.next_states(blocks | shock | {"u": u[: problem.controls.size]}, later), following
            return transition(problem.functions, None, None, **blocks, u=u, **shock)["x_next"], following

        return move

    def warnings(self, rng: np.random.Generator) -> list[str]:
        return []
