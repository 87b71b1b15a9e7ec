"""The tasks that wait for a job, and how many go in the next one. A job takes a range of consecutive tasks."""

import heapq
import math
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from gridsolve.master.bundler import JOB_BYTES
from gridsolve.master.pace import Pace

MOST_TASKS_IN_A_JOB = 20_000

WAITS_IN_A_JOB = 3
"""Jobs do not shrink below so many times their wait for a machine."""


class TaskQueue:
    """Ranges of tasks, those with the largest tasks first, so that the small ones fill the gaps at the end."""

    def __init__(self, costs: NDArray[np.float64], waiting: NDArray[np.bool_], workers: int) -> None:
        self._costs, self._workers = costs, workers
        self._before = np.zeros(len(costs) + 1)
        np.cumsum(costs, out=self._before[1:])
        self._largest = costs.max()
        edges, block = np.linspace(0, self._before[-1], 8 * workers + 1, retstep=True)
        # A task that is larger than a block is a block by itself.
        self._blocks = np.union1d(np.searchsorted(self._before, edges), np.flatnonzero(costs > block))
        self._heap: list[tuple[float, int, int]] = []
        self._cost = 0.0
        for span in spans(waiting):
            for part in self._by_size(span):
                self.put(part)
        self._first_cost = self._cost

    def __bool__(self) -> bool:
        return bool(self._heap)

    def cost(self, span: range) -> float:
        return float(self._before[span.stop] - self._before[span.start])

    def _by_size(self, span: range) -> list[range]:
        """`span`, cut where the largest task changes by a power of 2 between blocks of 1/8 of a worker's share."""
        starts = np.append(0, self._blocks[(span.start < self._blocks) & (self._blocks < span.stop)] - span.start)
        size = np.ceil(np.log2(np.maximum.reduceat(self._costs[span.start : span.stop], starts) / self._largest))
        cuts = [0, *starts[1:][size[1:] != size[:-1]].tolist(), len(span)]
        return [span[start:stop] for start, stop in pairwise(cuts)]

    def put(self, span: range, *, first: bool = False) -> None:
        if span:
            rank = -math.inf if first else -float(self._costs[span.start : span.stop].max())
            heapq.heappush(self._heap, (rank, span.start, span.stop))
            self._cost += self.cost(span)

    def take(self, pace: Pace, job_seconds: float, wait_seconds: float = 0.0) -> range:
        """The next job's tasks, if it may wait `wait_seconds` for a machine."""
        rank, start, stop = heapq.heappop(self._heap)
        if pace.rate is None:
            # Two tasks measure the cost, since the first one's time includes compiling.
            count = 2 if len(self._costs) >= 4 * self._workers else 1
        else:
            cost = self._job_seconds(pace.rate, job_seconds, wait_seconds) / pace.rate
            count = int(np.searchsorted(self._before, self._before[start] + cost * (1 - 1e-9))) - start
            if count > 1 and self.cost(range(start, min(stop, start + count))) > 1.5 * cost:
                count -= 1
        count = max(1, min(count, stop - start, MOST_TASKS_IN_A_JOB, int(JOB_BYTES / max(pace.result_bytes, 1))))
        if start + count < stop:
            heapq.heappush(self._heap, (rank, start + count, stop))
        span = range(start, start + count)
        self._cost -= self.cost(span)
        return span

    def _job_seconds(self, rate: float, longest: float, wait_seconds: float) -> float:
        """Two thirds of a worker's share of what is left, so that jobs shrink and the workers end together.

        The shrinking stops where a job's overhead would outweigh it: a short step is one job for each worker,
        and a very short one is a single job.
        """
        share = rate * self._first_cost / self._workers
        shortest = min(max(share, longest / 200), max(longest / 20, WAITS_IN_A_JOB * wait_seconds))
        return min(max(rate * self._cost / (1.5 * self._workers), shortest), longest)


def spans(chosen: NDArray[np.bool_], offset: int = 0) -> list[range]:
    """The runs of true entries."""
    edges = (np.flatnonzero(np.diff(chosen, prepend=False, append=False)) + offset).tolist()
    return [range(start, stop) for start, stop in zip(edges[::2], edges[1::2], strict=True)]
