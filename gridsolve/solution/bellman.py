"""A solved Bellman model. Its policy at a point is the solution of the one-period problem at that very point."""

import warnings
from functools import cache, cached_property, lru_cache, partial
from typing import Literal

import numpy as np

from gridsolve.approximation.chebyshev import ChebyshevGrid
from gridsolve.approximation.value_function import ValueFunction
from gridsolve.arrays import Floats, Integers
from gridsolve.formats.record import Record
from gridsolve.modelling.traced_bellman import TracedBellman
from gridsolve.solution.evaluator import Move, by_discrete_state, require_code
from gridsolve.symbolic.graph import Functions
from gridsolve.worker.bellman.maximiser import Maxima, Maximiser
from gridsolve.worker.bellman.period import Period
from gridsolve.worker.kernels.kernel import Kernel


class BellmanEvaluator:
    has_value = True
    measured_on: Literal["uniform", "path"] = "uniform"

    def __init__(self, record: Record, state: Record, functions: Functions) -> None:
        # Whatever solved the run, this machine answers with its own processor and SciPy, which it is sure to have.
        options = {"solver": "newton", "rescue": "scipy", "device": "cpu"}
        self.model = TracedBellman(Record({**record.meta, "options": options}))
        self.arrays, self.functions = state.arrays, functions
        self.missing = [name for name in record.meta["untraced"] if name not in functions and name != "terminal"]
        self.value_in = cache(partial(ValueFunction.from_arrays, self.arrays))
        self.period = lru_cache(256)(self._period)

    @cached_property
    def maximiser(self) -> Maximiser:
        require_code(self.missing, self.functions)
        return Maximiser(self.model, self.value_in(0).grid, self.functions)

    def _period(self, t: int, discrete: int) -> Period:
        following = self.model.space(t).successors(discrete)[0]
        return Period(self.model, t, discrete, self.value_in(self.model.following(t))[following])

    def _maxima(self, x: Floats, discrete: Integers, t: int, starts: int | None = None) -> Maxima:
        maxima = Maxima.none(self.model.policy.size, len(discrete))
        for state, points in by_discrete_state(discrete):
            found = self.maximiser.maximise(self.period(t, state), x[:, points], starts=starts)
            for whole, part in zip(maxima, found, strict=True):
                whole[..., points] = part
        return maxima

    def value(self, x: Floats, discrete: Integers, t: int) -> Floats:
        return _in_own_states(self.value_in(t), x, discrete)

    def policy(self, x: Floats, discrete: Integers, t: int) -> Floats:
        if not self.missing or "controls" in self.missing:
            return self._maxima(x, discrete, t).policy
        warnings.warn(
            "These controls are interpolated between the nodes. To have them solved at each point, give the model: "
            "gs.load(DIR, model=...), or --model FILE.py.",
            stacklevel=4,
        )
        fitted = ValueFunction(self.value_in(t).grid, self.arrays[f"{t}/policy"])
        u, choice = np.split(_in_own_states(fitted, x, discrete), [self.model.controls.size])
        choice = self.model.choices[np.abs(self.model.choices[:, :, None] - choice).sum(axis=1).argmin(axis=0)].T
        blocks = {"x": x, "z": self.model.space(t).values(discrete), "t": [float(t)], "choice": choice}
        bounds = self.model.graphs["controls"].evaluate(**blocks)
        return np.vstack([np.clip(u, bounds["lower"], bounds["upper"]), choice])

    def _range(self, t: int) -> float:
        """Of the value function, or its size where it is flat."""
        values = self.value_in(t).at_nodes
        size = np.abs(values).max()
        return float(np.ptp(values) if np.ptp(values) > 1e-9 * size else size or 1.0)

    def errors(self, x: Floats, discrete: Integers, t: int) -> Floats:
        return np.abs(self._maxima(x, discrete, t).value - self.value(x, discrete, t)) / self._range(t)

    def law_of_motion(self) -> Move:
        require_code(self.missing, self.functions)
        model, n = self.model, self.model.controls.size
        moves, chances = Kernel(model.graphs["transition"]), Kernel(model.graphs["probabilities"])

        def move(x: Floats, discrete: Integers, u: Floats, t: int, rng: np.random.Generator) -> tuple[Floats, Integers]:
            space = model.space(t)
            blocks = {"x": x, "z": space.values(discrete), "t": np.array([float(t)]), "u": u[:n], "choice": u[n:]}
            decided = chances(self.functions, **blocks)["probabilities"] if model.decided_chains else None
            discrete = space.draw(discrete, rng, decided)
            shocks = {"e": model.shocks.draw(len(discrete), rng), "z_next": model.space(t + 1).values(discrete)}
            return moves(self.functions, **blocks, **shocks)["states"], discrete

        return move

    def nodes(self, discrete: int, t: int) -> Floats:
        return self.value_in(t).grid.points.T

    def warnings(self, rng: np.random.Generator) -> list[str]:
        """A fitted value function need not be concave, so a sample of nodes is solved again from many starts."""
        periods, starts = self.model.horizon or 1, self.model.settings["starts"]
        sampled, better, worst = 0, 0, (0.0, "")
        count = max(8, min(512, 2**22 // self.model.shocks.count // 8) // periods)
        for t in range(periods):
            space, nodes = self.model.space(t), self.nodes(0, t)
            x = nodes[:, rng.integers(nodes.shape[1], size=count)]
            discrete = rng.choice(rng.integers(space.discrete_count, size=16), count)
            gain = (
                self._maxima(x, discrete, t, 4 * starts + 4).value - self._maxima(x, discrete, t).value
            ) / self._range(t)
            sampled, better = sampled + count, better + int(np.sum(gain > 1e-7))
            place = space.describe(x[:, gain.argmax()], discrete[gain.argmax()])
            worst = max(worst, (float(gain.max()), place + ("" if self.model.horizon is None else f", t={t}")))
        if not better:
            return []
        return [
            f"At {better} of {sampled} sampled nodes another start finds a better maximum, by up to {worst[0]:.2g} of "
            f"the value's range (at {worst[1]}). Solve with starts={4 * starts + 4}, or with a finer approximation."
        ]


def _in_own_states(function: ValueFunction, x: Floats, discrete: Integers) -> Floats:
    """Each point in its own discrete state."""
    values = np.empty((*function.coefficients.shape[1:-1], len(discrete)))
    if isinstance(grid := function.grid, ChebyshevGrid):  # the polynomials at a point serve any discrete state
        step = 1 + 2**19 // grid.terms
        for part in (slice(at, at + step) for at in range(0, len(discrete), step)):
            terms = grid.matrix(x[:, part]).T.copy()
            values[..., part] = np.einsum("n...k,nk->...n", function.coefficients[discrete[part]], terms)
    else:
        for state, points in by_discrete_state(discrete):
            values[..., points] = function[state](x[:, points])
    return values
