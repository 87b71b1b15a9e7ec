"""A traced equilibrium model, read back from its record.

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

from gridsolve.arrays import Floats
from gridsolve.errors import SolveError
from gridsolve.formats.record import Record
from gridsolve.modelling.layout import Layout
from gridsolve.modelling.shocks import Shocks
from gridsolve.modelling.states import StateSpace
from gridsolve.symbolic.diagnosis import explain_nan
from gridsolve.symbolic.graph import Functions, Graph


class System:
    def __init__(self, model: Record, functions: Functions) -> None:
        meta = self._meta = model.meta
        self.functions = functions
        self.settings, self.options = meta["settings"], meta["options"]
        self.space = StateSpace.from_json(meta["spaces"][0])
        self.policy, self.controls = Layout.from_json(meta["policy"]), Layout.from_json(meta["controls"])
        self.expected = Layout.from_json(meta["expectations"])
        self.shocks = Shocks.from_json(meta["shocks"])

    @cached_property
    def graphs(self) -> dict[str, Graph]:
        return {name: Graph.from_json(stored) for name, stored in self._meta["graphs"].items()}

    @cached_property
    def rule(self) -> tuple[Floats, Floats]:
        return self.shocks.rule()

    @cached_property
    def guessed(self) -> Floats:
        """The size of each column of `guess` along the box's diagonal, or 0 where that is not known."""
        sizes, space, graph = np.zeros(self.policy.size), self.space, self.graphs["guess"]
        if set(graph.calls) <= set(self.functions):
            x, discrete = np.linspace(space.lower, space.upper, 5).T, np.linspace(0, space.discrete_count - 1, 5)
            given = graph.evaluate(self.functions, x=x, z=space.values(discrete.astype(np.int64)), t=[0.0])["policy"]
            sizes[: len(given)] = np.where(np.isfinite(given), np.abs(given), 0.0).max(axis=1)
        return sizes

    def blocks(self, x: Floats, discrete: int, t: int) -> dict[str, Floats]:
        return {"x": x, "z": self.space.values(discrete), "t": np.array([float(t)])}

    def given_policy(self, method: str, x: Floats, discrete: int, t: int) -> Floats:
        """The model's `guess` or `terminal` at points (dimensions, n), with 0 for the outputs that it leaves out."""
        graph = self.graphs[method]
        given = graph.evaluate(self.functions, **self.blocks(x, discrete, t))["policy"]
        if (bad := np.flatnonzero(~np.isfinite(given).all(axis=0))).size:
            node = x[:, bad[0]]
            cause = explain_nan(graph, self.blocks(node, discrete, t), self.functions)
            raise SolveError(
                f"`{method}` is not finite at {self.space.describe(node, discrete)}: {cause[1] if cause else ''}."
            )
        return np.vstack([given, np.zeros((self.policy.size - len(given), x.shape[1]))])
