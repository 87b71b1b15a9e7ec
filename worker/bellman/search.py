"""Finds a local maximum at each node for one discrete choice, by the cheapest means that succeeds there."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from gridsolve.approximation.chebyshev import ChebyshevGrid
from gridsolve.arrays import Booleans, Floats
from gridsolve.modelling.traced_bellman import TracedBellman
from gridsolve.symbolic.graph import Functions
from gridsolve.worker import rescue
from gridsolve.worker.bellman.expectation import PolynomialExpectation, SparseExpectation, Tomorrow
from gridsolve.worker.bellman.objective import Blocks, Objective, select
from gridsolve.worker.bellman.period import Period, shock_table
from gridsolve.worker.bellman.starts import best_defined, scattered
from gridsolve.worker.bellman.supplied import SuppliedExpectation
from gridsolve.worker.kernels.device import CPU, device_for

COLD, WARM = 1e-2, 1e-5
"""How far a start is pushed inside its bounds: a guess, and the solution of a problem close by."""

_RETRIES = (
    ("newton", 1, 0.1),  # a start that is off any symmetry escapes a saddle
    ("secant", 1, 0.0),  # for a kink
    *((means, number, 1.0) for number, means in enumerate(("newton", "secant") * 3, 1)),
    ("rescue", 1, 0.0),
)
"""What is tried in turn where a node fails: the means, a scattered start, and how far to go to it from the guess."""


@dataclass
class Found:
    """Where a node is not solved, `u` is the last trial."""

    u: Floats
    value: Floats
    solved: Booleans

    def update(self, nodes: np.ndarray, other: "Found") -> None:
        self.u[:, nodes], self.value[nodes], self.solved[nodes] = other.u, other.value, other.solved


class Search:
    """`blocks` hold the nodes "x" and the "choice"; `ranges` hold the controls' "lower", "upper" and "guess"."""

    def __init__(self, model: TracedBellman, polynomials: ChebyshevGrid | None, functions: Functions) -> None:
        self.model, self.polynomials, self.functions = model, polynomials, functions
        self.options = model.meta["options"]
        if polynomials:
            self.summed = self._objective()
        else:
            on_cpu = device_for(self.options) is CPU
            expectation = SparseExpectation(model) if on_cpu else SuppliedExpectation(model, functions)
            self.summed = Objective(model, expectation, functions)
        coarser = model.shocks.coarser()
        self.coarser = coarser if polynomials and 8 * coarser.count <= model.shocks.count else None

    def _objective(self, folded: bool = False, tilted: bool = False) -> Objective:
        assert self.polynomials
        return Objective(
            self.model, PolynomialExpectation(self.model, self.polynomials, folded, tilted), self.functions
        )

    @cached_property
    def folded(self) -> Objective:
        return self._objective(folded=True)

    @cached_property
    def tilted(self) -> Objective:
        return self._objective(tilted=True)

    def maximise(
        self, period: Period, blocks: Blocks, ranges: Blocks, first: Floats, push: float
    ) -> tuple[Found, Booleans]:
        """The local maxima, and the nodes from which the next state certainly stays in the box."""
        if period.folded is None:
            return self._unfolded(period, blocks, ranges, first, push), np.zeros(first.shape[1], bool)
        found = self._by_any_means(self.folded, period.folded, blocks, ranges, first, push)
        exact = found.solved & ~self.folded.leaving(period.folded, {**blocks, "u": found.u}).any(axis=0)
        if (rest := np.flatnonzero(~exact)).size:
            again = np.where(found.solved, found.u, first)[:, rest]
            found.update(rest, self._unfolded(period, select(blocks, rest), select(ranges, rest), again, COLD))
        return found, exact

    def value(self, period: Period, blocks: Blocks) -> Floats:
        """The objective at the controls "u"."""
        if period.folded is None:
            return self.summed.value(period.summed, blocks)
        values = self.folded.value(period.folded, blocks)
        if (rest := np.flatnonzero(self.folded.leaving(period.folded, blocks).any(axis=0))).size:
            values[rest] = self.summed.value(period.summed, select(blocks, rest))
        return values

    def _unfolded(self, period: Period, blocks: Blocks, ranges: Blocks, first: Floats, push: float) -> Found:
        if self.coarser is None or self.options["solver"] == "ipopt" or not len(first):
            return self._by_any_means(self.summed, period.summed, blocks, ranges, first, push)
        found = self._corrected(period, blocks, first, push)
        if (rest := np.flatnonzero(~found.solved)).size:
            nodes = select(blocks, rest), select(ranges, rest)
            found.update(rest, self._by_any_means(self.summed, period.summed, *nodes, first[:, rest], COLD))
        return found

    def _corrected(self, period: Period, blocks: Blocks, first: Floats, push: float) -> Found:
        """Maximises with a coarse rule, tilted to have the full rule's value and gradient at the last maximum.

        At a fixed point the full problem's optimality conditions hold, and it has cost a few of its gradients.
        """
        assert self.coarser
        coarse = period.summed._replace(inner=shock_table(self.coarser))
        level, secant = {"tilt": np.zeros((1 + len(first), first.shape[1]))}, not self.tilted.has_hessian
        found = _newton(self.tilted, coarse, {**blocks, **level}, first, push, secant)
        going, found.solved = np.flatnonzero(found.solved), np.zeros_like(found.solved)
        for _ in range(10):
            if not going.size:
                break
            at = select({**blocks, **level, "u": found.u}, going)
            at["tilt"] = self.summed.tangent(period.summed, at) - self.tilted.tangent(coarse, at)
            better = _newton(self.tilted, coarse, at, at["u"], WARM, secant)
            settled = np.all(np.abs(better.u - at["u"]) <= 1e-4 * np.maximum(np.abs(better.u), 1), axis=0)
            found.update(going, Found(better.u, better.value, better.solved & settled))
            going = going[better.solved & ~settled]
        return found

    def _by_any_means(
        self, objective: Objective, tomorrow: Tomorrow, blocks: Blocks, ranges: Blocks, first: Floats, push: float
    ) -> Found:
        if not len(first):
            value = objective.value(tomorrow, {**blocks, "u": first})
            return Found(first, value, np.isfinite(value))
        by_newton = self.options["solver"] == "newton"
        if by_newton:
            found = _newton(objective, tomorrow, blocks, first, push, not objective.has_hessian)
        else:
            found = self._rescued(objective, tomorrow, blocks, ranges, first)
        if (lost := np.flatnonzero(~np.isfinite(found.value) & ~found.solved)).size:
            nodes, ranges = select(blocks, lost), {**ranges, "guess": ranges["guess"].copy()}
            start = best_defined(select(ranges, lost), lambda u: objective.value(tomorrow, {**nodes, "u": u}))
            ranges["guess"][:, lost] = start
            if by_newton:
                found.update(lost, _newton(objective, tomorrow, nodes, start, 1e-8, not objective.has_hessian))
        for means, number, share in _RETRIES:
            if not (rest := np.flatnonzero(~found.solved)).size:
                break
            nodes, limits = select(blocks, rest), select(ranges, rest)
            start = limits["guess"] + share * (scattered(limits, number) - limits["guess"])
            if means == "rescue" or not by_newton:
                found.update(rest, self._rescued(objective, tomorrow, nodes, limits, start, give_up=True))
            else:
                secant = means == "secant" or not objective.has_hessian
                found.update(rest, _newton(objective, tomorrow, nodes, start, COLD, secant))
        if push == COLD and not (by_newton and objective.has_hessian):
            self._leave_level_starts(objective, tomorrow, blocks, ranges, first, found)
        return found

    def _leave_level_starts(
        self, objective: Objective, tomorrow: Tomorrow, blocks: Blocks, ranges: Blocks, first: Floats, found: Found
    ) -> None:
        """A control that never left its guess had no slope there. With no test of curvature, that may be a minimum."""
        inside = (ranges["lower"] < found.u) & (found.u < ranges["upper"])
        unmoved = inside & np.isclose(found.u, first, rtol=1e-9, atol=1e-9)
        if (rest := np.flatnonzero(found.solved & unmoved.any(axis=0))).size:
            start = 0.9 * found.u[:, rest] + 0.1 * scattered(select(ranges, rest), 1)
            other = _newton(objective, tomorrow, select(blocks, rest), start, COLD, secant=True)
            better = other.solved & (other.value > found.value[rest] + 1e-10 * np.abs(found.value[rest]))
            found.update(rest[better], Found(other.u[:, better], other.value[better], other.solved[better]))

    def _rescued(
        self,
        objective: Objective,
        tomorrow: Tomorrow,
        blocks: Blocks,
        ranges: Blocks,
        first: Floats,
        give_up: bool = False,
    ) -> Found:
        """With `give_up`, a failure that will stop the run ends this too, so that a broken model is reported soon."""
        count = first.shape[1]
        found = Found(first.copy(), np.full(count, np.nan), np.zeros(count, bool))
        for k in range(count):
            derivatives = partial(objective.derivatives, tomorrow, select(blocks, [k]))
            sizes = len(self.model.meta["equalities"]), len(objective.binding), objective.has_hessian
            problem = rescue.NodeProblem(derivatives, ranges["lower"][:, k], ranges["upper"][:, k], *sizes)
            found.u[:, k], found.solved[k] = rescue.minimise(problem, first[:, k], self.options["rescue"])
            found.value[k] = -problem.at(found.u[:, k].copy())["f"][0]
            if give_up and not found.solved[k] and len(self.model.choices) == 1:
                break
        return found


def _newton(
    objective: Objective, tomorrow: Tomorrow, blocks: Blocks, first: Floats, push: float, secant: bool
) -> Found:
    results = objective.newton(tomorrow, blocks, first, push, secant)
    return Found(results["x"], -results["f"][0], results["solved"][0] != 0)
