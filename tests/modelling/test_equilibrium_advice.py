"""Each planted mistake gets a message, and doing what it says first gives the right policy."""

import re

import numpy as np
import pytest
from economies import Euler, Saver, saver_by_endogenous_grid, solve

import gridsolve as gs

A = np.linspace(0, 3, 7)


def changed(base, **members):
    return type("Changed", (base,), {"approximation": "spline", "level": 5, **members})()


def message(model):
    with pytest.raises(gs.GridsolveError) as caught:
        solve(model)
    return str(caught.value)


def advice(model):
    """The first line that tells the user to do something."""
    lines = message(model).splitlines()
    return next(line for line in lines if re.search(r"\b(Give|Raise|Lower|Replace|Swap|Check|Try|Narrow)\b", line))


def is_brock_mirman(model, k=(0.2, 0.3)):
    found = solve(model).policy(k=k, z=[0.9, 1.1])["c"]
    return np.allclose(found, (1 - 0.36 * 0.95) * np.array([0.9, 1.1]) * np.array(k) ** 0.36, rtol=2e-3)


def is_the_saver(model):
    return np.allclose(solve(model).policy(a=A, y=0.5)["saved"], saver_by_endogenous_grid(A)[0], atol=0.01)


def boxed(base, name, lower, upper, **members):
    return changed(base, states=lambda self: (gs.Box(**{name: (lower, upper)}), base.states(self)[1]), **members)


def new_bound(said):
    return float(re.search(r" to (\S+), where there is a solution", said)[1])


def test_the_sign_of_an_euler_equation():
    def signed(sign):
        return changed(Saver, equations=lambda *given: {"saved": sign * Saver.equations(*given)["saved"]})

    assert advice(signed(-1)).startswith("Give the equation of `saved` the opposite sign")
    assert is_the_saver(signed(1))


class Multiplier(Saver):
    slack: float = 1.0

    def controls(self, s):
        return {"saved": (None, self.R * s.a + s.y), "mu": (0, None)}

    def guess(self, s):
        return {"saved": 0.0, "mu": 0.0}

    def equations(self, s, u, E):
        return {"saved": super().equations(s, u, E)["saved"] - u.mu, "mu": self.slack * u.saved}


def test_the_sign_of_a_constraints_slack():
    assert advice(changed(Multiplier, slack=-1.0)).startswith("Give the equation of `mu` the opposite sign")
    assert is_the_saver(changed(Multiplier))


class Budget(Euler):
    def controls(self, s):
        return {"c": (0, None), "saved": (0, None)}

    def guess(self, s):
        return {"c": 0.7 * s.z * s.k**0.36, "saved": 0.3 * s.z * s.k**0.36}

    def transition(self, s, u, shock):
        return {"k": u.saved}

    def equations(self, s, u, E):
        return {"c": u.c + u.saved - s.z * s.k**0.36, "saved": 1 - self.beta * E.gain * u.c}


def test_an_equation_that_repeats_another():
    def twice(self, s, u, E):
        return {"c": 1 - 0.95 * E.gain * u.c, "saved": 2 - 1.9 * E.gain * u.c + 0.1}

    said = advice(changed(Budget, equations=twice))
    assert re.match("The equations of `c` and `saved` are not independent.*Replace one", said)
    assert is_brock_mirman(changed(Budget))


def test_an_equation_with_no_control_in_it():
    said = advice(changed(Budget, equations=lambda self, s, u, E: Budget.equations(self, s, u, E) | {"c": s.k - 1}))
    assert said.startswith("The equation of `c` does not move with today's controls")


def test_an_equation_that_is_left_out():
    assert "`equations` must also return `c`" in message(
        changed(Budget, equations=lambda self, s, u, E: {"saved": 1 - 0.95 * E.gain * u.c})
    )


def test_a_guess_at_a_pole():
    assert "Give a `guess` that is nearer" in advice(changed(Euler, guess=lambda self, s: {"c": 0.0}))
    assert is_brock_mirman(changed(Euler, guess=lambda self, s: {"c": 0.5 * s.z * s.k**0.36}))


def test_a_terminal_policy_at_a_pole():
    assert advice(changed(Euler, horizon=12, terminal=lambda self, s: {"c": 0.0})).endswith("Check `terminal`.")
    assert is_brock_mirman(changed(Euler, horizon=12, terminal=lambda self, s: {"c": s.z * s.k**0.36}))


def test_a_box_that_starts_at_a_pole():
    said = advice(boxed(Euler, "k", 0, 0.5))
    assert said.startswith("Raise the lower bound of `k` in `states` from 0 to")
    assert is_brock_mirman(boxed(Euler, "k", new_bound(said), 0.5))


def test_a_box_with_debts_that_cannot_be_repaid():
    class Consumer(Saver):
        def controls(self, s):
            return {"saved": (0, None), "c": (0, None)}

        def guess(self, s):
            return {"saved": 0.0, "c": 1 + s.a / 2}

        def expectations(self, s, u, s_next, u_next):
            return {"marginal": u_next.c**-1.0}

        def equations(self, s, u, E):
            budget = np.log(u.c) - np.log(self.R * s.a + s.y - u.saved)
            return {"saved": 1 - self.beta * self.R * E.marginal * u.c, "c": budget}

    said = advice(boxed(Consumer, "a", -1, 3))
    assert said.startswith("Raise the lower bound of `a` in `states` from -1 to")
    assert is_the_saver(boxed(Consumer, "a", new_bound(said), 3))


def test_a_box_that_reaches_past_a_capacity():
    def capped(self, s, u, E):
        return {"c": (0.95 * E.gain * u.c - 1) * np.sqrt(0.6 - s.k)}

    said = advice(boxed(Euler, "k", 0.05, 0.7, equations=capped))
    assert said.startswith("Lower the upper bound of `k` in `states` from 0.7 to")
    assert is_brock_mirman(boxed(Euler, "k", 0.05, new_bound(said), equations=capped))


def test_bounds_in_the_wrong_order():
    assert "Swap them in `controls`" in advice(changed(Euler, controls=lambda self, s: {"c": (s.z * s.k**0.36, 0)}))
    assert is_brock_mirman(changed(Euler))
