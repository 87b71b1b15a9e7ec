"""A setting or method that nothing uses is not passed over in silence."""

import functools

import numpy as np
import pytest
from economies import Euler

import gridsolve as gs
from gridsolve.modelling.tracer import trace
from gridsolve.models import BrockMirman, Huggett
from gridsolve.running.model_source import built_in


def notes(**members):
    return trace(type("Mine", (BrockMirman,), members)(), {}).meta["notes"]


@pytest.mark.parametrize(("typo", "meant"), [("horizen", "horizon"), ("degre", "degree"), ("Level", "level")])
def test_a_misspelt_numerical_setting_is_refused(typo, meant):
    with pytest.raises(gs.InputError, match=f"`{typo}` that nothing reads. Did you mean `{meant}`"):
        notes(**{typo: 3})


def test_settings_without_effect_are_named(capsys):
    class Mine(BrockMirman):
        T, rate, label = 10, 0.05, "baseline"
        beta = 1 / (1 + rate)

    gs.solve(Mine(rate=0.2))
    assert "No method reads `T`, `rate`, so changing them has no effect" in capsys.readouterr().err


def test_a_method_under_another_name_is_named():
    class Mine(Huggett):
        def diffusion(self, s, u):
            return {"a": 0.1}

        def closed_form(self, a):
            return a

    [note] = trace(Mine(), {}).meta["notes"]
    assert note.startswith("Nothing calls `diffusion`. ")
    assert "volatility" in note


@pytest.mark.parametrize(
    ("kind", "members", "note"),
    [
        (BrockMirman, {"threshold": 0.01}, "`threshold` has no effect on the chebyshev approximation"),
        (BrockMirman, {"approximation": "sparse", "max_level": 9}, "`max_level` has no effect on a regular grid"),
        (Euler, {"degree": 4}, "also set approximation=chebyshev"),
        (Huggett, {"points": 500}, "also set approximation=full"),
        (Huggett, {"rates": lambda self, s, u: {"z": [1, 2]}}, "Nothing calls `rates`"),
        (BrockMirman, {"shocks": lambda self: gs.Normal(e=(0, 1), size=2)}, "Nothing in the model depends on `e`"),
        (BrockMirman, {"choices": lambda self: {"work": [0, 1]}}, "Nothing in the model depends on `work`"),
        (Euler, {"shocks": lambda self: gs.Normal(e=(0, 1))}, "Nothing in the model depends on `e`"),
        (Euler, {"terminal": lambda self, s: {"c": 1}}, "`terminal` has no effect"),
    ],
)
def test_what_the_class_gives_in_vain_is_named(kind, members, note):
    [found] = trace(type("Mine", (kind,), members)(), {}).meta["notes"]
    assert note in found


def test_the_settings_of_an_approximation_that_the_caller_left_are_not_named():
    assert trace(type("Mine", (BrockMirman,), {"degree": 5})(approximation="sparse"), {}).meta["notes"] == []


def test_a_max_level_without_a_threshold_is_named():
    [note] = trace(BrockMirman(approximation="sparse", max_level=10), {}).meta["notes"]
    assert "also set a `threshold`" in note


def test_an_hjb_model_has_no_shocks():
    with pytest.raises(gs.InputError, match=r"`shocks` that nothing calls.*`volatility`"):
        gs.solve(type("Mine", (Huggett,), {"shocks": lambda self: gs.Normal(e=(0, 1))}))


MORTAL = {"hazard": property(lambda self: 1 / self.horizon), "discount": lambda self, s: self.rho + self.hazard}
AGEING = {"reward": lambda self, s, u: -np.exp(-s.t) / u.c}


@pytest.mark.parametrize(
    ("members", "duration"),
    [
        ({"horizon": 40}, 40),
        ({"horizon": 40, "years_left": lambda self, t: self.horizon - t}, 40),
        ({"horizon": 40, **MORTAL}, None),
        ({"horizon": 40, **MORTAL, **AGEING}, 40),
        ({"horizon": 40, **MORTAL, "terminal": lambda self, s: 0}, 40),
        ({"horizon": property(lambda self: 40)}, None),
        ({"horizon": property(lambda self: 40), **AGEING}, 40),
    ],
)
def test_an_hjb_model_may_have_a_parameter_called_horizon_and_is_told_so(members, duration):
    meta = trace(type("Mine", (Huggett,), members)(), {}).meta
    assert meta["duration"] == duration
    assert ["the model has no end" in note for note in meta["notes"]] == ([] if duration else [True])


def utility(model, c):
    return model.weight * np.log(c)


class Tastes:
    def __init__(self, model):
        self.factor = model.weight


@pytest.mark.parametrize(
    "members",
    [
        {"reward": lambda self, s, u: utility(self, u.c)},
        {"reward": lambda self, s, u: Tastes(self).factor * np.log(u.c)},
        {"reward": lambda self, s, u: vars(self)["weight"] * np.log(u.c)},
        {"twice": property(lambda self: 2 * self.weight)},
        {"twice": functools.cached_property(lambda self: 2 * self.weight)},
        {"twice": functools.cache(lambda self: 2 * self.weight)},
    ],
)
def test_a_setting_may_be_read_indirectly(members):
    assert notes(weight=2, **members) == []


def test_a_derived_discount_factor_follows_its_setting():
    class Mine(BrockMirman):
        rate = 0.05

        @property
        def beta(self):
            return 1 / (1 + self.rate)

    derived, direct = gs.solve(Mine(rate=0.25), progress=False), gs.solve(BrockMirman(beta=0.8), progress=False)
    assert derived.value(k=0.2, z=0.9) == direct.value(k=0.2, z=0.9)


def test_a_numerical_setting_may_be_a_property(tmp_path):
    class Mine(BrockMirman):
        working, retired = 2, 1

        @property
        def horizon(self):
            return self.working + self.retired

    assert gs.solve(Mine(), tmp_path / "run", settings={"retired": 2}, progress=False).settings["horizon"] == 4
    assert gs.load(tmp_path / "run", model=Mine).simulate().num_rows == 4
    with pytest.raises(gs.InputError, match="computes `horizon`"):
        Mine(horizon=5)


@pytest.mark.parametrize("name", built_in())
def test_the_built_in_models_read_all_their_settings(name):
    kind = built_in()[name]
    assert trace(kind(generations=4) if hasattr(kind, "generations") else kind(), {}).meta["notes"] == []


def test_a_list_may_replace_an_inherited_property():
    class Computed(gs.Bellman):
        @property
        def wages(self):
            return [1.0, 2.0]

    class Given(Computed):
        wages = np.array([3.0, 4.0])

    assert list(Given().wages) == [3, 4] and list(Given(wages=[5, 6]).wages) == [5, 6]
