"""A solved Bellman model. Its policy at a point is the solution of the one-period problem at that very point."""

import warnings
from functools import lru_cache

import numpy as np

from gridsolve.approximation.fitted import by_discrete_state
from gridsolve.arrays import Floats, Integers
from gridsolve.errors import InputError
from gridsolve.master.attempt import Attempt
from gridsolve.problems.bellman import BellmanProblem
from gridsolve.solution.draws import Draws
from gridsolve.solution.evaluator import Evaluator, Move, require_code
from gridsolve.worker.bellman.maximiser import Maxima, maximise
from gridsolve.worker.bellman.period import Period, shares_calls
from gridsolve.worker.kernels.kernel import Kernel

_STATES_AT_ONCE = 64
_FLAT = 1e-9
"""A value function is flat if its range is below this share of its size."""

_BETTER = 1e-7
"""Another start has found a better maximum if it gains this share of the value's range."""


class BellmanEvaluator(Evaluator):
    problem: BellmanProblem

    def __init__(self, problem: BellmanProblem, attempt: Attempt) -> None:
        super().__init__(problem, attempt)
        self.missing = [name for name in problem.untraced if name not in problem.functions and name != "terminal"]
        if problem.logit:
            self.inputs, self.output_layout = problem.logit.names, problem.policy + problem.logit.outputs
        self._period = lru_cache(256)(self._new_period)

    def _new_period(self, t: int, first: int, stop: int) -> Period:
        later, states = self.function(self.problem.following(t)), np.arange(first, stop)
        known = np.unique(self.problem.successors(t, states)[0])
        coefficients, quadrature = np.asarray(later.each)[known, :, 0], self.attempt.discretisation.quadrature
        return Period(self.problem, t, states, later.grids.each[0], known, coefficients, quadrature)

    def _maxima(self, x: Floats, discrete: Integers, t: int, starts: int | None = None) -> Maxima:
        problem, count = self.problem, len(discrete)
        require_code(self.missing, problem.functions)
        maxima = Maxima(np.empty(count), np.empty((problem.plan_size, count)), np.empty(count, bool))
        size = _STATES_AT_ONCE if shares_calls(problem, self.function(problem.following(t)).grids.each[0]) else 1
        for group, points in by_discrete_state(discrete // size):
            period = self._period(t, group * size, min((group + 1) * size, problem.discrete_count))
            nodes = period.nodes(self.inside(x[:, points], t), discrete[points] % size)
            found = maximise(period, nodes, starts=starts or self.attempt.discretisation.starts)
            for whole, part in zip(maxima, found, strict=True):
                whole[..., points] = part
        return maxima

    def policy(self, x: Floats, discrete: Integers, t: int) -> Floats:
        if not self.missing or "controls" in self.missing or self.problem.logit:
            policy = self._maxima(x, discrete, t).plan[-self.problem.policy.size :]
            return policy if np.array_equal(self.inside(x, t), x) else self._within_bounds(policy, x, discrete, t)
        warnings.warn(
            "These controls are interpolated between the nodes. To have them solved at each point, give the model: "
            "gs.load(DIR, model=...), or --model FILE.py.",
            stacklevel=4,
        )
        problem = self.problem
        u, choice = problem.control_blocks(self.attempt.policies[t].at(x, discrete)).values()
        choice = problem.choices[np.abs(problem.choices[:, :, None] - choice).sum(axis=1).argmin(axis=0)].T
        return self._within_bounds(np.vstack([u, choice]), x, discrete, t)

    def _within_bounds(self, policy: Floats, x: Floats, discrete: Integers, t: int) -> Floats:
        """For a policy that was found at other points."""
        problem, (u, choice) = self.problem, self.problem.control_blocks(policy).values()
        bounds = problem.graphs["controls"].evaluate(problem.functions, **problem.at(t, x, discrete), choice=choice)
        return np.vstack([np.clip(u, bounds["lower"], bounds["upper"]), choice])

    def alternatives(self, x: Floats, discrete: Integers, t: int) -> list[tuple[Floats, Floats]]:
        if self.problem.logit is None:
            return super().alternatives(x, discrete, t)
        return self.problem.alternatives(self._maxima(x, discrete, t).plan)

    def outputs(self, x: Floats, discrete: Integers, t: int, given: dict[str, Floats]) -> Floats:
        """A choice that is given but barred has NaN for its controls."""
        if (logit := self.problem.logit) is None:
            return self.policy(x, discrete, t)
        policies, values = logit.split(self._maxima(x, discrete, t).plan)
        allowed = logit.matching(given) if given else np.ones_like(values, bool)
        if not allowed.any(axis=0).all():
            name, own = next((n, v) for n, v in given.items() if not logit.matching({n: v}).any(axis=0).all())
            known = ", ".join(f"{v:g}" for v in dict.fromkeys(logit.alternatives[:, logit.names.index(name)]))
            wrong = own[logit.matching({name: own}).any(axis=0).argmin()]
            raise InputError(f"`{name}` is a choice, and {wrong:g} is not one of its values: {known}.")
        among = np.where(allowed, values, -np.inf)
        chosen = policies[among.argmax(axis=0), :, np.arange(len(discrete))].T
        return np.vstack([np.where(among.max(axis=0) > -np.inf, chosen, np.nan), logit.output_columns(values)])

    def _range(self, t: int) -> float:
        """Of the value function, or its size where it is flat."""
        values = self.function(t).at_nodes
        size = np.abs(values).max()
        return float(np.ptp(values) if np.ptp(values) > _FLAT * size else size or 1.0)

    def errors(self, x: Floats, discrete: Integers, t: int) -> Floats:
        return np.abs(self._maxima(x, discrete, t).value - self.value(x, discrete, t)) / self._range(t)

    def law_of_motion(self) -> Move:
        problem = self.problem
        require_code(self.missing, problem.functions)
        moves, chances = Kernel(problem.graphs["transition"]), Kernel(problem.graphs["probabilities"])

        def move(x: Floats, discrete: Integers, u: Floats, t: int, rng: Draws) -> tuple[Floats, Integers]:
            blocks = problem.at(t, x, discrete) | problem.control_blocks(u)
            decided = chances(problem.functions, None, None, **blocks)["probabilities"] if problem.decided else None
            discrete = rng.states(t, discrete, decided)
            shocks = {"e": rng.shocks(len(discrete)), "z_next": problem.space(t + 1).values(discrete)}
            return moves(problem.functions, None, None, **blocks, **shocks)["states"], discrete

        return move

    def warnings(self, rng: np.random.Generator) -> list[str]:
        """A fitted value function need not be concave, so a sample of nodes is solved again from many starts."""
        problem, starts = self.problem, 4 * self.attempt.discretisation.starts + 4
        periods, sampled, better, worst = problem.horizon or 1, 0, 0, (0.0, "")
        count = max(8, min(512, 2**22 // problem.shocks.count // 8) // periods)
        for t in range(periods):
            space, nodes = problem.space(t), self.nodes(0, t)
            x = nodes[:, rng.integers(nodes.shape[1], size=count)]
            discrete = rng.choice(rng.integers(space.discrete_count, size=16), count)
            gain = (self._maxima(x, discrete, t, starts).value - self._maxima(x, discrete, t).value) / self._range(t)
            sampled, better = sampled + count, better + int(np.sum(gain > _BETTER))
            place = space.describe(x[:, gain.argmax()], discrete[gain.argmax()])
            worst = max(worst, (float(gain.max()), place + ("" if problem.horizon is None else f", t={t}")))
        if not better:
            return []
        return [
            f"At {better} of {sampled} sampled nodes another start finds a better maximum, by up to {worst[0]:.2g} of "
            f"the value's range (at {worst[1]}). Solve with starts={starts}, or with a finer approximation."
        ]
