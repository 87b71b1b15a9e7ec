"""The Bellman operator on a batch of nodes: the best of every discrete choice and starting point."""

from typing import NamedTuple

import numpy as np

from gridsolve.approximation.chebyshev import ChebyshevGrid
from gridsolve.approximation.grids import Grid
from gridsolve.arrays import Floats
from gridsolve.modelling.traced_bellman import TracedBellman
from gridsolve.symbolic.graph import Functions, Graph
from gridsolve.symbolic.traced import where
from gridsolve.worker.bellman import failure
from gridsolve.worker.bellman.objective import Blocks, binding, select
from gridsolve.worker.bellman.period import Period
from gridsolve.worker.bellman.search import COLD, WARM, Search
from gridsolve.worker.bellman.starts import scattered
from gridsolve.worker.kernels.kernel import Kernel


class Maxima(NamedTuple):
    value: Floats
    policy: Floats
    """The continuous controls, and then the choices."""

    unsure: np.ndarray
    """The nodes from which the next state may leave the box."""

    dropped: np.ndarray
    """The nodes at which a choice was passed over because no solver met its constraints, which is no proof."""

    @staticmethod
    def none(policies: int, count: int) -> "Maxima":
        return Maxima(np.full(count, -np.inf), np.zeros((policies, count)), np.ones(count, bool), np.zeros(count, bool))


class Maximiser:
    """Holds a model's kernels. `grid` is any one of its value functions', since their form is all the same."""

    def __init__(self, model: TracedBellman, grid: Grid, functions: Functions) -> None:
        self.model, self.functions = model, functions
        self.search = Search(model, grid if isinstance(grid, ChebyshevGrid) else None, functions)
        bounds = model.graphs["controls"](**model.symbols)
        fixed = np.delete(model.expression("inequalities"), binding(model))
        crossed = [low - high > 1e-12 * (abs(low) + abs(high)) for low, high in zip(*bounds.values(), strict=True)]
        closed = sum([*crossed, *(fixed < -1e-12)], 0.0)
        checked = [*bounds["lower"], *bounds["upper"], *fixed]
        broken = sum((where(value == value, 0.0, 1.0) for value in checked), 0.0)
        self._ranges = Kernel(Graph.of(**bounds, guess=model.expression("guess"), closed=closed, broken=broken))
        probabilities = model.expression("probabilities")
        self._probabilities = Kernel(Graph.of(probabilities=probabilities)) if len(probabilities) else None

    def maximise(self, period: Period, x: Floats, earlier: Floats | None = None, starts: int | None = None) -> Maxima:
        """`earlier` is a policy at these nodes to start from. Raises SolveError unless every node is solved."""
        count, n = x.shape[1], self.model.controls.size
        best = Maxima.none(self.model.policy.size, count)
        for choice in self.model.choices:
            blocks = {"x": x, "choice": choice}
            ranges = self._ranges(self.functions, **period.summed.blocks, **blocks)
            if (broken := np.flatnonzero(ranges.pop("broken")[0])).size:
                raise failure.unsolved(period, self.functions, select(blocks, broken), ranges["guess"][:, broken])
            nodes = np.flatnonzero(ranges.pop("closed")[0] == 0)
            first, push = ranges["guess"], COLD
            if earlier is not None:
                same = np.all(earlier[n:] == choice[:, None], axis=0)
                first, push = np.where(same, earlier[:n], first), WARM if same.all() else COLD
            if len(nodes) < count:
                blocks, ranges, first = select(blocks, nodes), select(ranges, nodes), first[:, nodes]
            if nodes.size:
                own = self._best_start(period, blocks, ranges, first, push, starts or self.model.settings["starts"])
                if len(self.model.choices) == 1 and len(nodes) == count:
                    best = own
                    break
                better = own.value > best.value[nodes]
                best.dropped[nodes] |= own.dropped
                for kept, new in zip(best[:3], own[:3], strict=True):
                    kept[..., nodes[better]] = new[..., better]
        if (none := np.flatnonzero(best.value == -np.inf)).size:
            raise failure.no_choice(period, self.functions, x[:, none])
        if self._probabilities:
            blocks = {**period.summed.blocks, **self._blocks(x, best.policy)}
            failure.check_probabilities(period, blocks, self._probabilities(self.functions, **blocks)["probabilities"])
        return best

    def _best_start(
        self, period: Period, blocks: Blocks, ranges: Blocks, first: Floats, push: float, starts: int
    ) -> Maxima:
        found, inside = self.search.maximise(period, blocks, ranges, first, push)
        for number in range(1, starts if len(first) else 1):
            other, stays = self.search.maximise(period, blocks, ranges, scattered(ranges, number), COLD)
            # A tie within the solver's tolerance is no reason to move.
            better = other.solved & ~(found.solved & (other.value <= found.value + 1e-10 * np.abs(found.value)))
            found.u[:, better], found.value[better], inside[better] = (
                other.u[:, better],
                other.value[better],
                stays[better],
            )
            found.solved |= better
        if (rest := np.flatnonzero(~found.solved)).size:
            nodes, last = select(blocks, rest), found.u[:, rest]
            ruled_out = (found.value[rest] == -np.inf) & (not len(first))
            if len(self.model.choices) > 1:
                ruled_out |= failure.infeasible(period, self.functions, nodes, last)
            if not ruled_out.all():
                raise failure.unsolved(period, self.functions, select(nodes, ~ruled_out), last[:, ~ruled_out])
            found.value[rest] = -np.inf
        choices = np.repeat(blocks["choice"][:, None], first.shape[1], axis=1)
        policy = np.vstack([found.u, choices]) if len(choices) else found.u
        return Maxima(found.value, policy, ~inside, ~found.solved & bool(len(first)))

    def _blocks(self, x: Floats, policy: Floats) -> Blocks:
        return {"x": x, "u": policy[: self.model.controls.size], "choice": policy[self.model.controls.size :]}

    def evaluate(self, period: Period, x: Floats, policy: Floats) -> Floats:
        """The right side of the Bellman equation under a given policy."""
        return self.search.value(period, self._blocks(x, policy))

    def leaving(self, period: Period, x: Floats, maxima: Maxima) -> Floats:
        """How many nodes' worth of next states fall below each lower bound, and then above each upper.

        With a large rule, a sample of the nodes stands for all.
        """
        unsure = np.flatnonzero(maxima.unsure)
        if not unsure.size or not len(x):
            return np.zeros(2 * len(x))
        sample = unsure[:: 1 + min(self.model.shocks.count // 100, 16)]
        chances = self.search.summed.leaving(period.summed, self._blocks(x[:, sample], maxima.policy[:, sample]))
        return chances.mean(axis=1) * len(unsure)
