import numpy as np
import pytest

import gridsolve as gs
from gridsolve.modelling.states import StateSpace

FIRST, SECOND = np.array([[0.7, 0.3], [0.1, 0.9]]), np.array([[0.2, 0.8, 0], [0, 0.5, 0.5], [0.6, 0.1, 0.3]])
SPACE = StateSpace.declared((gs.Markov(a=[1, 2], transition=FIRST), gs.Markov(b=[5, 6, 7], transition=SECOND)))


@pytest.mark.parametrize("state", range(6))
def test_successors_and_draws_follow_the_kronecker_product(state):
    row = np.kron(FIRST, SECOND)[state]
    following, chances = SPACE.successors(state)
    assert following.tolist() == np.flatnonzero(row).tolist()
    np.testing.assert_allclose(chances, row[following])
    drawn = SPACE.draw(np.full(40_000, state), np.random.default_rng(0))
    np.testing.assert_allclose(np.bincount(drawn, minlength=6) / 40_000, row, atol=0.01)


def test_a_state_is_found_by_its_values():
    assert SPACE.values(4).tolist() == [2, 6]
    assert SPACE.find(SPACE.values(np.arange(6))).tolist() == list(range(6))


SIZED = [
    lambda size: gs.Box(k=(0, 1), size=size),
    lambda size: gs.Markov(z=[1, 2], transition=FIRST, size=size),
    lambda size: gs.Normal(e=(0, 1), size=size, points=size),
    lambda size: gs.Discrete(e=[0, 1], probabilities=[0.5, 0.5], size=size),
]


@pytest.mark.parametrize("make", SIZED)
def test_a_size_is_any_whole_number(make):
    assert repr(vars(make(2.0))) == repr(vars(make(np.int64(2)))) == repr(vars(make(2)))
    for size in (0, 2.5, True, "2"):
        with pytest.raises(gs.InputError, match="`size` must be a whole number of 1 or more"):
            make(size)
