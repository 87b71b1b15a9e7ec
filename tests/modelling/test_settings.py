"""A model has the settings that its author sees, and an assignment that would have no effect is refused."""

import copy
import dataclasses
import functools

import pytest

import gridsolve as gs
from gridsolve.models import BrockMirman, Huggett, Portfolio


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("bta", "BrockMirman has no setting `bta`. Did you mean `beta`?"),
        ("z", "no setting `z`. The choices are alpha, beta, approximation"),
        ("reward", "no setting `reward`"),
        ("beta", r"cannot change.*BrockMirman\(beta=\.\.\.\)"),
    ],
)
def test_an_assignment_from_outside_is_refused(name, message):
    def calibrate(model):
        setattr(model, name, 0.5)

    model = BrockMirman()
    with pytest.raises(gs.InputError, match=message):
        calibrate(model)
    assert vars(model) == vars(BrockMirman())


def add_table(target):
    target.table = [1, 2]


def test_a_model_keeps_attributes_of_its_own():
    class Mine(BrockMirman):
        def __post_init__(self):
            self.calls = 0
            add_table(self)

        @functools.cached_property
        def half(self):
            return self.beta / 2

        def count(this):
            this.calls += 1

    model = copy.deepcopy(dataclasses.replace(Mine(), beta=0.5))
    model.count()
    model._label = "mine"
    assert (model.calls, model.table, model.half, model._label) == (1, [1, 2], 0.25, "mine")


def test_a_default_may_come_from_a_mixin_or_a_second_base():
    class Impatient:
        beta = 0.5

    class Coarse(BrockMirman):
        degree = 5

    class Rich(BrockMirman):
        alpha = 0.5

    class Mine(Impatient, Rich, Coarse):
        pass

    assert (Mine().beta, Mine().alpha, Mine().degree) == (0.5, 0.5, 5)


def test_a_default_may_be_assigned_to_the_class():
    class Mine(BrockMirman):
        pass

    Mine.beta = 0.5
    assert (Mine().beta, Mine(beta=0.6).beta, BrockMirman().beta) == (0.5, 0.6, 0.95)


def test_a_misspelt_default_on_the_class_or_a_mixin_gets_a_note(capsys):
    class Impatient:
        bta = 0.5

    class Mixed(Impatient, BrockMirman):
        pass

    class Assigned(BrockMirman):
        pass

    Assigned.bta = 0.5
    for model in (Mixed, Assigned):
        gs.solve(model)
        assert "no setting `bta`. Did you mean `beta`?" in capsys.readouterr().err


def test_a_list_overrides_an_inherited_default():
    class Mine(Portfolio):
        stocks, mu = 2, [0.05, 0.07]

    class Full(Huggett):
        approximation, points = "full", [50]

    assert Mine().mu == [0.05, 0.07]
    assert Full(approximation="sparse").points == [50]


def test_an_init_that_would_lose_a_parameter_is_refused():
    class Extra(BrockMirman):
        def __init__(self, weight=1, **settings):
            super().__init__(**settings)
            self.weight = weight

    class Deaf(BrockMirman):
        def __init__(self, **settings):
            pass

    assert gs.solve(Extra(weight=3, beta=0.5), progress=False).settings["beta"] == 0.5
    with pytest.raises(gs.InputError, match="takes `weight`, which is not a setting"):
        gs.solve(Extra(weight=3), settings={"beta": 0.5})
    with pytest.raises(gs.InputError, match="drops the setting `beta`"):
        gs.solve(Deaf, settings={"beta": 0.5})


def test_settings_in_place_of_the_folder_are_refused():
    with pytest.raises(gs.InputError, match=r"`out` must be the path of a folder.*settings=\{"):
        gs.solve(BrockMirman, {"beta": 0.5})
