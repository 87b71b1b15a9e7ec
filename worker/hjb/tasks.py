"""The task of an HJB run: steps on one grid, until they converge or its iterations are used up.

The upwind scheme's error is in proportion to the steps of the grid. So a graded grid is also solved on every other
knot, and twice the fine solution less the coarse one has an error of second order (Richardson's extrapolation).
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from gridsolve.approximation import bases
from gridsolve.approximation.basis import Basis
from gridsolve.approximation.grading import doubled
from gridsolve.arrays import Floats
from gridsolve.formats.record import Record
from gridsolve.formats.typed import decode, encode
from gridsolve.problems.hjb import HJBProblem
from gridsolve.worker.hjb import faults, starts
from gridsolve.worker.hjb.backward import solve_backward
from gridsolve.worker.hjb.hamiltonian import Hamiltonian
from gridsolve.worker.hjb.linear import LinearSolver
from gridsolve.worker.hjb.scheme import Scheme
from gridsolve.worker.hjb.steps import Iterate, linearised, table_of, take_steps
from gridsolve.worker.hjb.work import MOST_ITERATIONS, Result, Work
from gridsolve.worker.problems import decoded

_hamiltonian = lru_cache(8)(Hamiltonian)

_USUAL, _OUTLYING, _HARMLESS = 0.9, 10, 0.03
"""A control's correction is no error of first order, but a jump that has moved, if it is so many times this quantile
of them, unless it is below this share of the control."""


@np.errstate(all="ignore")
def handle(record: Record, inputs: Sequence[Record]) -> Record:
    work, problem, grid = decode(Work, record), decoded(HJBProblem, inputs[0]), bases.stored(inputs[1].arrays)
    result = _solved(_hamiltonian(problem), grid, work)
    if grid.is_graded and result.converged:
        result = _extrapolated(_hamiltonian(problem), grid, work, result)
    return encode(replace(result, table=result.table[:, : 1 + problem.policy.size]))


def _solved(hamiltonian: Hamiltonian, grid: Basis, work: Work) -> Result:
    in_time = hamiltonian.problem.duration is not None
    scheme = Scheme(hamiltonian, grid.with_axes(grid.axes[:-1]) if in_time else grid)
    if in_time:
        return solve_backward(scheme, grid.axes[-1], work.tolerance)
    faults.check_model(scheme)
    first = starts.guessed(scheme) if work.start is None else starts.resumed(scheme, work.start, work.interpolated)
    last, changes, converged, failure = take_steps(scheme, first, work.tolerance, work.iterations)
    if converged:
        faults.check_policy(scheme, last.blocks, last.slopes)
        faults.check_constraints(scheme, last.escaping)
        faults.check_rates(scheme, last.flows.rates)
        failure = _endless(scheme, last)
    elif failure:
        failure = _endless(scheme, last) or failure + faults.singular_bound(scheme, last.value, last.slopes)
    return Result(table_of(scheme, last), changes, bool(converged) and not failure, failure, len(changes) * scheme.size)


def _endless(scheme: Scheme, last: Iterate) -> str:
    """Where the discount rate is not above 0, the equation may have a solution that is no present value."""
    if last.flows.discount.min() > 0 or scheme.hamiltonian.is_recursive:
        return ""
    matrix, _ = linearised(scheme, last, 0.0)
    annuity = scheme.values @ LinearSolver(scheme).solve(matrix, np.ones(scheme.size))
    return faults.endless(scheme, last.flows.discount, annuity)


def _extrapolated(hamiltonian: Hamiltonian, grid: Basis, work: Work, fine: Result) -> Result:
    """It stays as it is if the coarse grid has no solution."""
    axes, columns = grid.axes, fine.table.shape[1]
    table = fine.table.reshape(*map(len, axes), -1, columns)
    shared = table[(slice(None, None, 2),) * len(axes)]
    start = replace(work, start=shared.reshape(-1, columns), interpolated=False, iterations=MOST_ITERATIONS)
    coarse = _solved(hamiltonian, grid.with_axes([knots[::2] for knots in axes]), start)
    if not coarse.converged:
        return fine
    correction = doubled(_corrections(shared, coarse.table.reshape(shared.shape)), axes)
    correction[..., 0] *= 1 - table[..., -1]  # Where it stops, the value is exact.
    better = (table + correction).reshape(fine.table.shape)
    return replace(fine, table=better, problems=fine.problems + coarse.problems)


def _corrections(fine: Floats, coarse: Floats) -> Floats:
    corrections = fine - coarse
    controls = corrections[..., 1:-1]
    for k in range(controls.shape[-1]):
        own = fine[..., 1 + k]
        keeps_sign = own.min() > 0 or own.max() < 0
        shares = np.abs(controls[..., k]) / (np.abs(own) if keeps_sign else np.abs(own).max() or 1.0)
        most = max(_OUTLYING * np.quantile(shares, _USUAL), _HARMLESS)
        controls[..., k][shares > min(most, 1 / 2)] = 0.0
    corrections[..., -1] = 0.0
    return corrections
