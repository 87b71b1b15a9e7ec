"""What a user may get wrong in an HJB model, and what is said about it."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import gridsolve as gs
from gridsolve.models import Huggett, TwoAsset


def solve(model, **options):
    with ThreadPoolExecutor(1) as here:
        return gs.solve(model, backend=here, progress=False, **options)


def changed(**methods):
    return type("Mine", (Huggett,), {"level": 6, **methods})


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"degree": 3}, "`degree` has no effect on an HJB model"),
        ({"basis": "cubic"}, "`basis` has no effect on an HJB model"),
        ({"approximation": "chebyshev"}, "choices are sparse, full"),
        ({"approximation": "full", "threshold": 0.1}, "`threshold` has no effect on the full approximation"),
        ({"points": 50}, "also set approximation=full"),
        ({"approximation": "full", "points": [5, 5, 5]}, "or a list of 2"),
        ({"approximation": "full", "points": 10.5}, "whole number"),
        ({"approximation": "full", "points": [5, [5, 5]]}, "whole number"),
        ({"approximation": "full", "points": 1e30}, "approximation=sparse"),
        ({"max_level": 9}, "also set a `threshold`"),
        ({"threshold": 0.1, "max_level": 3}, "below level"),
        ({"threshold": 0.1, "max_level": 50}, "too fine"),
        ({"threshold": 0.1, "refine_by": "valeu"}, "Did you mean `value`"),
        ({"threshold": 0.1, "refine_by": {"c": -1}}, "0 or more"),
        ({"threshold": 0.1, "combine": "xor"}, "Did you mean `or`"),
        ({"max_points": 500}, "below the 1,793 points"),
        ({"rho": 0}, "`rho` is 0, so the value is not finite"),
        ({"time_step": -1}, "must be above 0"),
        ({"level": 50}, "Lower `level`"),
        ({"level": 5000}, "Lower `level`"),
        ({"approximation": "full", "points": 10**6}, "approximation=sparse"),
    ],
)
def test_settings_that_make_no_sense(settings, message):
    with pytest.raises(gs.InputError, match=message):
        solve(TwoAsset(**settings))


@pytest.mark.parametrize("option", [pytest.param({"solver": "ipopt"}, marks=pytest.mark.ipopt), {"device": "cuda"}])
def test_options_for_node_problems(option):
    with pytest.raises(gs.InputError, match=r"an HJB model has none|Bellman and equilibrium models only"):
        solve(Huggett(), **option)


def states(**chain):
    return lambda self: (gs.Box(a=(0, 2)), gs.Markov(z=[0.1, 0.2], **chain))


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({"states": states(transition=[[0.5, 0.5], [0.5, 0.5]])}, "`z` needs `rates`"),
        ({"states": states(rates=[[0.9, 0.1], [0.1, 0.9]])}, "Row 1 of the rates of `z` must sum to 0"),
        ({"states": lambda self: gs.Markov(z=[1, 2], rates=[[0, 1], [1, 0]])}, "needs a continuous state"),
        (
            {"drift": lambda self, s, u: {"a": s.b}},
            r"(?s)no variable `b`.*test_hjb_mistakes|test_hjb_mistakes.*no variable `b`",
        ),
        ({"drift": lambda self, s, u: {}}, "`drift` must also return `a`"),
        ({"drift": lambda self, s, u: {"a": 0, "z": 0}}, "moves by its own rates"),
        ({"volatilty": lambda self, s, u: {}}, "Did you mean `volatility`"),
        ({"horizon": 4, "terminal": lambda self, s, u: 0}, r"`terminal` .* arguments \(self, s\)"),
        ({"horizon": 4, "terminal": 0.0}, r"def terminal\(self, s\)"),
        ({"states": states(), "rates": lambda self, s: {}}, r"`rates` .* arguments \(self, s, u\)"),
        ({"policy": lambda self, s: {}}, r"arguments \(self, s, dv\)"),
        ({"policy": lambda self, s, dv: {"c": 1.02 * dv.a**-0.5}}, "does not maximise.*a smaller `c` does better"),
        ({"controls": lambda self, s: {"c": (1, s.a)}}, "lower bound of `c`, 1, is above its upper"),
    ],
)
def test_mistakes_in_the_model(methods, message):
    with pytest.raises(gs.InputError, match=message):
        solve(changed(**methods))


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        (
            {"reward": lambda self, s, u: np.log(s.a) - 1 / u.c},
            "`reward` is not finite at a=-0.02.*np.log got a negative",
        ),
        (
            {"policy": lambda self, s, dv: {"c": np.sqrt(-1 - dv.a**2)}},
            "`policy` is not finite.*np.sqrt got a negative",
        ),
        (
            {"discount": lambda self, s: -0.01 - s.a**2, "controls": lambda self, s: {"c": (0.01, 1)}},
            "value is not finite",
        ),
        ({"r": 6.0}, "No control keeps `a` within its lower bound at a=-0.02, z=0.1"),
    ],
)
def test_what_cannot_be_solved_is_named(methods, message):
    with pytest.raises(gs.SolveError, match=message):
        solve(changed(**methods))


def test_a_value_that_is_not_increasing_stops_the_run_and_the_advice_works(tmp_path):
    with pytest.raises(gs.SolveError, match=r"(?s)not increasing in `b`.*at b=.*Shorter steps.*approximation=full"):
        solve(TwoAsset(w=0.5, level=5), out=tmp_path)
    assert gs.status(tmp_path)["state"] == "failed"
    full = solve(TwoAsset(w=0.5, level=5, approximation="full"))
    assert np.all(np.diff(full.value(b=np.linspace(-2, 40, 33), a=35, z=0.8)) > 0)


def test_an_adaptive_grid_gets_through_where_a_regular_one_fails():
    steep = {"rho": 0.049, "gamma": 2.372, "ra": 0.026, "chi0": 0.062, "chi1": 0.813, "w": 3.081}
    with pytest.raises(gs.SolveError, match="level=2 max_points=385"):
        solve(TwoAsset(level=6, **steep))
    adaptive, full = (
        solve(TwoAsset(level=2, max_points=385, **steep)),
        solve(TwoAsset(approximation="full", level=7, **steep)),
    )
    at = {"b": [0, 10, 30], "a": [50, 10, 30], "z": 0.8}
    np.testing.assert_allclose(adaptive.value(**at), full.value(**at), rtol=0.02)


@pytest.fixture(scope="module")
def expected():
    return solve(changed()).value(a=[0, 1], z=0.1)


def test_with_no_guess_a_start_is_found(expected):
    found = solve(changed(guess=lambda self, s: {})).value(a=[0, 1], z=0.1)
    np.testing.assert_allclose(found, expected, rtol=1e-7)


def test_a_method_that_cannot_be_traced_still_solves_and_is_asked_for_on_loading(expected, tmp_path):
    model = changed(reward=lambda self, s, u: -math.pow(u.c, -1))()
    solve(model, out=tmp_path)
    loaded = gs.load(tmp_path)
    np.testing.assert_allclose(loaded.value(a=[0, 1], z=0.1), expected, rtol=1e-7)
    assert len(loaded.simulate(3)) == 3
    with pytest.raises(gs.InputError, match="needs the model's own code, because `reward`"):
        loaded.distribution()
    assert gs.load(tmp_path, model=model).distribution().means["z"] == pytest.approx(0.14)
