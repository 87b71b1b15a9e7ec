"""The controls that maximise the upwind Hamiltonian, from the model's first-order conditions alone.

Upwinding multiplies a drift f by the forward slope where f > 0, and by the backward slope where f < 0. If the value
is concave, that is the least of f p over the p between the two slopes. So the best controls are those of the p in
that box where H(p) = max over u of (reward + f p) is least: H is convex, and its gradient is the drift. A p strictly
inside has no drift, and a state constraint is an infinite slope beyond the face. Where the value is convex, both
slopes are tried. This is Godunov's scheme.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gridsolve.arrays import Booleans, Floats, Integers
from gridsolve.jit import kernel
from gridsolve.problems.formulas import Formulas
from gridsolve.symbolic.derivatives import jacobian
from gridsolve.symbolic.graph import Graph
from gridsolve.symbolic.structure import entries
from gridsolve.worker.hjb.parts import Part
from gridsolve.worker.kernels.kernel import Kernel

_MOST_STEPS = 60
_SETTLED = 1e-11
"""The step, as a share of the slope, at which the search ends."""

_ROUNDING = 1e-14
_MOST_SWEEPS = 500

_AT_A_JUMP, _ACROSS = 1e-8, 1e-7
"""As shares of a slope: a trust region this small has met a jump in the drift, and a step this long crosses it."""

_SLIGHT = 0.01
"""In a dent of the value, one slope has a sign that no control suits, since it pays to leave at any speed. A slope of
this share of the other one stands in for it. Left out, the dent would stay, as a false solution."""

_NO_RISK = -1e100
"""A second difference at which any risk is refused."""

Blocks = dict[str, Floats]
Run = Callable[[Kernel, Blocks], Blocks]
"""Calls a kernel with a model's own parameters and untraced methods."""


class Slopes(NamedTuple):
    """The value's differences, each as (dimensions, nodes). Beyond a state constraint they are infinite."""

    forward: Floats
    backward: Floats
    second: Floats

    def constrained(self) -> Booleans:
        return np.isinf(self.forward - self.backward).sum(axis=0) > 0

    def forward_share(self) -> Floats:
        """Of the forward slope in the central one."""
        return np.where(np.isinf(self.forward), 0.0, np.where(np.isinf(self.backward), 1.0, 0.5))

    def central(self) -> Floats:
        """On a state constraint, it is the slope inside."""
        forward, backward = (np.where(np.isinf(slope), 0.0, slope) for slope in self[:2])
        return backward + self.forward_share() * (forward - backward)


class Upwind:
    """The search for the controls of one part of the Hamiltonian."""

    def __init__(self, part: Part, formulas: Formulas) -> None:
        self.controls, self.moved, blocks = part.controls, list(part.drift), formulas.symbols
        p, drift = blocks["dv"][self.moved], list(part.drift.values())
        gain = part.reward + sum(variance / 2 * blocks["d2v"][j] for j, variance in part.variance.items())
        flows = Graph.of(gain=gain, drift=drift)
        best = formulas.expression("policy")
        at_best = flows(**blocks | {"u": best})
        h = at_best["gain"][0] + sum(f * slope for f, slope in zip(at_best["drift"], p, strict=True))
        curvature = jacobian(at_best["drift"], p)
        self._at = Kernel(Graph.of(h=h, drift=at_best["drift"], curvature=curvature, u=best))
        self._flows = Kernel(flows)
        self._risky = [j for j in part.variance if any(j in entries(best[k], "d2v") for k in part.controls)]

    def best(self, run: Run, states: Blocks, slopes: Slopes) -> tuple[Floats, Floats]:
        """The part's controls, which are NaN where the first-order conditions give none, and their drift."""
        node, lower, upper, second = self._cases(slopes)
        blocks = {name: block[:, node] for name, block in states.items()} | {"d2v": second}
        forward, backward = slopes.forward[:, node], slopes.backward[:, node]
        ends = np.where(np.isinf(forward), backward, forward), np.where(np.isinf(backward), forward, backward)
        blocks["dv"] = (ends[0] + ends[1]) / 2
        u = self._least(run, blocks, lower, upper, scale := np.maximum(*np.abs(ends))[self.moved])
        dent = (backward[self.moved] <= 0) & (forward[self.moved] >= 0) & (lower == upper)
        if (cases := np.flatnonzero(dent.any(axis=0) & np.isnan(u[self.controls]).any(axis=0))).size:
            slight = _SLIGHT * ((forward + backward)[self.moved] - lower)
            box = (np.where(dent, slight, end)[:, cases] for end in (lower, upper))
            own = {name: block[:, cases] for name, block in blocks.items()}
            u[:, cases] = self._least(run, own, next(box), next(box), scale[:, cases])
        unbounded = node[np.isinf(u[self.controls]).any(axis=0)]

        flows = run(self._flows, blocks | {"u": u, "d2v": slopes.second[:, node]})
        drift = flows["drift"]
        gain = flows["gain"][0] + np.sum(drift * np.where(drift > 0, ends[0][self.moved], ends[1][self.moved]), axis=0)
        gain = np.where(np.isfinite(gain), gain, -np.inf)
        most = np.full(slopes.forward.shape[1], -np.inf)
        np.maximum.at(most, node, gain)
        chosen, winners = np.empty(len(most), np.int64), np.flatnonzero(gain == most[node])
        chosen[node[winners]] = winners
        most[unbounded] = np.inf
        return np.where(np.isfinite(most), u[self.controls][:, chosen], np.nan), drift[:, chosen]

    def _cases(self, slopes: Slopes) -> tuple[Integers, Floats, Floats, Floats]:
        """Each case's node, box of slopes and second differences. A node has several where the value is convex."""
        node, second = np.arange(slopes.forward.shape[1]), slopes.second.copy()
        lower, upper = slopes.forward[self.moved], slopes.backward[self.moved]

        def doubled(cases: Integers) -> tuple[Integers, Floats, Floats, Floats]:
            every = np.concatenate([np.arange(len(node)), cases])
            return node[every], lower[:, every], upper[:, every], second[:, every]

        for k in range(len(self.moved)):
            convex, count = np.flatnonzero(lower[k] > upper[k]), len(node)
            node, lower, upper, second = doubled(convex)
            upper[k, convex], lower[k, count:] = lower[k, convex], upper[k, count:]
        for j in self._risky:
            # A state constraint allows no risk. Where risk is welcome, a first-order condition finds a minimum.
            second[j, np.isinf(slopes.forward[j, node] - slopes.backward[j, node])] = _NO_RISK
            count = len(node)
            node, lower, upper, second = doubled(np.flatnonzero(second[j] >= 0))
            second[j, count:] = -0.0
        return node, lower, upper, second

    def _least(self, run: Run, blocks: Blocks, lower: Floats, upper: Floats, scale: Floats) -> Floats:
        """The controls where H is least in the box, by Newton's method in a trust region."""
        scale = np.where(scale > 0, scale, 1.0)
        p = np.clip(blocks["dv"][self.moved], lower, upper)
        found = self._evaluate(run, blocks, slice(None), p)
        for other in (scale, -scale):  # H may be finite for slopes of one sign only
            if (cases := np.flatnonzero(~np.isfinite(found["h"][0]))).size:
                p[:, cases] = np.clip(other, lower, upper)[:, cases]
                for name, values in self._evaluate(run, blocks, cases, p[:, cases]).items():
                    found[name][:, cases] = values

        cases, radius = np.flatnonzero(np.isfinite(found["h"][0])), np.full(p.shape[1], 0.5)
        for _ in range(_MOST_STEPS):
            trial, length = _newton_points(cases, p, lower, upper, scale, radius, found["drift"], found["curvature"])
            going = length > _SETTLED
            cases, trial, length = cases[going], trial[:, going], length[going]
            if not cases.size:
                break
            new, h = self._evaluate(run, blocks, cases, trial), found["h"][0, cases]
            rounding = _ROUNDING * (np.abs(h) + np.sum(np.abs(trial * new["drift"]), axis=0))
            better = np.isfinite(rounding) & np.isfinite(new["h"][0]) & (new["h"][0] <= h + rounding)
            radius[cases] = np.where(better, np.maximum(radius[cases], 2 * length), length / 4)
            p[:, cases[better]] = trial[:, better]
            for name, values in new.items():
                found[name][:, cases[better]] = values[:, better]

        # Bang-bang controls make the drift jump across 0. The mix of both sides stays put.
        for k in range(len(self.moved)):
            drift = found["drift"][k]
            free = np.where(drift > 0, p[k] > lower[k], p[k] < upper[k])
            if (cases := np.flatnonzero(free & (drift != 0) & (radius < _AT_A_JUMP))).size:
                beyond = p[:, cases]
                beyond[k] -= _ACROSS * np.sign(drift[cases]) * scale[k, cases]
                new = self._evaluate(run, blocks, cases, beyond)
                weight = drift[cases] / (drift[cases] - new["drift"][k])
                mixed = found["u"][:, cases] + weight * (new["u"] - found["u"][:, cases])
                found["u"][:, cases] = np.where((weight > 0) & (weight <= 1), mixed, found["u"][:, cases])
        return found["u"]

    def _evaluate(self, run: Run, blocks: Blocks, cases: Integers | slice, p: Floats) -> Blocks:
        chosen = {name: block[:, cases] for name, block in blocks.items()}
        chosen["dv"][self.moved] = p
        return run(self._at, chosen)


def _newton_points(
    cases: Integers, p: Floats, lower: Floats, upper: Floats, scale: Floats, radius: Floats, *derivatives: Floats
) -> tuple[Floats, Floats]:
    """Where the quadratic model of H is least within the box and the radius, and how far that is."""
    p, scale = p[:, cases], scale[:, cases]
    reach = radius[cases] * scale
    ends = np.maximum(lower[:, cases], p - reach), np.minimum(upper[:, cases], p + reach)
    trial = np.array(p.T, order="C")
    _descend(trial, *(np.ascontiguousarray(a.T) for a in (p, *ends, scale, *(d[:, cases] for d in derivatives))))
    return trial.T, np.max(np.abs(trial.T - p) / scale, axis=0, initial=0.0)


@kernel
def _descend(q: Floats, p: Floats, lower: Floats, upper: Floats, scale: Floats, f: Floats, curvature: Floats) -> None:
    """Minimises f (q - p) + (q - p) curvature (q - p) / 2 over a box, one coordinate of q at a time."""
    count, size = p.shape
    for case in range(count):
        for _ in range(_MOST_SWEEPS):
            moved = 0.0
            for j in range(size):
                slope, bend = f[case, j], curvature[case, j * size + j]
                for k in range(size):
                    if np.isfinite(curvature[case, j * size + k]):
                        slope += curvature[case, j * size + k] * (q[case, k] - p[case, k])
                if slope != 0:
                    target = q[case, j] - slope / (bend if 0 < bend < np.inf else 0.0)
                    target = min(max(target, lower[case, j]), upper[case, j])
                    moved = max(moved, abs(target - q[case, j]) / scale[case, j])
                    q[case, j] = target
            if moved < _ROUNDING:
                break
