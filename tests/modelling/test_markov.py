"""Chains for an AR(1) process, and probabilities and values as papers print them."""

import numpy as np
import pytest
from scipy.stats import binom, norm

import gridsolve as gs
from gridsolve.modelling.states import StateSpace
from gridsolve.modelling.tracer import trace
from gridsolve.models import BrockMirman, Huggett


@pytest.mark.parametrize(("n", "rho"), [(2, 0.5), (7, 0.9), (25, 0.999), (4, -0.3)])
def test_rouwenhorst_has_the_moments_of_the_process(n, rho):
    values, transition = gs.rouwenhorst(n, rho=rho, sigma=0.1, mean=2)
    z, stationary = values - 2, binom.pmf(range(n), n - 1, 0.5)
    np.testing.assert_allclose(transition.sum(axis=1), 1)
    np.testing.assert_allclose(stationary @ transition, stationary)
    np.testing.assert_allclose(transition @ z, rho * z, atol=1e-12)
    np.testing.assert_allclose(transition @ z**2 - (rho * z) ** 2, 0.01)


def test_tauchen_gives_each_value_the_probability_of_its_interval():
    values, transition = gs.tauchen(3, rho=0.6, sigma=0.8, mean=1, width=2)
    np.testing.assert_allclose(values, [-1, 1, 3])
    below = norm.cdf([0, 2], loc=1 + 0.6 * 2, scale=0.8)
    np.testing.assert_allclose(transition[2], [below[0], below[1] - below[0], 1 - below[1]])
    np.testing.assert_allclose(transition[0], transition[2, ::-1])


@pytest.mark.parametrize("chain", [gs.rouwenhorst, gs.tauchen])
@pytest.mark.parametrize("wrong", [{"n": 1}, {"rho": 1}, {"sigma": 0}, {"mean": np.nan}])
def test_a_process_with_no_chain_is_refused(chain, wrong):
    with pytest.raises(gs.InputError, match=f"`{min(wrong)}`"):
        chain(**{"n": 5, "rho": 0.9, "sigma": 0.1} | wrong)


@pytest.mark.parametrize("form", [".3f", ".4f", ".3g"])
def test_every_printed_matrix_is_taken_and_each_printed_value_finds_its_state(form):
    printed = np.vectorize(lambda number: float(format(number, form)))
    for n in (3, 5, 7, 9, 15):
        for rho in (0.5, 0.8, 0.9, 0.95):
            values, transition = gs.tauchen(n, rho, 0.1)
            space = StateSpace.declared(gs.Markov(z=np.exp(values), transition=printed(transition)))
            np.testing.assert_allclose(space.chains[0].matrix.sum(axis=1), 1)
            np.testing.assert_allclose(space.chains[0].matrix, transition, atol=3e-3)
            assert space.find(printed(np.exp(values))[None]).tolist() == list(range(n))


@pytest.mark.parametrize("row", [[0.3, 0.3, 0.3], [0.3333, 0.3333, 0.3324], [0.9, 0.05, 0.03]])
def test_what_rounding_cannot_explain_is_refused(row):
    with pytest.raises(gs.InputError, match="sums to"):
        gs.Markov(z=[1, 2, 3], transition=[row] * 3)
    with pytest.raises(gs.InputError, match="sum to 1"):
        gs.Discrete(e=[1, 2, 3], probabilities=row)


@pytest.mark.parametrize("typed", [1.0, 1.072, 0.94, 2.0])
def test_a_value_that_is_no_rounded_state_is_refused(typed):
    space = StateSpace.declared(gs.Markov(z=[0.933490288, 1.07124842, 2.3]))
    with pytest.raises(gs.InputError, match="not one of its values"):
        space.find(np.array([[1.0712, typed]]))


def test_each_rescaling_gets_a_note():
    class Thirds(BrockMirman):
        def states(self):
            return super().states()[0], gs.Markov(z=[0.9, 1, 1.1], transition=[[0.333] * 3] * 3), gs.Markov(y=[1, 2, 3])

        def shocks(self):
            return gs.Discrete(e=[-1, 0, 1], probabilities=[0.3333] * 3)

        def probabilities(self, s, u):
            return {"y": [0.33] * 3}

    class Rates(Huggett):
        def states(self):
            return gs.Box(a=(0, 2)), gs.Markov(z=[1, 2, 3], rates=[[-0.667, 0.333, 0.333], [1, 0, 0], [1, 0, 0]])

    notes = [note for model in (Thirds, Rates, BrockMirman) for note in trace(model(), {}).meta["notes"]]
    assert [note.split("`")[-2] for note in notes if "rounded" in note] == ["z", "e", "y", "z"]
