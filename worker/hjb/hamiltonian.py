"""A traced HJB model, as functions of arrays. A block of variables is (entries, nodes)."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gridsolve.arrays import Booleans, Floats
from gridsolve.problems.formulas import Formulas
from gridsolve.problems.hjb import HJBProblem
from gridsolve.symbolic.derivatives import gradient
from gridsolve.symbolic.expression import Expr
from gridsolve.symbolic.graph import Graph
from gridsolve.symbolic.structure import entries
from gridsolve.symbolic.traced import maximum, minimum
from gridsolve.worker.hjb.parts import parts
from gridsolve.worker.hjb.upwind import Blocks, Slopes, Upwind
from gridsolve.worker.kernels.kernel import Kernel


class Flows(NamedTuple):
    """What some controls make of the equation: the reward, and the factor of each of the `Slopes`."""

    reward: Floats
    forward: Floats
    backward: Floats
    second: Floats
    discount: Floats
    rates: Floats
    """Of the jumps whose rates vary."""

    by_value: Floats
    by_slope: Floats
    """The reward's derivatives by the value and by its central slopes, with no rows where it does not read them."""

    def total(self, slopes: Slopes) -> Floats:
        """The Hamiltonian, without discounting and jumps. A drift beyond a state constraint counts for nothing."""
        pairs = zip((self.forward, self.backward, self.second), slopes, strict=True)
        terms = (factor * np.where(np.isinf(slope), 0.0, slope) for factor, slope in pairs)
        return self.reward + sum(term.sum(axis=0) for term in terms)


class _Kernels:
    """They read the block `parameters`, so every calibration of a model shares them."""

    def __init__(self, formulas: Formulas, may_split: bool) -> None:
        blocks = formulas.symbols
        (reward,), (discount,), drift = map(formulas.expression, ("reward", "discount", "drift"))
        rates = list(formulas.expression("rates")) if "rates" in formulas.graphs else []
        variance = [sigma * sigma for sigma in formulas.expression("volatility")]
        self.diffusing = [j for j, own in enumerate(variance) if type(own) is Expr or own != 0]
        self.reflecting = [j for j in self.diffusing if not entries(variance[j], "u")]
        gain = reward - discount * blocks["v"][0] if entries(discount, "u") else reward
        gain = sum((rate * change for rate, change in zip(rates, blocks["jumps"], strict=True)), gain)
        by_value, by_slope = (
            gradient(reward, blocks[n]) if entries(reward, n) else np.empty(0) for n in ("v", "central")
        )

        # The parts of a split drift cannot share a state constraint, so nodes on one keep their drift whole.
        self.searches: list[list[Upwind]] = []
        self.flows: list[Kernel] = []
        for split in (False, True)[: 1 + may_split]:
            every = parts(gain, list(drift), variance, len(blocks["u"]), split)
            self.searches.append([Upwind(part, formulas) for part in every[:-1]])
            forward, backward = (
                [sum(side(part.drift.get(j, 0.0), 0.0) for part in every) for j in range(len(drift))]
                for side in (maximum, minimum)
            )
            outputs = reward, forward, backward, [v / 2 for v in variance], discount, rates, by_value, by_slope
            self.flows.append(Kernel(Graph.of(**dict(zip(Flows._fields, outputs, strict=True)))))


_kernels = lru_cache(8)(_Kernels)


class Hamiltonian:
    def __init__(self, problem: HJBProblem) -> None:
        self.problem, self.space, self.controls, self.graphs = problem, problem.moving, problem.controls, problem.graphs
        self.functions, self._kernels = problem.functions, _kernels(problem.formulas, problem.split)
        self.diffusing, self._reflecting = self._kernels.diffusing, self._kernels.reflecting
        self.chooses_risk = self._reflecting != self.diffusing
        self.is_recursive = not {"v", "central"}.isdisjoint(self.graphs["reward"].inputs)
        """Whether the reward depends on the value."""
        inputs = self.graphs["policy"].inputs.keys() | self.graphs["discount"].inputs.keys()
        self.reads_value = self.is_recursive or bool(problem.decided or inputs & {"u", "v"})

    def evaluate(self, name: str, **blocks: Floats) -> dict[str, Floats]:
        """One of the model's own methods."""
        return self.graphs[name].evaluate(self.functions, **blocks)

    def _run(self, kernel: Kernel, blocks: Blocks) -> Blocks:
        return kernel(self.functions, None, None, parameters=self.problem.parameters, **blocks)

    def flows(self, states: Blocks, slopes: Slopes, u: Floats) -> Flows:
        """Unless `states` has the blocks of the value too, a reward that reads them is NaN."""
        blocks = states | {"u": u[: self.controls.size]}
        if self.is_recursive and "v" not in states:
            blocks |= dict.fromkeys(("v", "central"), np.full(slopes.forward.shape, np.nan))
        found = self._run(self._kernels.flows[0], blocks)
        for kernel in self._kernels.flows[1:]:
            split = self._run(kernel, blocks)
            found = {name: np.where(slopes.constrained(), whole, split[name]) for name, whole in found.items()}
        return Flows(**found | {name: found[name][0] for name in ("reward", "discount")})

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
        u, escaping = np.empty((self.controls.size, states["x"].shape[1])), np.zeros(slopes.forward.shape)
        shares: list[slice | Booleans] = [slice(None)]
        if self.problem.split:
            shares = [constrained := slopes.constrained(), ~constrained]
        for searches, share in zip(self._kernels.searches, shares, strict=True):
            own = Slopes(*(slope[:, share] for slope in slopes))
            for search in searches:
                with np.errstate(all="ignore"):
                    best, drifts = search.best(
                        self._run, {name: block[:, share] for name, block in states.items()}, own
                    )
                for k, control in zip(search.controls, best, strict=True):
                    u[k, share] = control
                for j, drift in zip(search.moved, drifts, strict=True):
                    beyond = np.where(drift > 0, own.forward[j], own.backward[j])
                    escaping[j, share] += np.where(np.isinf(beyond), drift, 0.0)
        return u, escaping
