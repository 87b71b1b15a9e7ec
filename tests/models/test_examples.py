"""The textbook examples, against brute force on a fine grid."""

from pathlib import Path

import numpy as np
import pytest

import gridsolve as gs

EXAMPLES = Path(__file__).parents[2] / "examples"


def solve(name):
    return gs.solve(str(EXAMPLES / f"{name}.py"), progress=False)


@pytest.mark.parametrize(
    ("name", "lines"),
    [("one_sector", 20), ("life_cycle", 30), ("job_search", 30), ("machine_replacement", 30), ("aiyagari", 40)],
)
def test_each_is_short_and_in_the_docs(name, lines):
    text = (EXAMPLES / f"{name}.py").read_text()
    assert len(text.splitlines()) <= lines
    assert f"(../examples/{name}.py)" in (EXAMPLES.parent / "docs/examples.md").read_text()
    assert name != "one_sector" or text in (EXAMPLES.parent / "README.md").read_text()


def test_one_sector():
    k, z = np.linspace(1, 6, 401), np.array([0.9, 1.1])
    c = (z[:, None] * k**0.36 + 0.9 * k)[:, :, None] - k
    reward, value = np.where(c > 0, np.log(np.abs(c) + 1e-300), -np.inf), np.zeros((2, 401))
    for _ in range(300):
        value = (reward + 0.95 * (np.array([[0.9, 0.1], [0.1, 0.9]]) @ value)[:, None]).max(axis=2)
    np.testing.assert_allclose(solve("one_sector").value(k=k, z=z[:, None]), value, atol=1e-3)


def test_life_cycle():
    a, y = np.linspace(0, 15, 3001), np.array([0.7, 1.3])
    wage, value, solution = [*np.linspace(0.7, 1.3, 20), *[0.5] * 10], np.zeros((2, 3001)), solve("life_cycle")
    for t in reversed(range(30)):
        cash = 1.03 * a + wage[t] * (y[:, None] if t < 20 else np.ones((2, 1)))
        later, c = 0.96 * np.array([[0.8, 0.2], [0.2, 0.8]]) @ value, np.empty((2, 3001))
        for j, rows in ((j, slice(at, at + 100)) for j in (0, 1) for at in range(0, 3001, 100)):
            near = slice(0 if t > 20 else max(rows.start - 400, 0), rows.stop + 400)  # saving changes slowly
            options = np.maximum(cash[j, rows, None] - a[near], 1e-9)
            total = later[j, near] - 1 / options
            value[j, rows], c[j, rows] = total.max(axis=1), options[np.arange(len(total)), total.argmax(axis=1)]
        if t in (0, 10, 25, 29):
            np.testing.assert_allclose(solution.value(a=a, y=y[:, None], t=t), value, atol=1.5e-3)
            np.testing.assert_allclose(solution.policy(a=a, y=y[:, None], t=t)["c"], c, rtol=0.025, atol=0.005)
    assert solution.policy(a=0, y=0.7, t=0)["c"] == pytest.approx(0.49, abs=1e-12)  # the borrowing limit binds


def test_job_search():
    wages, effort, value = np.linspace(0, 2, 11), np.linspace(0, 1, 10001), np.zeros(11)
    for _ in range(600):
        searching = 0.6 - 2 * effort**2 + 0.95 * (effort * value[1:].mean() + (1 - effort) * value[0])
        working = wages + 0.95 * (0.95 * value + 0.05 * value[0])
        value = np.maximum(working, searching.max())
    solution = solve("job_search")
    policy, works = solution.policy(w=wages), working > searching.max()
    np.testing.assert_allclose(solution.value(w=wages), value, atol=1e-5)
    np.testing.assert_array_equal(policy["work"], works)
    np.testing.assert_allclose(policy["effort"], np.where(works, 0, effort[searching.argmax()]), atol=1e-4)
    assert 2 < works.sum() < 9


def test_machine_replacement():
    wear, value = np.linspace(0, 10, 1001), np.zeros(1001)
    for _ in range(300):
        later = sum(
            p * value[np.minimum(np.arange(1001) + step, 1000)] for p, step in [(0.3, 20), (0.5, 50), (0.2, 110)]
        )
        keep, replace = -0.3 * wear**1.5 + 0.9 * later, -8 + 0.9 * later[0]
        value = np.maximum(keep, replace)
    solution = solve("machine_replacement")
    np.testing.assert_allclose(solution.value(wear=wear), value, atol=2e-4)
    np.testing.assert_array_equal(solution.policy(wear=wear)["replace"], replace > keep)
