"""A traced HJB model, as functions of arrays. A block of variables is (entries, nodes)."""

from typing import Any, NamedTuple

import numpy as np

from gridsolve.arrays import Floats
from gridsolve.problems.hjb import HJBProblem
from gridsolve.symbolic.expression import Expr
from gridsolve.symbolic.graph import Graph
from gridsolve.symbolic.structure import entries
from gridsolve.symbolic.traced import maximum, minimum, symbols
from gridsolve.worker.hjb.parts import parts
from gridsolve.worker.hjb.upwind import Blocks, Slopes, Upwind
from gridsolve.worker.kernels.kernel import Kernel


class Flows(NamedTuple):
    """What some controls make of the equation: the reward, and the factor of each of the `Slopes`."""

    reward: Floats
    forward: Floats
    backward: Floats
    second: Floats

    def total(self, slopes: Slopes) -> Floats:
        """The Hamiltonian. A drift beyond a state constraint counts for nothing."""
        terms = (factor * np.where(np.isinf(slope), 0.0, slope) for factor, slope in zip(self[1:], slopes, strict=True))
        return self.reward + sum(term.sum(axis=0) for term in terms)


class Hamiltonian:
    def __init__(self, problem: HJBProblem) -> None:
        self.space, self.controls, self.graphs = problem.spaces[0], problem.controls, problem.graphs
        self.functions = functions = problem.functions
        d, sizes = problem.dimensions, problem.sizes
        blocks = {name: symbols(name, size) for name, size in sizes.items()}
        reward, drift, volatility = (self.graphs[name](**blocks)["value"] for name in ("reward", "drift", "volatility"))
        variance = [sigma * sigma for sigma in volatility]
        self.diffusing = [j for j in range(d) if type(variance[j]) is Expr or variance[j] != 0]
        self._reflecting = [j for j in self.diffusing if not entries(variance[j], "u")]
        self.chooses_risk = self._reflecting != self.diffusing

        # The parts of a split drift cannot share a state constraint, so nodes on one keep their drift whole.
        self._searches: list[list[Upwind]] = []
        self._flows: list[Kernel] = []
        for split in (False, True)[: 1 + problem.split]:
            every = parts(reward[0], list(drift), variance, sizes["u"], split)
            self._searches.append([Upwind(part, self.graphs["policy"], sizes, functions) for part in every[:-1]])
            forward, backward = (
                [sum(side(part.drift.get(j, 0.0), 0.0) for part in every) for j in range(d)]
                for side in (maximum, minimum)
            )
            second = [v / 2 for v in variance]
            self._flows.append(Kernel(Graph.of(reward=reward, forward=forward, backward=backward, second=second)))

    def evaluate(self, name: str, **blocks: Floats) -> dict[str, Floats]:
        """One of the model's own methods."""
        return self.graphs[name].evaluate(self.functions, **blocks)

    def flows(self, states: Blocks, slopes: Slopes, u: Floats) -> Flows:
        found = self._flows[0](self.functions, None, None, u=u, **states)
        for kernel in self._flows[1:]:
            split = kernel(self.functions, None, None, u=u, **states)
            found = {name: np.where(slopes.constrained(), whole, split[name]) for name, whole in found.items()}
        return Flows(found["reward"][0], found["forward"], found["backward"], found["second"])

    def face_slopes(self, states: Blocks) -> tuple[Floats, Floats]:
        """The slopes beyond the lower faces and the upper, for nodes that lie on them."""
        given = self.evaluate("boundary", **states)
        noisy = np.zeros(given["lower"].shape, bool)
        guess = self.evaluate("guess", **states)["value"]
        noisy[self._reflecting] = self.evaluate("volatility", u=guess, **states)["value"][self._reflecting] != 0
        lower, upper = (
            np.where(np.isinf(given[end]), np.where(noisy, 0.0, wall), given[end])
            for end, wall in (("lower", np.inf), ("upper", -np.inf))
        )
        return lower, upper

    def best(self, states: Blocks, slopes: Slopes) -> tuple[Floats, Floats]:
        """The controls, which are NaN where there are none, and the drift that they leave across a state constraint."""
        u, escaping = np.empty((self.controls.size, states["x"].shape[1])), np.zeros(states["x"].shape)
        constrained = slopes.constrained()
        shares: list[Any] = [slice(None)] if len(self._searches) == 1 else [constrained, ~constrained]
        for searches, share in zip(self._searches, shares, strict=True):
            own, nodes = Slopes(*(slope[:, share] for slope in slopes)), np.arange(len(constrained))[share]
            for search in searches:
                with np.errstate(all="ignore"):
                    best, drift = search.best({name: block[:, share] for name, block in states.items()}, own)
                u[np.ix_(search.controls, nodes)] = best
                beyond = np.where(drift > 0, own.forward[search.moved], own.backward[search.moved])
                escaping[np.ix_(np.array(search.moved, int), nodes)] += np.where(np.isinf(beyond), drift, 0.0)
        return u, escaping
