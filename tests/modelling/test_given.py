"""A numerical setting is given when the model's class or the call names it, and no method of the model reads it."""

import copy
import dataclasses
import functools
import pickle

import numpy as np
import pytest

import gridsolve as gs
from gridsolve.modelling.given import GRID_SETTINGS
from gridsolve.modelling.shocks import Shocks
from gridsolve.modelling.tracer import trace
from gridsolve.running.request import read_request


class Cake(gs.Bellman):
    beta: float = 0.9

    def states(self):
        return gs.Box(w=(1, 2))

    def controls(self, s):
        return {"c": (0, s.w - 1)}

    def reward(self, s, u):
        return np.sqrt(u.c)

    def transition(self, s, u, shock):
        return {"w": s.w - u.c}


@dataclasses.dataclass(frozen=True)
class Decorated(Cake):
    beta: float = 0.8

    def __post_init__(self):
        assert self.beta < 1


def given(model):
    return trace(model, {}).meta["given"]


@pytest.mark.parametrize("kind", [Cake, Decorated])
def test_a_call_gives_what_it_names_even_at_the_default(kind):
    assert given(kind(beta=0.5)) == []
    model = kind(tolerance=1e-7, degree=8)
    print(model, model.degree, dataclasses.asdict(model))
    for same in (model, copy.deepcopy(model), pickle.loads(pickle.dumps(model)), dataclasses.replace(model, beta=0.5)):
        assert given(same) == ["degree", "tolerance"]
    assert given(dataclasses.replace(kind(), approximation="chebyshev", degree=8)) == ["approximation", "degree"]
    assert given(dataclasses.replace(dataclasses.replace(kind(), starts=1), howard=True)) == ["howard", "starts"]


def test_a_class_a_mixin_and_an_init_give_what_they_name():
    class Coarse:
        degree = 8

    class Mine(Coarse, Cake):
        starts: int = 1

        def __init__(self, **settings):
            super().__init__(**{"batch": 10, **settings})

    assert given(Mine()) == given(dataclasses.replace(Mine(), beta=0.5)) == ["batch", "degree", "starts"]


def test_a_request_gives_what_it_names(tmp_path):
    (tmp_path / "run.toml").write_text('model = "brock-mirman"\n[settings]\nstarts = 1\n')
    assert given(read_request(tmp_path / "run.toml").model()) == ["degree", "level", "starts"]
    assert given(read_request(Cake(degree=8), {"starts": 1}).model({"howard": True})) == ["degree", "howard", "starts"]


def test_a_setting_that_the_model_reads_is_its_parameter():
    class Mine(Cake):
        degree, tolerance, starts, max_iterations = 2, 0.5, 2, 50

        def __post_init__(self):
            self.weight = self.starts

        @functools.cached_property
        def power(self):
            return 1 / self.degree

        def reward(self, s, u):
            return self.weight * self.tolerance * u.c**self.power

    model = Mine()
    assert model.power == 0.5
    assert given(model) == ["max_iterations"]


@pytest.mark.parametrize("kind", gs.models._BY_NAME.values())
def test_a_built_in_model_gives_its_grid(kind):
    small = {name: 4 for name in ("generations",) if hasattr(kind, name)}
    assert GRID_SETTINGS.intersection(given(kind(**small)))


def test_a_spline_has_the_settings_of_its_knots():
    assert "level" in given(Cake(approximation="spline", level=5, threshold=1e-3, max_level=9))
    for name, value in (("degree", 3), ("basis", "cubic")):
        with pytest.raises(gs.InputError, match=f"`{name}` has no effect on the spline"):
            Cake(approximation="spline", **{name: value})


def test_only_an_open_rule_takes_more_points():
    fixed = gs.Normal(a=(0, 1), points=5), gs.Normal(b=(0, 1), rule="monomial")
    assert not Shocks.declared(fixed).is_open
    shocks = Shocks.from_json(Shocks.declared((*fixed, gs.Normal(c=(0, 1)))).to_json())
    assert shocks.is_open and (shocks.count, shocks.with_points(9).count) == (50, 90)
    points, weights = shocks.with_points(9).rule()
    assert weights @ points[:, 2] ** 12 == pytest.approx(10395)
