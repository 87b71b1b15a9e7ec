from itertools import pairwise

import numpy as np
import pytest

from gridsolve.master import timeline


def test_a_timeline_keeps_its_totals_in_a_bounded_size():
    found, ends = timeline.Timeline(), np.cumsum([0, *np.random.default_rng(0).exponential(30, 500)]).tolist()
    for start, stop in pairwise(ends):
        found.record(start, stop, running=3 * (stop - start), waiting=0, evictions=1, failures=0)
    assert timeline.MOST_INTERVALS / 2 <= len(found.running) <= timeline.MOST_INTERVALS
    assert found.running[:-1] == pytest.approx([3 * found.seconds] * (len(found.running) - 1))
    assert sum(found.evictions) == 500
