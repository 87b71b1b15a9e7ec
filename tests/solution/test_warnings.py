"""What would make a check or a simulation look better than the solution is."""

import math

import numpy as np
import pytest
from economies import Euler, solve

import gridsolve as gs
from gridsolve.models import BrockMirman


def test_residuals_in_small_units_are_not_taken_for_accuracy():
    class Scaled(Euler):
        unit = 1.0

        def equations(self, s, u, E):
            return {"c": self.unit * super().equations(s, u, E)["c"]}

    plain, scaled = (solve(Scaled(unit=unit, level=3)).check(points=200) for unit in (1, 1e-8))
    assert scaled["log10_error"]["max"] == pytest.approx(plain["log10_error"]["max"] - 8, abs=0.01)
    assert scaled["accuracy"]["estimate"] == pytest.approx(plain["accuracy"]["estimate"], rel=0.01)
    assert scaled["accuracy"]["met"] is False


class Reverting(gs.HJB):
    """An Ornstein-Uhlenbeck process whose standard deviation is 0.15."""

    rho, speed, reach = 0.05, 1.0, 0.7

    def states(self):
        return gs.Box(x=(-self.reach, self.reach))

    def reward(self, s, u):
        return s.x

    def drift(self, s, u):
        return {"x": -self.speed * s.x}

    def volatility(self, s, u):
        return {"x": 0.15 * (2 * self.speed) ** 0.5}


@pytest.mark.parametrize(("speed", "periods"), [(0.2, 20), (4, 6), (12, 6)])
def test_a_simulation_takes_steps_that_suit_the_drift(speed, periods):
    x = solve(Reverting(speed=speed)).simulate(periods, paths=4000)["x"].to_numpy().reshape(4000, periods)
    assert x[:, -5:].std() == pytest.approx(0.15, rel=0.05)


def test_a_check_tells_of_a_bound_that_reflects_paths():
    wide, narrow = (solve(Reverting(reach=reach)).check(points=100)["warnings"] for reach in (0.7, 0.25))
    assert not wide
    assert [warning[:25] for warning in narrow] == ["`x` is at its lower bound", "`x` is at its upper bound"]


def test_an_untraced_method_that_was_edited_is_refused(tmp_path):
    shift = 0.0

    class Edited(BrockMirman):
        degree = 4

        def reward(self, s, u):
            return math.log(u.c + shift)

    solve(Edited(), out=tmp_path)
    assert np.isfinite(gs.load(tmp_path, model=Edited).policy(k=0.2, z=1.1)["c"])
    shift = 0.01
    with pytest.raises(gs.InputError, match="`reward` gives other results"):
        gs.load(tmp_path, model=Edited)
