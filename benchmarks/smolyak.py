"""Smolyak polynomials: their accuracy on smooth models with many states, and the speed of their fit and evaluation.

Times are seconds of one core, after a smaller solve has loaded the compiled loops, and they include the estimate of the
error. The `irbc` rows iterate to a tolerance of 1e-6, and give log10 of the largest and the mean Euler error along
simulated paths. Their baseline is the sparse grid with as many nodes and a quadratic basis. "2017" is Brumm and
Scheidegger's piecewise linear grid of that size. The economy of many sectors has no numerical settings, and its true
error is the largest at 2,000 points of the box, against the closed form. The baselines of the fit and the evaluation
are the dense matrices of Judd, Maliar, Maliar and Valero (2014), in NumPy on one thread, with the factorisation done
beforehand and not timed.
"""

import time
import warnings
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np
from scipy.linalg import lu_factor, lu_solve
from table import Row, main

import gridsolve as gs
from gridsolve.approximation import bases
from gridsolve.approximation.basis import GridSettings
from gridsolve.models import IRBC
from gridsolve.threads import one_thread

Result = TypeVar("Result")

PAPER = {(4, 3): (-2.96, -3.25), (4, 4): (-3.04, -3.83), (6, 4): (-2.71, -3.78), (8, 4): (-2.72, -3.80)}
"""By countries and level."""


class Sectors(gs.Equilibrium):
    """Each sector uses its own capital and its neighbour's. Capital lasts one period, and utility is logarithmic."""

    sectors: int = 3
    beta, own, other = 0.95, 0.25, 0.1

    @property
    def saved(self) -> float:
        """The closed form's share of output."""
        return self.beta * (self.own + self.other)

    def output(self, k: gs.Number, z: gs.Number) -> gs.Number:
        return np.exp(z) * k**self.own * np.roll(k, 1, axis=-1) ** self.other

    def states(self) -> gs.Box:
        steady = self.saved ** (1 / (1 - self.own - self.other))
        return gs.Box(k=(0.7 * steady, 1.4 * steady), z=(-0.1, 0.1), size=self.sectors)

    def shocks(self) -> gs.Normal:
        return gs.Normal(e=(0, 0.01), size=self.sectors, rule="monomial")

    def controls(self, s: gs.Variables) -> dict[str, tuple[float, gs.Number]]:
        return {"c": (0, self.output(s.k, s.z))}

    def transition(self, s: gs.Variables, u: gs.Variables, shock: gs.Variables) -> dict[str, gs.Number]:
        return {"k": self.output(s.k, s.z) - u.c, "z": 0.8 * s.z + shock.e}

    def expectations(
        self, s: gs.Variables, u: gs.Variables, s_next: gs.Variables, u_next: gs.Variables
    ) -> dict[str, gs.Number]:
        worth = self.output(s_next.k, s_next.z) / u_next.c
        return {"gain": (self.own * worth + self.other * np.roll(worth, -1)) / s_next.k}

    def equations(self, s: gs.Variables, u: gs.Variables, E: gs.Variables) -> dict[str, gs.Number]:
        return {"c": self.beta * u.c * E.gain - 1}


def timed(action: Callable[[], Result]) -> tuple[Result, float]:
    began = time.process_time()
    return action(), time.process_time() - began


def solved(model: gs.Equilibrium) -> tuple[gs.Solution, float]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gs.AccuracyWarning)
        return timed(lambda: gs.solve(model, workers=1, progress=False))


def irbc_run(countries: int, level: int, **grid: str) -> tuple[str, float, float]:
    """The result as text, the seconds, and the mean error."""
    solved(IRBC(countries=countries, level=2, tolerance=1e-2, **grid))
    solution, seconds = solved(IRBC(countries=countries, level=level, tolerance=1e-6, **grid))
    errors = solution.check()["log10_error"]
    return f"{errors['max']:.2f} / {errors['mean']:.2f} in {seconds:.1f} s", seconds, 10 ** errors["mean"]


def irbc_rows(quick: bool) -> Iterator[Row]:
    for countries, level in [(4, 3)] if quick else [(4, 3), (4, 4), (4, 5), (6, 4), (8, 4)]:
        nodes = bases.family("smolyak").count(2 * countries, GridSettings("smolyak", level=level))
        name = f"irbc smooth, {2 * countries} states, level {level}, {nodes:,} nodes"
        paper = "2017: {:.2f} / {:.2f}".format(*PAPER[countries, level]) if (countries, level) in PAPER else ""
        ours, seconds, error = irbc_run(countries, level, approximation="smolyak")
        if countries > 4:
            yield Row(
                name, ours, irbc_run(countries, level, basis="quadratic")[0] if countries < 8 else "", paper=paper
            )
            continue
        yield Row(name, ours, paper=paper, label="Smolyak, 8 states", seconds=seconds, error=error)
        if level < 5:
            theirs, seconds, error = irbc_run(countries, level, basis="quadratic")
            label = "Quadratic sparse grid, 8 states"
            yield Row(f"{name}, as a quadratic sparse grid", "", theirs, label=label, seconds=seconds, error=error)


def automatic_rows(quick: bool) -> Iterator[Row]:
    for sectors in [3] if quick else [3, 6, 10]:
        solution, seconds = solved(model := Sectors(sectors=sectors))
        space = solution._solved.spaces[0]
        k, z = np.hsplit(np.random.default_rng(0).uniform(space.lower, space.upper, (2000, 2 * sectors)), 2)
        error = np.abs(solution.policy(k=k, z=z)["c"] / ((1 - model.saved) * model.output(k, z)) - 1).max()
        yield Row(
            f"{sectors} sectors, {2 * sectors} states, no settings",
            f"true error {error:.1e}, estimated {solution.accuracy.estimate:.1e}, with "
            f"{solution._solved.attempt.points:,} nodes in {seconds:.1f} s",
        )


def arithmetic_rows(quick: bool) -> Iterator[Row]:
    dimensions, columns, rng = 4 if quick else 16, 9, np.random.default_rng(0)
    basis = bases.regular(np.tile([0.0, 1.0], (dimensions, 1)), GridSettings("smolyak", level=4))
    values, x = rng.random((len(basis), columns)), rng.random((2000, dimensions))
    factors, coefficients = lu_factor(basis.terms_at(basis.points)[1]), basis.fit(values)
    function, name = basis.function(coefficients), f"{len(basis):,} terms in {dimensions} states, {columns} functions"
    pairs: dict[str, tuple[Callable[[], np.ndarray], ...]] = {
        "Fit": (lambda: basis.fit(values), lambda: lu_solve(factors, values, check_finite=False)),
        "Evaluation at 2,000 points": (
            lambda: function(x),
            lambda: np.vstack([basis.terms_at(some)[1] @ coefficients for some in np.split(x, 40)]),
        ),
    }
    for what, actions in pairs.items():
        np.testing.assert_allclose(*(action() for action in actions), atol=1e-7)
        ours, theirs = (min(timed(action)[1] for _ in range(5)) for action in actions)
        yield Row(f"{what}: {name}", f"{1e3 * ours:.3g} ms", f"{1e3 * theirs:.3g} ms", f"{theirs / ours:.1f}")


def rows(quick: bool) -> list[Row]:
    """Smolyak polynomials."""
    with one_thread():
        return [*irbc_rows(quick), *automatic_rows(quick), *arithmetic_rows(quick)]


if __name__ == "__main__":
    main(rows)
