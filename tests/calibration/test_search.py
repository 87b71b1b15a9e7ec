"""The search by itself, on formulas."""

import numpy as np
import pytest

from gridsolve.calibration.search import Search, Wanted, spread


def search(function, start):
    """Its ending, its best point and its number of trials. A residual that is not finite fails."""
    known = {}
    while True:
        try:
            ending = Search(known, [start], 0).ending()
            good = {point: np.linalg.norm(found) for point, found in known.items() if found is not None}
            return ending, min(good, key=good.get, default=None), len(known)
        except Wanted as wanted:
            assert all(0 <= share <= 1 for point in wanted.points for share in point)
            for point in wanted.points:
                found = np.atleast_1d(function(*point)).astype(float)
                known[point] = found if np.isfinite(found).all() else None


CASES = {
    "a pole": (lambda x: 1 / (1.01 - x) - 10, (0.5,), "found", (0.91,), 5),
    "a curve": (lambda x: np.exp(2 * x) - 4, (0.4,), "found", (np.log(2),), 5),
    "a flat root": (lambda x: (x - 0.3) * (0.2 + abs(x - 0.3)), (0.8,), "found", (0.3,), 13),
    "a root at a bound": (lambda x: x, (0.5,), "found", (0,), 4),
    "a misleading slope": (lambda x: min(0.3 - 0.1 * x, 10 * (x - 0.1)), (0.5,), "found", (0.1,), 20),
    "failures beyond the root": (lambda x: x**4 - 0.4 if x < 0.81 else np.nan, (0.2,), "found", (0.4**0.25,), 20),
    "a failing start": (lambda x: x - 0.2 if x < 0.4 else np.nan, (0.5,), "found", (0.2,), 10),
    "a jump": (lambda x: x - 0.3 + 0.2 * np.sign(x - 0.3001), (0.5,), "jump", (0.3001,), 40),
    "a penalty beyond the root": (lambda x: x - 0.55 if x < 0.58 else 1e10, (0.5,), "found", (0.55,), 12),
    "a penalty and no root": (lambda x: x - 0.9 if x < 0.58 else 1e6, (0.5,), "jump", (0.58,), 40),
    "a steep curve": (lambda x: np.exp(60 * x) - 2, (0.5,), "found", (np.log(2) / 60,), 25),
    "no root": (lambda x: 1 + x, (0.5,), "no root", (0,), 8),
    "nothing but failures": (lambda x: np.nan, (0.5,), "failed", None, 5),
    "Rosenbrock's valley": (lambda x, y: [10 * (y - x**2), 0.8 - x], (0.1, 0.9), "found", (0.8, 0.64), 60),
    "a root outside": (lambda x, y: [x - 2, y - 0.5], (0.5, 0.2), "no root", (1, 0.5), 40),
    "a penalty beside the start": (
        lambda x, y: [x - 0.2 if x < 0.302 else 1e10, y - 0.6],
        (0.3, 0.3),
        "found",
        (0.2, 0.6),
        30,
    ),
    "a penalty before the root": (
        lambda x, y: [x - 0.9 if x < 0.3 else 1e6, y - 0.5],
        (0.2, 0.5),
        "no root",
        (0.3, 0.5),
        80,
    ),
    "least squares": (lambda x: [x - 0.2, 2 * (x - 0.7)], (0.1,), "found", (0.6,), 20),
    "a failing side": (lambda x, y: [x - 0.2, y - 0.6 if x <= 0.3 else np.nan], (0.3, 0.3), "found", (0.2, 0.6), 30),
}


@pytest.mark.parametrize(("function", "start", "ending", "point", "most"), CASES.values(), ids=CASES)
def test_it_ends_as_it_should(function, start, ending, point, most):
    found = search(function, start)
    assert found[:2] == (ending, point and pytest.approx(point, abs=1e-4)) and found[2] <= most


def test_starts_fill_the_bounds():
    assert len({tuple(np.array(point) > 0.5) for point in spread(2, 8)}) == 4
