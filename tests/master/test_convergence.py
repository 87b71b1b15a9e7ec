import numpy as np
import pytest

from gridsolve.errors import NotConverged
from gridsolve.master.active_run import check_cap
from gridsolve.master.drivers.trend import Trend
from gridsolve.master.method import Progress


@pytest.mark.parametrize("rate", [0.5, 0.95, 0.995])
def test_a_geometric_fall_gives_its_rate_and_the_iterations_left(rate):
    trend = Trend(list(rate ** np.arange(60)))
    assert trend.rate == pytest.approx(rate) and not trend.stalled
    assert trend.iterations_left(1.0, rate**40) == pytest.approx(40)
    assert f"falling {100 * (1 - rate):.2g}%" in str(trend)


@pytest.mark.parametrize("changes", [[1.0, 2.0] * 15, list(1.1 ** np.arange(30))])
def test_a_cycle_or_a_rise_has_stalled(changes):
    trend = Trend(changes)
    assert trend.stalled and trend.iterations_left(1.0, 1e-7) is None and "not falling" in str(trend)


def test_a_few_changes_tell_nothing():
    assert [str(Trend(changes)) for changes in ([], [0.5])] == ["", "last change 0.5"]
    assert not any(Trend([1.0] * count).stalled for count in range(20))


def test_a_stalled_run_is_told_what_to_change_before_it_is_told_to_go_on():
    with pytest.raises(NotConverged, match=r"unlikely to help\. Try damping\. Or try max_iterations=60"):
        check_cap(Progress(iterations=30, remedy="Try damping."), 30)
