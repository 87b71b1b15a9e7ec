"""A solved equilibrium model: its policy is interpolated and kept within bounds, or solved for at each point."""

from collections.abc import Iterator
from functools import cache, cached_property, partial

import numpy as np

from gridsolve.approximation.fitted import by_discrete_state
from gridsolve.approximation.sizes import column_scales
from gridsolve.arrays import Floats, Integers
from gridsolve.errors import InputError
from gridsolve.master.attempt import Attempt
from gridsolve.problems.equilibrium import EquilibriumProblem
from gridsolve.solution.draws import Draws
from gridsolve.solution.evaluator import Evaluator, Move, require_code
from gridsolve.symbolic.graph import Graph
from gridsolve.threads import one_thread
from gridsolve.worker.equilibrium.conditions import Conditions, NextPeriod
from gridsolve.worker.equilibrium.fused import FusedConditions
from gridsolve.worker.equilibrium.nodes import Nodes
from gridsolve.worker.equilibrium.rescue import Rescue
from gridsolve.worker.equilibrium.staged import StagedConditions
from gridsolve.worker.kernels.device import CPU
from gridsolve.worker.kernels.kernel import Kernel

_TOLERANCE = 1e-7
"""Of Newton's last step at a point, which leaves a far smaller error."""

_ON_A_BOUND = 1e-12
_NUMBERS_AT_ONCE = 2**20
"""Bounds the Jacobians of a batch of points that are solved."""

_CHECKED_OUTCOMES, _FEWEST_CHECKED = 20_000, 500
"""A check then solves the equations in each outcome of each point, so by default it takes fewer points."""


def _is_solved_at_points(problem: EquilibriumProblem, attempt: Attempt) -> bool:
    """Whether a solution's policy is found by solving today's equations at each point, and not by interpolation.

    That is so on a grid with a limit on interactions, if a bound binds at any node. Such a grid cannot follow a kink
    whose place depends on many states, but it does give good expectations, which are smoother.
    """
    if problem.untraced or attempt.discretisation.grid.interactions is None:
        return False
    for t in range(problem.horizon or 1):
        function = attempt.functions[t]
        x = np.concatenate([basis.points for basis in function.grids.each])
        states = np.repeat(np.arange(problem.discrete_count), [len(basis) for basis in function.grids.each])
        u = function.at_nodes[:, : problem.controls.size].T
        lower, upper = problem.graphs["controls"].evaluate({}, **problem.at(t, x.T, states)).values()
        if (np.minimum(u - lower, upper - u) <= _ON_A_BOUND * np.abs(u).max()).any():
            return True
    return False


class EquilibriumEvaluator(Evaluator):
    problem: EquilibriumProblem
    has_value = False

    def __init__(self, problem: EquilibriumProblem, attempt: Attempt) -> None:
        super().__init__(problem, attempt)
        self.measured_on, self._later = problem.measured_on, cache(self._next_period)
        self._solves, self._scale = _is_solved_at_points(problem, attempt), cache(self._scale_of)
        if self._solves:
            outcomes = len(problem.rule(attempt.discretisation.quadrature)[1]) * len(problem.spaces[0].successors(0)[0])
            self.most_checked = max(_CHECKED_OUTCOMES // outcomes, _FEWEST_CHECKED)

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
        if self._solves and t != self.problem.horizon:
            for part in self._parts(len(discrete), 1):
                self._solve(x[:, part], discrete[part], t, policy[:, part])
        return policy

    def _parts(self, count: int, outcomes: int) -> list[slice]:
        most = max(1, _NUMBERS_AT_ONCE // (outcomes * self.problem.controls.size**2))
        return [slice(first, first + most) for first in range(0, count, most)]

    def _scale_of(self, t: int) -> Floats:
        return column_scales(self.function(t).at_nodes, self.problem.guessed)[: self.problem.controls.size]

    def _solve(self, x: Floats, discrete: Integers, t: int, policy: Floats) -> None:
        """Replaces the interpolated `policy` at each point where today's equations have a solution."""
        with one_thread(), np.errstate(all="ignore"):
            for points, conditions in self._conditions(x, discrete, t):
                batch, start = Nodes(conditions, self._scale(t), _TOLERANCE), policy[: len(self._scale(t)), points]
                u, solved = batch.newton(start, batch.all, conditions.cheaper())
                if not solved.all():
                    rescue = Rescue(batch, np.where(solved, u, start), solved)
                    rescue.together()
                    u, solved = rescue.u, rescue.solved
                policy[:, points[solved]] = np.vstack([u, conditions.after(u, "outputs")])[:, solved]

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
        """An interpolated policy is taken as it is, so that passing a bound is an error and not hidden."""
        measure = "errors" if "errors" in self.problem.graphs else "equations"
        for name in ("controls", "transition", "expectations", measure):
            self._graph(name)
        if self._solves:
            parts = self._parts(len(discrete), len(self.problem.rule(self._later(t).quadrature)[1]))
            return np.concatenate([self._solved_errors(measure, x[:, part], discrete[part], t) for part in parts])
        u, sizes = self.function(t).at(x, discrete)[: self.problem.controls.size], np.empty(x.shape[1])
        for points, conditions in self._conditions(x, discrete, t):
            errors = conditions.after(own := u[:, points], measure)
            if measure == "equations":  # at a bound, a residual of the right sign is no error
                lower, upper = conditions.bounds()
                errors = np.clip(errors, own - upper, own - lower)
            sizes[points] = np.abs(errors).max(axis=0)
        return sizes

    def _solved_errors(self, measure: str, x: Floats, discrete: Integers, t: int) -> Floats:
        """Next period's policy is solved for too, in every outcome. The interpolated one would show no error."""
        problem, space = self.problem, self.problem.spaces[0]
        shocks, weights = problem.rule(self._later(t).quadrature)
        u, expected = (
            self.policy(x, discrete, t)[: problem.controls.size],
            np.zeros((problem.sizes["E"], len(discrete))),
        )
        for state, points in by_discrete_state(discrete):
            each = np.repeat(points, len(weights))
            blocks = problem.at(t, x[:, each], state) | {"u": u[:, each], "e": np.tile(shocks.T, len(points))}
            for successor, chance in zip(*space.successors(state), strict=True):
                later = partial(self.policy, discrete=np.full(len(each), successor), t=problem.following(t))
                blocks["z_next"] = space.values(successor)
                x_next = problem.next_states(blocks, later)
                terms = problem.evaluate("expectations", **blocks, x_next=x_next, u_next=later(x_next))
                terms = np.broadcast_to(terms, (len(expected), len(each))).reshape(-1, len(points), len(weights))
                expected[:, points] += chance * np.einsum("enq,q->en", terms, weights)
        blocks = problem.at(t, x, discrete)
        errors = problem.evaluate(measure, **blocks, u=u, E=expected)
        if measure == "equations":
            ends = self._bounds(problem.functions, None, None, **blocks)
            errors = np.clip(errors, u - ends["upper"], u - ends["lower"])
        return np.abs(errors).max(axis=0)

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
