"""Finds a local maximum at each node for one discrete choice, by the cheapest means that succeeds there.

`blocks` hold the nodes and the "choice", and `ranges` the controls' "lower", "upper" and "guess", in their units.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from gridsolve.arrays import Booleans, Floats, Integers
from gridsolve.worker import rescue
from gridsolve.worker.bellman.expectation import Continuation
from gridsolve.worker.bellman.objective import Objective, select
from gridsolve.worker.bellman.period import Period, shock_table
from gridsolve.worker.bellman.starts import best_defined, scattered
from gridsolve.worker.kernels.kernel import Blocks

COLD, WARM, PREDICTED, FROM_AN_EDGE = 1e-2, 1e-5, 1e-8, 1e-8
"""How far a start is pushed inside its bounds: a guess, a nearby problem's solution, a prediction from several such
solutions, and the edge of a domain."""

TIE = 1e-10
"""A maximum that is better by less than this share is no reason to move."""

_RETRIES = (
    ("newton", 1, 0.1),  # a start that is off any symmetry escapes a saddle
    ("secant", 1, 0.0),  # for a kink
    *((means, number, 1.0) for number, means in enumerate(("newton", "secant") * 3, 1)),
    ("rescue", 1, 0.0),
)
"""What is tried in turn where a node fails: the means, a scattered start, and how far to go to it from the guess."""

_COARSE_RULE_SAVING = 8
"""A coarse quadrature rule is used if it has this many times fewer points."""

_MOST_CORRECTIONS, _SETTLED = 10, 1e-4
_UNMOVED = 1e-9


@dataclass
class Found:
    """Where a node is not solved, `u` is the last trial."""

    u: Floats
    value: Floats
    solved: Booleans

    def update(self, nodes: Integers, other: "Found") -> None:
        self.u[:, nodes], self.value[nodes], self.solved[nodes] = other.u, other.value, other.solved

    def improve(self, nodes: Integers, other: "Found") -> None:
        """Takes the other's result at those of `nodes` where it is the better maximum."""
        own = self.value[nodes]
        better = other.solved & ~(self.solved[nodes] & (other.value <= own + TIE * np.abs(own)))
        self.update(nodes[better], Found(other.u[:, better], other.value[better], other.solved[better]))


def search(period: Period, blocks: Blocks, ranges: Blocks, first: Floats, push: float, persist: bool = True) -> Found:
    """Without `persist`, a node at which the first attempt fails is left unsolved."""
    if period.folded is None:
        return _unfolded(period, blocks, ranges, first, push, persist)
    folded = period.objective(folded=True)
    found = _Search(period, folded, period.folded).local(blocks, ranges, first, push, persist)
    if (rest := np.flatnonzero(~found.solved | (folded.leaves(period.folded, {**blocks, "u": found.u}) != 0))).size:
        again = np.where(found.solved, found.u, first)[:, rest]
        found.update(rest, _unfolded(period, select(blocks, rest), select(ranges, rest), again, COLD, persist))
    return found


def value_at(period: Period, blocks: Blocks) -> Floats:
    """The objective at the controls "u"."""
    if period.folded is None:
        return period.objective().value(period.summed, blocks)
    folded = period.objective(folded=True)
    values = folded.value(period.folded, blocks)
    if (rest := np.flatnonzero(folded.leaves(period.folded, blocks))).size:
        values[rest] = period.objective().value(period.summed, select(blocks, rest))
    return values


def _unfolded(period: Period, blocks: Blocks, ranges: Blocks, first: Floats, push: float, persist: bool) -> Found:
    full, shocks = _Search(period, period.objective(), period.summed), period.problem.shocks_with(period.quadrature)
    if period.basis.is_local or not len(first) or _COARSE_RULE_SAVING * shocks.coarser().count > shocks.count:
        return full.local(blocks, ranges, first, push, persist)
    found, promising = _by_coarse_rule(period, blocks, ranges, first, push)
    # The full rule is far dearer, and seldom rescues a start from which the coarse one found no maximum at all.
    if (rest := np.flatnonzero(~found.solved & (persist | promising))).size:
        found.update(rest, full.local(select(blocks, rest), select(ranges, rest), first[:, rest], COLD, persist))
    return found


def _by_coarse_rule(
    period: Period, blocks: Blocks, ranges: Blocks, first: Floats, push: float
) -> tuple[Found, Booleans]:
    """Maximises with a coarse rule, corrected to have the full rule's value and gradient at the last maximum.

    At a fixed point the full problem's optimality conditions hold, and it has cost a few of its gradients. Also
    returns the nodes at which the coarse rule had a maximum to begin with.
    """
    rule = period.problem.shocks_with(period.quadrature).coarser().rule()
    coarse = _Search(period, period.objective(corrected=True), period.summed._replace(inner=shock_table(rule)))
    none = {"correction": np.zeros((1 + len(first), first.shape[1]))}
    found = coarse.local({**blocks, **none}, ranges, first, push, persist=False)
    promising, going, found.solved = found.solved, np.flatnonzero(found.solved), np.zeros_like(found.solved)
    for _ in range(_MOST_CORRECTIONS):
        if not going.size:
            break
        at = select({**blocks, **none, "u": found.u}, going)
        at["correction"] = period.objective().tangent(period.summed, at) - coarse.objective.tangent(coarse.later, at)
        better = coarse.local(at, select(ranges, going), at["u"], WARM, persist=False)
        settled = np.all(np.abs(better.u - at["u"]) <= _SETTLED * np.maximum(np.abs(better.u), 1), axis=0)
        found.update(going, Found(better.u, better.value, better.solved & settled))
        going = going[better.solved & ~settled]
    return found, promising


@dataclass
class _Search:
    period: Period
    objective: Objective
    later: Continuation

    def newton(self, blocks: Blocks, first: Floats, push: float, secant: bool = False) -> Found:
        results = self.objective.newton(self.later, blocks, first, push, secant or not self.objective.has_hessian)
        return Found(results["x"], -results["f"][0], results["solved"][0] != 0)

    def local(self, blocks: Blocks, ranges: Blocks, first: Floats, push: float, persist: bool) -> Found:
        if not len(first):
            value = self.objective.value(self.later, {**blocks, "u": first})
            return Found(first, value, np.isfinite(value))
        by_newton = self.period.problem.options.solver == "newton"
        found = self.newton(blocks, first, push) if by_newton else self._rescued(blocks, ranges, first, push)
        if persist and not found.solved.all():
            self._retry(blocks, ranges, found, by_newton)
        if persist and push == COLD and not (by_newton and self.objective.has_hessian):
            self._leave_flat_starts(blocks, ranges, first, found)
        return found

    def _retry(self, blocks: Blocks, ranges: Blocks, found: Found, by_newton: bool) -> None:
        barred = np.zeros_like(found.solved)
        if (lost := np.flatnonzero(~np.isfinite(found.value) & ~found.solved)).size:
            nodes, ranges = select(blocks, lost), {**ranges, "guess": ranges["guess"].copy()}
            start = best_defined(select(ranges, lost), lambda u: self.objective.value(self.later, {**nodes, "u": u}))
            ranges["guess"][:, lost] = start
            if by_newton:
                found.update(lost, self.newton(nodes, start, FROM_AN_EDGE))
            barred[lost] = self.objective.value(self.later, {**nodes, "u": start}) == -np.inf
            found.value[barred] = -np.inf
        for means, number, share in _RETRIES:
            if not (rest := np.flatnonzero(~found.solved & ~barred)).size:
                break
            nodes, limits = select(blocks, rest), select(ranges, rest)
            start = limits["guess"] + share * (scattered(limits, number) - limits["guess"])
            if means == "rescue" or not by_newton:
                found.update(rest, self._rescued(nodes, limits, start, COLD, give_up=True))
            else:
                found.update(rest, self.newton(nodes, start, COLD, means == "secant"))
        found.value[~barred & (found.value == -np.inf)] = np.nan

    def _leave_flat_starts(self, blocks: Blocks, ranges: Blocks, first: Floats, found: Found) -> None:
        """A control that never left its guess had no slope there. With no test of curvature, that may be a minimum."""
        inside = (ranges["lower"] < found.u) & (found.u < ranges["upper"])
        unmoved = inside & np.isclose(found.u, first, rtol=_UNMOVED, atol=_UNMOVED)
        if (rest := np.flatnonzero(found.solved & unmoved.any(axis=0))).size:
            start = 0.9 * found.u[:, rest] + 0.1 * scattered(select(ranges, rest), 1)
            found.improve(rest, self.newton(select(blocks, rest), start, COLD, secant=True))

    def _rescued(self, blocks: Blocks, ranges: Blocks, first: Floats, push: float, give_up: bool = False) -> Found:
        """With `give_up`, a failure that will stop the run ends this too, so that a broken model is reported soon."""
        count, objective, model = first.shape[1], self.objective, self.period.problem
        found = Found(first.copy(), np.full(count, np.nan), np.zeros(count, bool))
        warm = push if push < COLD else None
        for k in range(count):
            derivatives = partial(objective.derivatives, self.later, select(blocks, slice(k, k + 1)))
            sizes = objective.equalities, len(objective.binding), objective.has_hessian
            problem = rescue.NodeProblem(derivatives, ranges["lower"][:, k], ranges["upper"][:, k], *sizes)
            found.u[:, k], found.solved[k] = rescue.minimise(problem, first[:, k], model.options.rescue, warm)
            found.value[k] = -problem.at(found.u[:, k].copy())["f"][0]
            if give_up and not found.solved[k] and len(model.choices) == 1:
                break
        return found
