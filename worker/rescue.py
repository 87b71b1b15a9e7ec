"""Solves one node with Ipopt, or with SciPy where cyipopt is not installed."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from gridsolve.arrays import Floats
from gridsolve.errors import WorkerError

_IPOPT_TOLERANCE, _TOLERANCE = 1e-4, 1e-6
"""The relative dual infeasibility at which a point is accepted: where Ipopt calls it optimal, and otherwise."""

_FEASIBLE = 1e-8
"""The violation that a constraint may have, relative to the size of its gradient."""

_ACTIVE = 0.01
"""A bound or constraint is active within this share of the tolerance."""

_MOST_ITERATIONS = 500
_UNDEFINED = 1e100
"""The objective that SLSQP is given where the true one is not finite, so that its line search backs off."""


@dataclass
class NodeProblem:
    """Minimise f within bounds, where the first `equalities` constraints are 0 and the others 0 or more.

    `derivatives(x, multipliers)` gives flat arrays "f", "gradient", "constraints" and "jacobian". With `has_hessian`
    it also gives the "hessian" of multipliers · (f, constraints).
    """

    derivatives: Callable[[Floats, Floats], Mapping[str, Floats]]
    lower: Floats
    upper: Floats
    equalities: int
    inequalities: int
    has_hessian: bool
    _last: tuple[bytes, Mapping[str, Floats]] = field(default=(b"", {}), init=False)

    def at(self, x: Floats) -> Mapping[str, Floats]:
        if self._last[0] != x.tobytes():
            self._last = x.tobytes(), self.derivatives(x, np.zeros(1 + self.equalities + self.inequalities))
        return self._last[1]


def minimise(problem: NodeProblem, start: Floats, solver: str, warm: float | None = None) -> tuple[Floats, bool]:
    """The last point of "ipopt" or "scipy", and whether it is a local minimum.

    For a start near the minimum, `warm` is Ipopt's first barrier and how far it moves the start inside the bounds.
    """
    start = np.clip(start, problem.lower, problem.upper)
    if not np.any(problem.lower < problem.upper):  # Ipopt 3.11 crashes if it cannot evaluate the one point there is.
        return start, _stationary(problem, start, _TOLERANCE, 1.0)
    steepness = np.nan_to_num(np.abs(problem.at(start)["gradient"]).max(), posinf=1.0) + 1e-8
    # Neither verdict is enough: Ipopt takes log x at x = 1e10 for a maximum, and SLSQP's is right only by chance.
    if solver == "ipopt":
        x, claimed = _ipopt(problem, start, warm)
        return x, claimed and _stationary(problem, x, _IPOPT_TOLERANCE, min(steepness, 1))
    x = _slsqp(problem, start, 1 / steepness)
    return x, _stationary(problem, x, _TOLERANCE, 0.1 * min(steepness, 1))


def _ipopt(problem: NodeProblem, start: Floats, warm: float | None) -> tuple[Floats, bool]:
    try:
        import cyipopt
    except ImportError:
        raise WorkerError(
            "This run uses Ipopt, and a worker has no cyipopt. Install gridsolve's extra `ipopt` there."
        ) from None
    n, m = len(start), problem.equalities + problem.inequalities

    def finite(values: Floats) -> Floats:
        if not np.all(np.isfinite(values)):
            raise cyipopt.CyIpoptEvaluationError
        return values

    class Callbacks:
        def objective(self, x: Floats) -> float:
            return finite(problem.at(x)["f"])[0]

        def gradient(self, x: Floats) -> Floats:
            return finite(problem.at(x)["gradient"])

        def constraints(self, x: Floats) -> Floats:
            return finite(problem.at(x)["constraints"])

        def jacobian(self, x: Floats) -> Floats:
            return finite(problem.at(x)["jacobian"])

    class WithHessian(Callbacks):
        def hessian(self, x: Floats, multipliers: Floats, factor: float) -> Floats:
            matrix = problem.derivatives(x, np.append(factor, multipliers))["hessian"].reshape(n, n)
            return finite(matrix[np.tril_indices(n)])

    most = np.repeat([0.0, np.inf], [problem.equalities, problem.inequalities])
    callbacks = WithHessian() if problem.has_hessian else Callbacks()
    solver = cyipopt.Problem(n, m, callbacks, problem.lower, problem.upper, np.zeros(m), most)
    # Unless told not to, Ipopt steps a little past a bound, and reads options from any ipopt.opt that it finds.
    options = {"print_level": 0, "sb": "yes", "bound_relax_factor": 0.0, "option_file_name": ""}
    options |= {
        "max_iter": _MOST_ITERATIONS,
        "tol": 1e-10,
        "acceptable_tol": 1e-7,
        "acceptable_constr_viol_tol": 1e-8,
        "acceptable_dual_inf_tol": 1.0,
    }
    if warm is not None:
        options |= dict.fromkeys(("mu_init", "bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac"), warm)
        options |= {"bound_mult_init_method": "mu-based"}
    for name, value in options.items():
        solver.add_option(name, value)
    x, outcome = solver.solve(start)
    return x, outcome["status"] in (0, 1)


def _slsqp(problem: NodeProblem, start: Floats, scale: float) -> Floats:
    from scipy.optimize import minimize

    n, split = len(start), problem.equalities

    def objective(x: Floats) -> tuple[float, Floats]:
        f, gradient = problem.at(x)["f"][0], problem.at(x)["gradient"]
        return (scale * f, scale * gradient) if np.isfinite(f + gradient.sum()) else (_UNDEFINED, np.zeros(n))

    def part(kind: str, rows: slice) -> dict[str, object]:
        return {
            "type": kind,
            "fun": lambda x: problem.at(x)["constraints"][rows],
            "jac": lambda x: problem.at(x)["jacobian"].reshape(-1, n)[rows],
        }

    parts = [part("eq", slice(split))] * bool(split) + [part("ineq", slice(split, None))] * bool(problem.inequalities)
    bounds = list(zip(problem.lower, problem.upper, strict=True))
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        options = {"ftol": 1e-16, "maxiter": _MOST_ITERATIONS}
        return minimize(objective, start, jac=True, method="SLSQP", bounds=bounds, constraints=parts, options=options).x


def _stationary(problem: NodeProblem, x: Floats, tolerance: float, least_size: float) -> bool:
    """Whether x meets the Karush-Kuhn-Tucker conditions, with each variable in units of max(|x|, 1).

    The multipliers of the active constraints are fitted by non-negative least squares. What they leave of the gradient
    must be at most `tolerance * (|f| + sum|gradient| + least_size)`.
    """
    from scipy.optimize import nnls

    at, split, size = problem.at(x), problem.equalities, np.maximum(np.abs(x), 1)
    constraints, rows, gradient = at["constraints"], at["jacobian"].reshape(-1, len(x)) * size, at["gradient"] * size
    if not all(np.isfinite(part).all() for part in (constraints, rows, gradient, at["f"])):
        return False
    norms = np.abs(rows).sum(axis=1) + 1e-6
    if np.any(constraints < -_FEASIBLE * norms) or np.any(constraints[:split] > _FEASIBLE * norms[:split]):
        return False
    unit, near = np.eye(len(x)), _ACTIVE * tolerance
    on_bounds = [unit[x - problem.lower < near * size], -unit[problem.upper - x < near * size]]
    active = np.vstack([np.zeros(len(x)), rows[constraints <= near * norms], -rows[:split], *on_bounds])
    try:
        multipliers, _ = nnls(active.T, gradient)  # The norm that it reports may be 0 when the true one is not.
    except RuntimeError:
        return False
    left = np.linalg.norm(gradient - multipliers @ active)
    return bool(left <= tolerance * (abs(at["f"][0]) + np.abs(gradient).sum() + least_size))
