"""A distribution by simulation, for as long as it takes the paths to forget their start."""

import numpy as np

from gridsolve.arrays import Floats
from gridsolve.solution.distribution.population import Found, Population
from gridsolve.solution.evaluator import Paths
from gridsolve.solution.simulation import columns_along, settled
from gridsolve.solution.solved import Solved


def long_run(solved: Solved, first: Paths, seed: int, tolerance: float) -> Found:
    paths, doubts = settled(solved, first, seed, tolerance)
    columns = columns_along(solved, paths)
    every = columns.reshape(len(columns), -1)
    population = Population(every, np.full(every.shape[1], 1 / every.shape[1]))
    return Found([population], _standard_errors(columns.mean(axis=1))[None], doubts)


def by_period(solved: Solved, paths: Paths) -> Found:
    periods = columns_along(solved, paths).swapaxes(0, 1)
    mass = np.full(periods.shape[2], 1 / periods.shape[2])
    return Found([Population(columns, mass) for columns in periods], _standard_errors(periods))


def _standard_errors(by_path: Floats) -> Floats:
    """Of the mean over the last axis. Paths are independent, though a path's periods are not."""
    count = by_path.shape[-1]
    return by_path.std(axis=-1) / np.sqrt(count - 1) if count > 1 else np.full(by_path.shape[:-1], np.nan)
