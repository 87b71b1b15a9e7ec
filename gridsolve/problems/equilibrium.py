"""An equilibrium problem.

Its graphs read the blocks x and z (the continuous and Markov states), t, u (the controls), e (the shocks),
x_next, z_next, u_next (next period's policy) and E (the expectations):

    controls:      x, z, t                                -> lower, upper
    guess:         x, z, t                                -> policy: the controls, then the outputs that are read
    terminal:      x, z, t                                -> policy
    transition:    x, z, t, u, e, z_next                  -> x_next
    expectations:  x, z, t, u, e, x_next, z_next, u_next  -> terms
    equations:     x, z, t, u, E                          -> residuals
    outputs:       x, z, t, u, E                          -> outputs
    errors:        x, z, t, u, E                          -> errors
    indicator:     surplus                                -> value
"""

from functools import cached_property

import numpy as np

from gridsolve.arrays import Floats, Integers
from gridsolve.errors import SolveError
from gridsolve.modelling.layout import Layout
from gridsolve.problems import units
from gridsolve.problems.problem import Problem
from gridsolve.symbolic.diagnosis import explain_nan

_PROBES = 5


class EquilibriumProblem(Problem):
    kind = "equilibrium"
    own_settings = ("horizon", "anderson", "damping")

    @property
    def sizes(self) -> dict[str, int]:
        expected = Layout.from_json(self.record.meta["expectations"]).size
        return super().sizes | {"x_next": self.dimensions, "u_next": self.policy.size, "E": expected}

    @property
    def measured_on(self) -> str:
        return self.record.meta["measured_on"]

    @cached_property
    def _diagonal(self) -> dict[str, Floats]:
        """The blocks of a few points along the box's diagonal."""
        states = np.linspace(0, self.discrete_count - 1, _PROBES).astype(np.int64)
        return self.at(0, np.linspace(self.spaces[0].lower, self.spaces[0].upper, _PROBES).T, states)

    @cached_property
    def guessed(self) -> Floats:
        """The size of each column of `guess`, or 0 where that is not known."""
        sizes = np.zeros(self.policy.size)
        if all(name in self.functions for name in self.graphs["guess"].calls):
            given = self.evaluate("guess", **self._diagonal)
            sizes[: len(given)] = np.where(np.isfinite(given), np.abs(given), 0.0).max(axis=1)
        return sizes

    @cached_property
    def units(self) -> dict[str, Floats]:
        states, policy, blocks = super().units["x"], units.unit_for(self.guessed), self._diagonal
        found = {"x": states, "x_next": states, "u": policy, "u_next": policy}
        if all(name in self.functions for name in self.untraced):
            guess, stay = self.evaluate("guess", **blocks), {"x_next": blocks["x"], "z_next": blocks["z"]}
            terms = self.evaluate("expectations", **blocks, **stay, u=guess, u_next=guess, e=self.rule(0)[0][0])
            found["E"] = units.unit_for(np.abs(terms[:, _PROBES // 2]))
        return found

    def given_policy(self, method: str, t: int, x: Floats, states: Integers) -> Floats:
        """The model's `guess` or `terminal` at points (dimensions, n), with 0 for the outputs that it leaves out."""
        given = self.evaluate(method, **self.at(t, x, states))
        if (bad := np.flatnonzero(~np.isfinite(given).all(axis=0))).size:
            node, state = x[:, bad[0]], int(states[bad[0]])
            cause = explain_nan(self.graphs[method], self.at(t, node, state), self.functions)
            place = self.spaces[0].describe(node, state)
            raise SolveError(f"`{method}` is not finite at {place}: {cause[1] if cause else ''}.")
        return np.vstack([given, np.zeros((self.policy.size - len(given), len(states)))])
