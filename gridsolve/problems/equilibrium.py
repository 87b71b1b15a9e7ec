"""An equilibrium problem.

Its graphs read the blocks x and z (the continuous and Markov states), t, u (the controls), e (the shocks),
x_next, z_next, u_next (next period's policy) and E (the expectations):

    controls:      x, z, t                                -> lower, upper
    guess:         x, z, t                                -> policy: the controls, then the outputs that are read
    terminal:      x, z, t                                -> policy
    transition:    x, z, t, u, e, z_next, u_next          -> x_next
    expectations:  x, z, t, u, e, x_next, z_next, u_next  -> terms
    equations:     x, z, t, u, E                          -> residuals
    outputs:       x, z, t, u, E                          -> outputs
    errors:        x, z, t, u, E                          -> errors
    indicator:     surplus                                -> value

A transition that reads u_next is implicit: x_next solves an equation for each of next period's outcomes.
"""

from collections.abc import Callable, Mapping
from functools import cached_property

import numpy as np

from gridsolve.arrays import Booleans, Floats, Integers
from gridsolve.errors import SolveError
from gridsolve.modelling.layout import Layout
from gridsolve.problems import units
from gridsolve.problems.exponents import LARGEST_EXPONENT, Shifted
from gridsolve.problems.problem import Problem
from gridsolve.symbolic.diagnosis import explain_nan
from gridsolve.symbolic.graph import Graph
from gridsolve.symbolic.structure import entries

_PROBES = 5
_ROUNDING, _DIFFERENCE = 1e-12, 1e-7

IMPLICIT_STEPS = 5
"""Of Newton's method, for the next states of an implicit transition."""


class EquilibriumProblem(Problem):
    kind = "equilibrium"
    own_settings = ("horizon", "anderson", "damping")

    @property
    def sizes(self) -> dict[str, int]:
        expected = Layout.from_json(self.record.meta["expectations"]).size
        policies = dict.fromkeys(("u_next", "typical"), self.policy.size)
        return super().sizes | policies | {"x_next": self.dimensions, "E": expected}

    @cached_property
    def _shifted(self) -> Shifted:
        return Shifted(super().kernel_graphs(), self.sizes)

    def kernel_graphs(self) -> dict[str, Graph]:
        return self._shifted.graphs

    def typical(self, values: Callable[[], Floats]) -> Floats:
        """The block of that name, from next period's policy at its nodes. See exponents.py."""
        if not (steepest := self._shifted.steepest).any():
            return steepest
        middle = ((table := values()).min(axis=0) + table.max(axis=0)) / 2
        return np.where(steepest * np.abs(middle) > LARGEST_EXPONENT, middle, 0.0)

    @property
    def measured_on(self) -> str:
        return self.record.meta["measured_on"]

    @property
    def has_guess(self) -> bool:
        return self.record.meta.get("has_guess", True)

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

    @cached_property
    def multipliers(self) -> dict[int, frozenset[int]]:
        """The controls from 0 up whose equation is a constraint on today's other controls, with those that it reads."""
        if self.controls.size == 1 or self.graphs["equations"].calls or self.graphs["controls"].calls:
            return {}
        lower, upper = self.graphs["controls"].evaluate({}, **self._diagonal).values()
        if not (candidates := np.flatnonzero((lower == 0).all(axis=1) & np.isinf(upper).all(axis=1)).tolist()):
            return {}
        residuals = self.formulas.expression("equations")
        reads = {k: entries([residuals[k]], "u") for k in candidates if not entries([residuals[k]], "E")}
        return {k: read for k, read in reads.items() if k not in read}

    @cached_property
    def enforced(self) -> Booleans:
        """For the lower and the upper bound of each control, whether a multiplier's equation is the distance to it."""
        found = np.zeros((2, self.controls.size), bool)
        if not (pairs := [(k, *read) for k, read in self.multipliers.items() if len(read) == 1]):
            return found
        for side, end in enumerate(self.graphs["controls"].evaluate({}, **self._diagonal).values()):
            slacks = self.evaluate("equations", **self._diagonal, u=end, E=np.ones(self.sizes["E"]))
            for multiplier, control in pairs:
                is_zero = np.abs(slacks[multiplier]) <= _ROUNDING * np.abs(end[control])
                found[side, control] |= np.all(is_zero & np.isfinite(end[control]))
        return found

    @cached_property
    def read(self) -> list[int]:
        """The columns of next period's policy that today's depends on."""
        code = (*self.graphs["expectations"].instructions, *self.graphs["transition"].instructions)
        return sorted({data[1] for op, _, data in code if op == "input" and data[0] == "u_next"})

    @cached_property
    def is_implicit(self) -> bool:
        return "u_next" in self.graphs["transition"].inputs

    def control_blocks(self, policy: Floats) -> dict[str, Floats]:
        """For an implicit transition, today's policy stands in for next period's. `next_states` is exact."""
        return super().control_blocks(policy) | {"u_next": policy}

    def next_states(self, blocks: Mapping[str, Floats], later: Callable[[Floats], Floats]) -> Floats:
        """From the blocks x, z, t, u, e and z_next. `later` gives next period's policy, from columns to columns."""
        if not self.is_implicit:
            return self.evaluate("transition", **blocks)

        def moved(x: Floats) -> Floats:
            return self.evaluate("transition", **{**blocks, "u_next": later(x)})

        widths = np.ptp(self.spaces[0].box, axis=1, keepdims=True)
        steps, x = _DIFFERENCE * widths * np.eye(self.dimensions), moved(blocks["x"].reshape(self.dimensions, -1))
        for _ in range(IMPLICIT_STEPS):
            image = moved(x)
            slopes = np.stack([(moved(x + step[:, None]) - image) / step.sum() for step in steps])
            x = x + np.linalg.solve(np.eye(len(x)) - slopes.T, (image - x).T[:, :, None])[:, :, 0].T
        return x

    def given_policy(self, method: str, t: int, x: Floats, states: Integers) -> Floats:
        """The model's `guess` or `terminal` at points (dimensions, n), with 0 for the outputs that it leaves out."""
        given = self.evaluate(method, **self.at(t, x, states))
        if (bad := np.flatnonzero(~np.isfinite(given).all(axis=0))).size:
            node, state = x[:, bad[0]], int(states[bad[0]])
            cause = explain_nan(self.graphs[method], self.at(t, node, state), self.functions)
            place = self.spaces[0].describe(node, state)
            raise SolveError(f"`{method}` is not finite at {place}: {cause[1] if cause else ''}.")
        return np.vstack([given, np.zeros((self.policy.size - len(given), len(states)))])
