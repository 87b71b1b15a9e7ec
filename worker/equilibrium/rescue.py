"""What follows where Newton fails: Newton from other starts, then Ipopt or SciPy on one node at a time."""

from collections.abc import Iterator

import numpy as np

from gridsolve.arrays import Floats, Integers
from gridsolve.worker.equilibrium import failure, newton
from gridsolve.worker.equilibrium.conditions import Conditions
from gridsolve.worker.rescue import NodeProblem, minimise


def solve(conditions: Conditions, start: Floats, scale: Floats, tolerance: float) -> Floats:
    """The controls at all the nodes. Raises at the first that nothing solves."""
    options, (lower, upper) = conditions.problem.options, conditions.bounds()
    u, left = np.clip(start, lower, upper), conditions.nodes

    def from_start(nodes: Integers, first: Floats) -> Integers:
        """Newton's, which keeps what it solves and returns the other nodes."""
        last, solved = newton.solve(conditions, nodes, first, lower[:, nodes], upper[:, nodes], scale, tolerance)
        u[:, nodes[solved]] = last[:, solved]
        return nodes[~solved]

    with np.errstate(all="ignore"):
        sound = (~np.isfinite(conditions.residuals(u, left))).sum(axis=0) == 0
        for other in _starts(conditions, lower, upper, scale):
            if (unsound := left[~sound[left]]).size:
                better = unsound[np.isfinite(conditions.residuals(other[:, unsound], unsound)).all(axis=0)]
                u[:, better], sound[better] = other[:, better], True
            if left.size and options.solver == "newton":
                left = from_start(left, other[:, left])

        for node in left[:, None]:
            if not sound[node].all():
                raise failure.of_equations(conditions, node, u[:, node], len(left), scale)
            solver = "ipopt" if options.solver == "ipopt" else options.rescue
            found, gap = _minimised(conditions, node, u[:, node], lower[:, node[0]], upper[:, node[0]], scale, solver)
            u[:, node] = found
            # A last Newton step gives the accuracy of the other nodes, unless the Jacobian is singular.
            if from_start(node, found).size and not gap <= 1e-9:
                raise failure.of_equations(conditions, node, found, int(np.sum(left >= node)), scale)
    return u


def _starts(conditions: Conditions, lower: Floats, upper: Floats, scale: Floats) -> Iterator[Floats]:
    """The model's guess, then points at several depths within the bounds."""
    problem = conditions.problem
    guess = problem.evaluate("guess", **problem.at(conditions.t, conditions.x, conditions.states))[: len(lower)]
    yield guess
    for share in (0.5, 0.1, 0.9, 0.001, 0.999):
        odds = scale[:, None] * share / (1 - share)
        one_sided = np.where(lower > -np.inf, lower + odds, np.where(upper < np.inf, upper - odds, guess * 2 * share))
        yield np.where(upper - lower < np.inf, lower + share * (upper - lower), one_sided)


def _minimised(
    conditions: Conditions, node: Integers, start: Floats, lower: Floats, upper: Floats, scale: Floats, solver: str
) -> tuple[Floats, float]:
    """Minimises a·(u - lower) + b·(upper - u) subject to F(u) = a - b and a, b >= 0, whose solutions make it 0.

    Returns the last point, or `start` if that was no worse, and how far it is from a solution relative to `scale`.
    """
    n, identity = len(start), np.eye(len(start))
    below, above = np.isfinite(lower), np.isfinite(upper)
    signs = np.hstack([identity[:, below], -identity[:, above]])
    ends = np.concatenate([lower[below], -upper[above]])
    units = np.abs(conditions.linearised(start, node)[1][0]) @ scale
    units = np.where(np.isfinite(units) & (units > 0), units, 1.0)

    def derivatives(point: Floats, multipliers: Floats) -> dict[str, Floats]:
        u, slacks = point[:n], point[n:]
        residuals, jacobians = conditions.linearised(u[:, None], node)
        room = u @ signs - ends
        return {
            "f": np.array([slacks @ room]),
            "gradient": np.concatenate([signs @ slacks, room]),
            "constraints": residuals[:, 0] / units - signs @ slacks,
            "jacobian": np.hstack([jacobians[0] / units[:, None], -signs]).ravel(),
        }

    def gap(u: Floats) -> float:
        residuals = conditions.residuals(u[:, None], node)[:, 0] / units
        return float(np.abs(np.clip(residuals, (u - upper) / scale, (u - lower) / scale)).max())

    zeros = np.zeros(len(ends))
    problem = NodeProblem(derivatives, np.append(lower, zeros), np.append(upper, zeros + np.inf), n, 0, False)
    found = minimise(problem, np.append(start, zeros), solver)[0][:n]
    best = found if gap(found) < gap(start[:, 0]) else start[:, 0]
    return best[:, None], gap(best)
