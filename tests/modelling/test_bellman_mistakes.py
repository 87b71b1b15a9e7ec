"""Each mistake in a model gets a short message with its cause."""

import dataclasses
import random

import numpy as np
import pytest

import gridsolve as gs
from gridsolve.models import BrockMirman, Growth, Portfolio


def changed(**members):
    return type("Changed", (BrockMirman,), {"degree": 6, **members})


def with_states(*states):
    return changed(states=lambda self: (gs.Box(k=(0.05, 0.5)), *(make() for make in states)))


def chain(matrix, values=(0.9, 1.1)):
    return with_states(lambda: gs.Markov(z=values, transition=matrix))


def with_shock(make):
    return changed(shocks=lambda self: make())


BAD_INPUT = [
    (chain([[0.9, 0.2], [0.1, 0.9]]), r"Row 1 of the transition matrix of `z` sums to 1\.1"),
    (chain([[0.9, 0.3], [0.1, 0.7]]), "columns sum to 1, so transpose it"),
    (chain([[1.1, -0.1], [0.1, 0.9]]), "negative probability"),
    (chain(np.eye(3)), "must be 2 by 2"),
    (chain([[np.nan, 1], [0, 1]]), "must be finite"),
    (chain(np.eye(2), values=[1, 1]), "lists a value twice"),
    (chain(None), "needs a `transition` matrix"),
    (with_states(lambda: gs.Box(z=(2, 1))), r"lower bound of `z`, 2, is not below its upper, 1\. Swap"),
    (with_states(lambda: gs.Box(z=[(0, 1), (2, 3)])), "add size="),
    (with_states(lambda: gs.Box(k=(0, 1))), "both called `k`"),
    (with_states(lambda: {"z": (0, 1)}), r"must return gs\.Box"),
    (with_shock(lambda: gs.Discrete(e=[0, 1], probabilities=[0.5, 0.6])), r"sum to 1\.1"),
    (with_shock(lambda: gs.Discrete(e=[0, 1], probabilities=[-0.5, 1.5])), r"0 or more, but one is -0\.5"),
    (with_shock(lambda: gs.Normal(e=(0, -1))), "is negative"),
    (with_shock(lambda: gs.Normal(e=(0, 1), size=3, correlation=-0.9)), "not positive definite"),
    (with_shock(lambda: gs.Normal(e=(0, 1), size=30)), "monomial"),
    (changed(beta=1.0), "`beta` is 1, so with no end"),
    (changed(reward=lambda self, s, u: np.log(u.cc)), r"(?s)no variable `cc`.*Did you mean `c`.*line \d+: .*u\.cc"),
    (changed(reward=lambda self, s, u: self.betta * u.c), r"(?s)`reward` failed with AttributeError.*line \d+"),
    (changed(reward=lambda self, s, u: u.c ^ 0.5), r"a power is a \*\* b"),
    (changed(states=lambda self: gs.Box(k=(0, self.beta ^ 2))), r"a power is a \*\* b"),
    (changed(reward=lambda self, s, u: (u.c > 0) ^ (u.c > 1) + len(u.c)), "has no len"),
    (changed(reward=lambda self, s, u: None), "Is a `return` missing"),
    (changed(reward=lambda self, s, u: [u.c, u.c]), "returns 2 numbers"),
    (changed(reward=lambda self, s: 0), r"arguments \(self, s, u\)"),
    (changed(reward=lambda self, s, u: u.c + random.random()), "another result each time"),
    (changed(transition=lambda self, s, u, shock: {"kk": s.k}), "Did you mean `k`"),
    (changed(transition=lambda self, s, u, shock: {}), "must also return `k`"),
    (changed(transition=lambda self, s, u, shock: s.k), "must return a dict"),
    (changed(controls=lambda self, s: {"c": 1}), r"as \(lower, upper\)"),
    (changed(equalities=lambda self, s, u: u.c >= 1), "return a - b"),
    (changed(inequalites=lambda self, s, u: u.c), "Did you mean `inequalities`"),
    (with_shock(lambda: gs.Normal(0, 0.1)), r"by name, as in gs\.Normal\(e="),
    (with_shock(lambda: gs.Normal(mean=0, std=0.1)), r"`mean` names a variable.* as in gs\.Normal\(e="),
    (with_shock(lambda: {"e": gs.Normal(e=(0, 1))}), r"not \{'e': gs\.Normal\(e=\.\.\.\)"),
    (with_states(lambda: gs.Box(size=(1, 2))), "Give the variable another name"),
    (changed(choices=lambda self: {"outside_box": [0, 1]}), "cannot be called `outside_box`"),
    (changed(shocks=gs.Normal(e=(0, 1))), r"must be a method .*def shocks\(self\)"),
    (changed(reward=lambda self, s, u: u.c * s.t), r"^There is no variable `t`.*with a `horizon`"),
    (changed(reward=lambda self, s, u: u.c * s[0]), "not by position. These are k, z"),
    (changed(reward=lambda self, s, u: gs.log(u.c)), r"such as np\.log"),
    (changed(reward=lambda self, s, u: np.max(u.c - 0.1, 0)), r"(?s)use np\.maximum\(a, b\).*line \d+"),
    (changed(transition=lambda self, s, u, shock: {"k": s.k, "z": s.z}), "moves by its own probabilities"),
    (changed(constraints=lambda self, s, u: u.c), "`constraints` that nothing calls"),
]


@pytest.mark.parametrize(("model", "message"), BAD_INPUT)
def test_a_broken_model_is_refused_before_a_run_exists(model, message, tmp_path):
    with pytest.raises(gs.InputError, match=message) as caught:
        gs.solve(model, tmp_path / "run", progress=False)
    assert len(str(caught.value)) < 400
    assert not (tmp_path / "run").exists()


FAILURES = [
    (
        changed(reward=lambda self, s, u: np.log(u.c - 5)),
        r"(?s)`reward` is NaN.* k=.*z=.* c=.*np\.log got a negative.*line",
    ),
    (
        changed(transition=lambda self, s, u, shock: {"k": (-u.c) ** 0.3}),
        r"(?s)`transition` is NaN.*negative number was",
    ),
    (changed(reward=lambda self, s, u: np.log(u.c) + np.sqrt(s.k - 0.3)), "Other controls do not change that"),
    (changed(terminal=lambda self, s: np.sqrt(s.k - 0.3)), r"(?s)`terminal` is NaN.*np\.sqrt"),
    (changed(controls=lambda self, s: {"c": (0, np.sqrt(s.k - 0.2))}), r"(?s)`controls` is NaN.*np\.sqrt"),
    (changed(controls=lambda self, s: {"c": (s.k, 0.01)}), "lower bound of `c`.* is above its upper"),
    (changed(controls=lambda self, s: {"c": (0, None)}), "keeps rising along `c`"),
    (changed(inequalities=lambda self, s, u: {"floor": u.c >= 3}), "constraint `floor` cannot be met"),
    (changed(equalities=lambda self, s, u: {"budget": u.c == 3}), "constraint `budget` cannot be met"),
    (changed(howard=False, max_iterations=3), r"(?s)change .* falling.*resume"),
    (changed(discount=lambda self, s, u: 30 + 0.1 * s.k, howard=False), "diverges"),
    (
        changed(
            states=lambda self: (gs.Box(k=(0.05, 0.5)), gs.Markov(z=[0.9, 1.1])),
            probabilities=lambda self, s, u: {"z": [u.c, 0.5]},
        ),
        "`probabilities` of `z` sum to",
    ),
]


@pytest.mark.parametrize(("model", "message"), FAILURES)
def test_a_failure_names_its_cause(model, message, tmp_path):
    with pytest.raises(gs.SolveError, match=message):
        gs.solve(model, tmp_path / "run", progress=False)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"secters": 2}, "Did you mean `sectors`"),
        ({"sectors": 2.5}, "whole number"),
        ({"sectors": 0}, "1 or more"),
        ({"beta": "high"}, "must be a number"),
        ({"beta": float("nan")}, "is NaN"),
        ({"beta": 1}, "between 0 and 1"),
        ({"degree": 0}, "above 0"),
        ({"horizon": -1}, "above 0"),
        ({"level": 3}, "also set approximation=sparse"),
        ({"approximation": "spars"}, "Did you mean `sparse`"),
        ({"sectors": 40}, "would need|approximation=sparse"),
        ({"sectors": 7}, "GB to store"),
    ],
)
def test_a_wrong_setting(settings, message):
    with pytest.raises(gs.InputError, match=message):
        gs.solve(Growth(**settings), progress=False)


def test_a_vector_setting_of_the_wrong_length():
    with pytest.raises(gs.InputError, match="lengths"):
        gs.solve(Portfolio(stocks=3, mu=[0.1, 0.2]), progress=False)


@pytest.mark.parametrize(("name", "value"), [("gamma", 1), ("horizon", None)])
def test_a_model_s_own_refusal_is_shown_alone(name, value):
    with pytest.raises(gs.InputError, match=f"^[^\n]*`{name}`[^\n]*$"):
        gs.solve("portfolio", settings={name: value})


def test_a_model_is_a_frozen_dataclass_however_it_is_written():
    @dataclasses.dataclass(frozen=True)
    class Decorated(BrockMirman):
        extra: float = 1.0

    model = changed(table=[1, 2], beta=0.5)(degree=4.0)
    assert (model.table, model.beta, model.degree, type(model.degree)) == ([1, 2], 0.5, 4, int)
    assert dataclasses.replace(model, beta=0.6).beta == 0.6
    assert Decorated(extra=2, beta=0.3).beta == 0.3
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.beta = 0.7


def test_a_reward_that_is_defined_in_a_sliver_of_the_bounds():
    sliver = changed(
        degree=24,
        controls=lambda self, s: {"saved": (0.05, 500)},
        reward=lambda self, s, u: np.log(s.z * s.k**0.36 - u.saved),
        transition=lambda self, s, u, shock: {"k": u.saved},
    )
    assert gs.solve(sliver, progress=False).policy(k=0.2, z=1.1)["saved"] == pytest.approx(0.342 * 1.1 * 0.2**0.36)


def test_bounds_that_meet_where_the_reward_is_infinitely_steep():
    cake = changed(
        stretch=True,
        horizon=1,
        states=lambda self: gs.Box(k=(0, 1)),
        controls=lambda self, s: {"c": (0, s.k)},
        reward=lambda self, s, u: np.sqrt(u.c),
        transition=lambda self, s, u, shock: {"k": s.k - u.c},
    )
    assert gs.solve(cake, progress=False).policy(k=[0, 0.3])["c"].tolist() == [0, 0.3]


def test_a_start_that_is_undefined_or_infeasible_is_mended():
    awkward = changed(
        degree=24,
        controls=lambda self, s: {"c": (None, None)},
        inequalities=lambda self, s, u: [s.z * s.k**0.36 - u.c >= 0.05, s.z * s.k**0.36 - u.c <= 0.5],
    )
    assert gs.solve(awkward, progress=False).policy(k=0.2, z=1.1)["c"] == pytest.approx(0.658 * 1.1 * 0.2**0.36)
