"""The task of an HJB run: steps on one grid, until they converge or its iterations are used up.

The upwind scheme's error is in proportion to the steps of the grid. So a graded grid is also solved on every other
knot, and twice the fine solution less the coarse one has an error of second order (Richardson's extrapolation).
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache

import numpy as np

from gridsolve.approximation import bases
from gridsolve.approximation.basis import Basis
from gridsolve.approximation.grading import doubled
from gridsolve.arrays import Floats
from gridsolve.errors import GridsolveError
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
    try:
        result = _solved(_hamiltonian(problem), grid, work)
    except GridsolveError as error:
        if not work.optional:
            raise
        return encode(Result(None, [], False, str(error)))
    assert result.table is not None
    table, problems = result.table, result.problems
    if grid.is_graded and result.converged:
        with suppress(GridsolveError):  # as when the coarse grid has no solution
            table, more = _extrapolated(_hamiltonian(problem), grid, work, table)
            problems += more
    return encode(replace(result, table=table[:, : 1 + problem.policy.size], problems=problems))


def _solved(hamiltonian: Hamiltonian, grid: Basis, work: Work, is_checked: bool = False) -> Result:
    """The model `is_checked` if it has just been solved on a grid with all of these nodes."""
    in_time = hamiltonian.problem.duration is not None
    scheme = Scheme(hamiltonian, grid.with_axes(grid.axes[:-1]) if in_time else grid)
    if in_time:
        return solve_backward(scheme, grid.axes[-1], work.tolerance)
    if not is_checked:
        faults.check_model(scheme)
    first = starts.guessed(scheme) if work.start is None else starts.resumed(scheme, work.start, work.interpolated)
    last, changes, converged, failure = take_steps(
        scheme, first, work.tolerance, work.iterations, is_near=work.start is not None
    )
    if converged:
        if not is_checked:
            faults.check_policy(scheme, last.blocks, last.slopes)
        faults.check_constraints(scheme, last.escaping)
        faults.check_rates(scheme, last.flows.rates)
        faults.check_range(scheme, last.value, last.flows.reward)
        failure = _endless(scheme, last)
    elif failure:
        advice = faults.singular_bound(scheme, last.value, last.slopes) or faults.unbounded(scheme)
        failure = _endless(scheme, last) or f"{failure}\nShorter steps did not help.{advice}"
    return Result(table_of(scheme, last), changes, bool(converged) and not failure, failure, len(changes) * scheme.size)


def _endless(scheme: Scheme, last: Iterate) -> str:
    """Where the discount rate is not above 0, the equation may have a solution that is no present value."""
    if last.flows.discount.min() > 0 or scheme.hamiltonian.is_recursive:
        return ""
    matrix, _ = linearised(scheme, last, 0.0)
    annuity = scheme.values @ LinearSolver(scheme).solve(matrix, np.ones(scheme.size))
    return faults.endless(scheme, last.flows.discount, annuity)


def _extrapolated(hamiltonian: Hamiltonian, grid: Basis, work: Work, fine: Floats) -> tuple[Floats, int]:
    """The better table, or the same if the coarse grid has no solution, and the node problems that it took."""
    axes, columns = grid.axes, fine.shape[1]
    table = fine.reshape(*map(len, axes), -1, columns)
    shared = table[(slice(None, None, 2),) * len(axes)]
    start = replace(work, start=shared.reshape(-1, columns), interpolated=False, iterations=MOST_ITERATIONS)
    coarse = _solved(hamiltonian, grid.with_axes([knots[::2] for knots in axes]), start, is_checked=True)
    if coarse.table is None or not coarse.converged:
        return fine, coarse.problems
    differences, better = shared - coarse.table.reshape(shared.shape), table.copy()
    better[..., 0] += doubled(differences[..., 0], axes) * (1 - table[..., -1])  # Where it stops, the value is exact.
    for k in range(1, columns - 1):  # On a face, a control may be exact too.
        better[..., k] += doubled(_without_jumps(differences[..., k], shared[..., k]), axes, faces=False)
    return better.reshape(fine.shape), coarse.problems


def _without_jumps(corrections: Floats, control: Floats) -> Floats:
    keeps_sign = control.min() > 0 or control.max() < 0
    shares = np.abs(corrections) / (np.abs(control) if keeps_sign else np.abs(control).max() or 1.0)
    most = np.clip(_OUTLYING * np.quantile(shares, _USUAL), _HARMLESS, 1 / 2)
    return np.where(shares > most, 0.0, corrections)
