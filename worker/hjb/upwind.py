"""The controls that maximise the upwind Hamiltonian, from the model's first-order conditions alone.

Upwinding multiplies a drift f by the forward slope where f > 0, and by the backward slope where f < 0. If the value
is concave, that is the least of f p over the p between the two slopes. So the best controls are those of the p in
that box where H(p) = max over u of (reward + f p) is least: H is convex, and its gradient is the drift. A p strictly
inside has no drift, and a state constraint is an infinite slope beyond the face. Where the value is convex, both
slopes are tried. This is Godunov's scheme.
"""

from typing import NamedTuple

import numpy as np

from gridsolve.arrays import Booleans, Floats, Integers
from gridsolve.jit import kernel
from gridsolve.symbolic.derivatives import jacobian
from gridsolve.symbolic.graph import Functions, Graph
from gridsolve.symbolic.structure import entries
from gridsolve.symbolic.traced import symbols
from gridsolve.worker.hjb.parts import Part
from gridsolve.worker.kernels.kernel import Kernel

_MOST_STEPS = 60
_SETTLED = 1e-11
"""The step, as a share of the slope, at which the search ends."""

Blocks = dict[str, Floats]


class Slopes(NamedTuple):
    """The value's differences, each as (dimensions, nodes). Beyond a state constraint they are infinite."""

    forward: Floats
    backward: Floats
    second: Floats

    def constrained(self) -> Booleans:
        return np.isinf(self.forward - self.backward).sum(axis=0) > 0


class Upwind:
    """The search for the controls of one part of the Hamiltonian."""

    def __init__(self, part: Part, policy: Graph, sizes: dict[str, int], functions: Functions) -> None:
        self.controls, self.moved, self._functions = part.controls, list(part.drift), functions
        blocks = {name: symbols(name, size) for name, size in sizes.items()}
        p, drift = blocks["dv"][self.moved], list(part.drift.values())
        gain = part.reward + sum(variance / 2 * blocks["d2v"][j] for j, variance in part.variance.items())
        flows = Graph.of(gain=gain, drift=drift)
        best = policy(**blocks)["value"]
        at_best = flows(**blocks | {"u": best})
        h = at_best["gain"][0] + sum(f * slope for f, slope in zip(at_best["drift"], p, strict=True))
        curvature = jacobian(at_best["drift"], p)
        self._at = Kernel(Graph.of(h=h, drift=at_best["drift"], curvature=curvature, u=best))
        self._flows = Kernel(flows)
        self._risky = [j for j in part.variance if any(j in entries(best[k], "d2v") for k in part.controls)]

    def best(self, states: Blocks, slopes: Slopes) -> tuple[Floats, Floats]:
        """The part's controls, which are NaN where the first-order conditions give none, and their drift."""
        node, lower, upper, second = self._cases(slopes)
        blocks = {name: block[:, node] for name, block in states.items()} | {"d2v": second}
        forward, backward = slopes.forward[:, node], slopes.backward[:, node]
        ends = np.where(np.isinf(forward), backward, forward), np.where(np.isinf(backward), forward, backward)
        blocks["dv"] = (ends[0] + ends[1]) / 2
        u = self._least(blocks, lower, upper, np.maximum(*np.abs(ends))[self.moved])
        unbounded = node[np.isinf(u[self.controls]).any(axis=0)]

        flows = self._flows(self._functions, None, None, **blocks | {"u": u, "d2v": slopes.second[:, node]})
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
            second[j, np.isinf(slopes.forward[j, node] - slopes.backward[j, node])] = -1e100
            count = len(node)
            node, lower, upper, second = doubled(np.flatnonzero(second[j] >= 0))
            second[j, count:] = -0.0
        return node, lower, upper, second

    def _least(self, blocks: Blocks, lower: Floats, upper: Floats, scale: Floats) -> Floats:
        """The controls where H is least in the box, by Newton's method in a trust region."""
        scale = np.where(scale > 0, scale, 1.0)
        p = np.clip(blocks["dv"][self.moved], lower, upper)
        found = self._evaluate(blocks, slice(None), p)
        for other in (scale, -scale):  # H may be finite for slopes of one sign only
            if (cases := np.flatnonzero(~np.isfinite(found["h"][0]))).size:
                p[:, cases] = np.clip(other, lower, upper)[:, cases]
                for name, values in self._evaluate(blocks, cases, p[:, cases]).items():
                    found[name][:, cases] = values

        cases, radius = np.flatnonzero(np.isfinite(found["h"][0])), np.full(p.shape[1], 0.5)
        for _ in range(_MOST_STEPS):
            trial, length = _newton_points(cases, p, lower, upper, scale, radius, found["drift"], found["curvature"])
            going = length > _SETTLED
            cases, trial, length = cases[going], trial[:, going], length[going]
            if not cases.size:
                break
            new, h = self._evaluate(blocks, cases, trial), found["h"][0, cases]
            rounding = 1e-14 * (np.abs(h) + np.sum(np.abs(trial * new["drift"]), axis=0))
            better = np.isfinite(rounding) & np.isfinite(new["h"][0]) & (new["h"][0] <= h + rounding)
            radius[cases] = np.where(better, np.maximum(radius[cases], 2 * length), length / 4)
            p[:, cases[better]] = trial[:, better]
            for name, values in new.items():
                found[name][:, cases[better]] = values[:, better]

        # Bang-bang controls make the drift jump across 0. The mix of both sides stays put.
        for k in range(len(self.moved)):
            drift = found["drift"][k]
            free = np.where(drift > 0, p[k] > lower[k], p[k] < upper[k])
            if (cases := np.flatnonzero(free & (drift != 0) & (radius < 1e-8))).size:
                beyond = p[:, cases]
                beyond[k] -= 1e-7 * np.sign(drift[cases]) * scale[k, cases]
                new = self._evaluate(blocks, cases, beyond)
                weight = drift[cases] / (drift[cases] - new["drift"][k])
                mixed = found["u"][:, cases] + weight * (new["u"] - found["u"][:, cases])
                found["u"][:, cases] = np.where((weight > 0) & (weight <= 1), mixed, found["u"][:, cases])
        return found["u"]

    def _evaluate(self, blocks: Blocks, cases: Integers | slice, p: Floats) -> Blocks:
        chosen = {name: block[:, cases] for name, block in blocks.items()}
        chosen["dv"][self.moved] = p
        return self._at(self._functions, None, None, **chosen)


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
        for _ in range(500):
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
            if moved < 1e-14:
                break
