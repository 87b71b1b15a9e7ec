"""An HJB equation with a horizon: implicit steps back from the terminal value, each solved by Newton's method."""

import numpy as np

from gridsolve.arrays import Floats
from gridsolve.errors import SolveError
from gridsolve.worker.hjb import faults, starts
from gridsolve.worker.hjb.linear import LinearSolver
from gridsolve.worker.hjb.scheme import Scheme
from gridsolve.worker.hjb.steps import Iterate, iterate_at, table_of, take_steps, value_range
from gridsolve.worker.hjb.work import Result

_SETTLED = 0.01
"""Newton's method ends once it moves the value by this share of the step's own change. It leaves about its square."""

_MOST_ITERATIONS = 300


def solve_backward(scheme: Scheme, times: Floats, tolerance: float) -> Result:
    """The table has the time as the last dimension of its grid. At the horizon, the policy is that just before it."""
    value = scheme.hamiltonian.evaluate("terminal", **scheme.states)["value"][0]
    if not (finite := np.isfinite(value)).all():
        raise SolveError(f"`terminal` is not finite at {scheme.describe(int(np.argmin(finite)))}.")
    value = value if scheme.payoff is None else np.maximum(value, scheme.payoff)
    terminal, solver, tables = value, LinearSolver(scheme), []
    last: Iterate | None = None
    trend, iterations, failure = np.zeros(scheme.size), 0, ""
    for length in np.diff(times)[::-1]:
        scheme.go_back(length, value)
        faults.check_model(scheme)
        first = _predicted(scheme, last, trend * length)
        wanted = max(tolerance, _SETTLED * np.abs(trend).max() * length / value_range(first.value))
        last, changes, converged, failure = take_steps(scheme, first, wanted, _MOST_ITERATIONS, solver)
        iterations += len(changes)
        if not converged:
            failure = failure or f"The step back to t={scheme.states['x'][-1, 0]:.6g} does not converge."
            break
        faults.check_constraints(scheme, last.escaping)
        faults.check_rates(scheme, last.flows.rates)
        trend, value = (last.value - value) / length, last.value
        tables.append(table_of(scheme, last))
    assert last is not None
    if not failure:
        faults.check_policy(scheme, last.blocks, last.slopes)
    tables += [table_of(scheme, last)] * (len(times) - 1 - len(tables))
    tables.insert(0, np.column_stack([terminal, tables[0][:, 1:]]))
    by_point = np.reshape(tables[::-1], (len(times), -1, scheme.hamiltonian.space.discrete_count, tables[0].shape[1]))
    table = by_point.swapaxes(0, 1).reshape(-1, tables[0].shape[1])
    return Result(table, [0.0], not failure, failure, iterations * scheme.size)


def _predicted(scheme: Scheme, last: Iterate | None, change: Floats) -> Iterate:
    """The later value with its latest change or, where no control suits that, without it."""
    if last is None:
        first = iterate_at(scheme, scheme.later, scheme.guess)
        unsound = first.stale.any() or faults.escape_speeds(scheme, first.escaping).any()
        return starts.guessed(scheme) if unsound else first
    first = iterate_at(scheme, last.value + change, last.policy)
    return iterate_at(scheme, last.value, last.policy) if first.stale.any() else first
