"""Where the knots of an HJB model's graded grid should lie, given a solution on other knots."""

import numpy as np

from gridsolve.approximation.basis import Basis
from gridsolve.approximation.fitted import Fitted
from gridsolve.approximation.grading import beside_jumps, cell_counts, cell_weights, equidistributed, lines, through
from gridsolve.approximation.sizes import ZERO, own_sizes
from gridsolve.arrays import Booleans, Floats
from gridsolve.problems.hjb import HJBProblem

_NARROWEST, _NARROWEST_WITH_RISK = 2.0**-14, 2.0**-8
"""A cell's least width, over the mean. Controls that read second differences meet their rounding sooner."""

_LEAST_SHARE = 1 / 3
"""Of an axis's cells, over those of an even grid. Errors add up along an axis even where the policy hardly bends."""

_LEAST_GROWTH = 0.7
"""A finer grid has at least this share of its growth along every axis, or a comparison would miss that axis's error."""

_AT_A_JUMP = 6
"""Cells where the policy jumps are about so many times narrower than the mean. Newton's method moves
a jump by one cell a step, so narrower ones would be slow."""

_AT_A_THRESHOLD, _THRESHOLD_CELLS = 24, 3
"""Likewise where the model itself changes, as an interest rate does at zero wealth. Paths often come to rest there."""

_LEAST_WIDTH = 1e-10


def _on_axes(function: Fitted, count: int) -> tuple[Floats, Floats]:
    """The value and policy by knots, discrete state and column, and what their errors count against."""
    table = np.nan_to_num(function.at_nodes)
    sizes = own_sizes(table, ZERO * np.abs(table).max(axis=0) * (np.arange(table.shape[1]) > 0))
    if count:  # The value's level says nothing of the controls.
        sizes[:, 0] = np.maximum(sizes[:, 0], np.ptp(np.quantile(table[:, 0], [0.1, 0.9])))
    shape = -1, *map(len, function.grids.each[0].axes), table.shape[1]
    return np.moveaxis(table.reshape(shape), 0, -2), np.moveaxis(sizes.reshape(shape), 0, -2)


def policy_jumps(problem: HJBProblem, function: Fitted) -> list[Booleans]:
    """For each axis, the cells of each line along it in which, or beside which, some policy jumps."""
    table, sizes = _on_axes(function, 0)
    return [
        beside_jumps(knots, lines(table, axis), lines(sizes, axis), anywhere=problem.switches)
        for axis, knots in enumerate(function.grids.each[0].axes)
    ]


def regraded(problem: HJBProblem, function: Fitted, level: int) -> Basis:
    """With about 2^level cells for each dimension."""
    grid, count, jumps = function.grids.each[0], problem.controls.size, policy_jumps(problem, function)
    axes, (table, sizes) = grid.axes, _on_axes(function, count)
    weights = cell_weights(axes, table[..., : 1 + count], sizes[..., : 1 + count], jumps)
    for knots, own, beside, thresholds in zip(axes, weights, jumps, problem.thresholds, strict=True):
        share = np.array(beside.mean(axis=1))
        if len(axes) == 1:  # A stretch that is wide enough to outlast the smoothing of widths.
            share = np.convolve(share, np.ones(2 * _THRESHOLD_CELLS + 1), "same") > 0
        factors = _AT_A_JUMP * np.array(share, float)
        for cell in np.searchsorted(knots, thresholds):
            factors[max(cell - _THRESHOLD_CELLS, 0) : cell + _THRESHOLD_CELLS] = _AT_A_THRESHOLD
        np.maximum(own, factors * own.sum() * np.diff(knots) / np.ptp(knots), out=own)
    growth = 2**level / grid.finest_cells.prod() ** (1 / len(axes))
    least = np.maximum(
        _LEAST_SHARE * 2**level, grid.finest_cells * growth * _LEAST_GROWTH * (growth > 1 / _LEAST_GROWTH)
    )
    cells = cell_counts(weights, 2.0 ** (level * len(axes)), least.tolist())
    narrowest = _NARROWEST_WITH_RISK if "d2v" in problem.graphs["policy"].inputs else _NARROWEST
    new = [
        equidistributed(*own, max(narrowest / own[-1], _LEAST_WIDTH)) for own in zip(axes, weights, cells, strict=True)
    ]
    return grid.with_axes(list(map(through, new, problem.thresholds)))
