"""Each mistake in an equilibrium model is refused, or stops the run, with its cause."""

import numpy as np
import pytest
from economies import C, Euler, K, Z, solve

import gridsolve as gs
from gridsolve.models import OLG


def changed(**members):
    return type("Changed", (Euler,), {"level": 3, **members})


REFUSED = {
    "has a method `gues` that nothing calls. Did you mean `guess`": {"gues": lambda self, s: {}},
    "no variable `gian` here. Did you mean `gain`": {"equations": lambda self, s, u, E: {"c": E.gian}},
    "returns `euler`, which is unknown.*by the name of one control": {
        "equations": lambda self, s, u, E: {"euler": u.c}
    },
    "returns 2 residuals for 1 unknowns": {"equations": lambda self, s, u, E: [u.c, E.gain]},
    "returns 2 residuals for `c`, which has 1": {"equations": lambda self, s, u, E: {"c": [u.c, E.gain]}},
    "`guess` returns `cc`, which is unknown. Did you mean `c`": {"guess": lambda self, s: {"cc": 0.3}},
    "`equations` must also return `d`": {"controls": lambda self, s: {"c": (0, 0.3), "d": (0, 1)}},
    "No equation depends on today's `d`": {
        "controls": lambda self, s: {"c": (0, 0.3), "d": (0, 1)},
        "equations": lambda self, s, u, E: {"c": u.c - 0.2, "d": E.gain},
    },
    "those `outputs` that `guess` also returns": {
        "outputs": lambda self, s, u, E: {"v": u.c},
        "expectations": lambda self, s, u, s_next, u_next: {"gain": u_next.v},
    },
    r"arguments \(self, s, u, s_next, u_next\)": {"expectations": lambda self, s, u: {}},
    "both called `k`": {"outputs": lambda self, s, u, E: {"k": u.c}},
    "cannot be called `path`": {"outputs": lambda self, s, u, E: {"path": u.c}},
    "Only a gs.Bellman model has discrete choices": {"choices": lambda self: {"work": [0, 1]}},
    r"def measured_on\(self\)": {"measured_on": "uniform"},
    "needs a `transition` matrix": {"states": lambda self: (gs.Box(k=(0.1, 1)), gs.Markov(z=[1, 2]))},
    "needs a method `terminal`": {"horizon": 3},
    "`terminal` must also return `c`": {"horizon": 3, "terminal": lambda self, s: {}},
    r"the next is `s\.t \+ 1`": {
        "horizon": 3,
        "terminal": lambda self, s: {"c": 1},
        "expectations": lambda self, s, u, s_next, u_next: {"gain": s_next.t / u_next.c},
    },
    "from 0 to below 1, not 1": {"damping": 1},
    "lower bound of `c`, 0.3, is above its upper, 0.1, at k=": {"controls": lambda self, s: {"c": (0.3, 0.1)}},
}


@pytest.mark.parametrize("message", REFUSED)
def test_refused(message):
    with pytest.raises(gs.InputError, match=message):
        solve(changed(**REFUSED[message]))


STOPPED = {
    r"`equations` is not finite at k=0.05, z=0.9 .*with c=.*np.log got a negative number.*mistakes.py, line": {
        "equations": lambda self, s, u, E: {"c": u.c - 0.2 + 0.01 * np.log(s.k - 0.1)}
    },
    r"`transition` is not finite at k=0.05.*np.sqrt got a negative": {
        "transition": lambda self, s, u, shock: {"k": np.sqrt(s.k - 0.1)}
    },
    r"`expectations` is not finite .*raised to a power.*Next period has k=-1, z=0.9, outside the box": {
        "transition": lambda self, s, u, shock: {"k": -1}
    },
    r"`outputs` is not finite at k=0.05.*np.log": {"outputs": lambda self, s, u, E: {"v": np.log(s.k - 0.1)}},
    r"`guess` is not finite at k=0.05.*np.sqrt": {"guess": lambda self, s: {"c": np.sqrt(s.k - 0.1)}},
    r"no solution .* at k=.*The equation of `c` is still 1.*Check the equation": {
        "controls": lambda self, s: {"c": (None, None)},
        "guess": lambda self, s: {"c": 0.25},
        "equations": lambda self, s, u, E: {"c": np.abs(u.c - 0.2) + 1},
    },
    "Give the equation of `c` the opposite sign": {
        "controls": lambda self, s: {"c": (0.2, None)},
        "equations": lambda self, s, u, E: {"c": 0.1 - u.c},
    },
}


@pytest.mark.parametrize("message", STOPPED)
def test_stopped(message, tmp_path):
    with pytest.raises(gs.SolveError, match=f"(?s){message}"):
        solve(changed(**STOPPED[message]), out=tmp_path)


FORGIVEN = {
    "an equation of the other sign, where no bound binds": {
        "equations": lambda self, s, u, E: {"c": 1 / u.c - 0.95 * E.gain}
    },
    "an equation with == and no name": {"equations": lambda self, s, u, E: 0.95 * E.gain * u.c == 1},
    "a start at which nothing is finite": {
        "guess": lambda self, s: {"c": 0.7 * s.z * s.k**0.36},
        "equations": lambda self, s, u, E: {"c": 0.95 * E.gain * u.c - 1 - 1e-9 * np.log(0.69 * s.z * s.k**0.36 - u.c)},
    },
}


@pytest.mark.parametrize("case", FORGIVEN)
def test_forgiven(case):
    np.testing.assert_allclose(solve(changed(level=8, **FORGIVEN[case])).policy(k=K, z=Z)["c"], C, atol=1e-4)


def test_the_steady_state():
    steady = Euler().steady_state(k=0.3, c=0.3, z=1)
    assert steady.k == pytest.approx((0.36 * 0.95) ** (1 / 0.64)) and steady.c == pytest.approx(
        steady.k**0.36 - steady.k
    )
    olg = OLG()
    assert olg.budget(olg.steady)[0] == pytest.approx(1.0340, abs=5e-5)
    assert (olg.steady.a.argmax() + 1, olg.steady.a.max()) == (45, pytest.approx(7.971, abs=5e-4))
    with pytest.raises(gs.InputError, match="needs a start for the control `c`"):
        Euler().steady_state(k=0.3, z=1)
    with pytest.raises(gs.InputError, match="No steady state was found: the condition for `k`"):
        changed(transition=lambda self, s, u, shock: {"k": s.k + 1})().steady_state(k=0.3, c=0.3, z=1)


def test_a_steady_state_needs_a_start_for_each_state():
    with pytest.raises(gs.InputError, match=r"no variable `z`.*give `steady_state` a start"):
        Euler().steady_state(k=0.2, c=0.3)
