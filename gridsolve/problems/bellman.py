"""A Bellman problem, and what the form of its graphs allows a solver to do.

Its graphs read the blocks x and z (the continuous and Markov states), t, u and choice (the continuous and discrete
controls), e (the shocks), z_next, value (next period's) and expected. The formulas have u in its units.
"""

from collections.abc import Mapping
from functools import cache, cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from gridsolve.approximation.quadrature import Rule
from gridsolve.arrays import Floats, Integers
from gridsolve.formats.record import Record
from gridsolve.modelling.choices import Choices
from gridsolve.modelling.layout import Layout
from gridsolve.problems import units
from gridsolve.problems.formulas import Formulas
from gridsolve.problems.logit import TasteShocks
from gridsolve.problems.problem import Problem
from gridsolve.problems.settings import Options
from gridsolve.symbolic.expression import Value, depends
from gridsolve.symbolic.graph import Functions, Graph
from gridsolve.symbolic.structure import calls_outside, is_affine, separated
from gridsolve.symbolic.traced import Traced, symbols, vector

DRIFT = "transition before shocks"


class Structure(NamedTuple):
    """What holds for every calibration of a model."""

    linear: bool
    """Whether the next discrete states' value functions may be averaged before the maximisation."""

    plain: bool
    """Whether the expectation is of next period's value itself."""

    binding: list[int]
    """The inequalities that the continuous controls can move. The others only say whether a choice is available."""

    steered: list[int]
    """The continuous states that the continuous controls move."""

    numerical: bool
    """Whether the objective's derivatives pass through an untraced method."""


@lru_cache(16)
def structure_of(formulas: Formulas) -> Structure:
    u, value = formulas.symbols["u"], formulas.symbols["value"]
    moved, (continuation,) = formulas.expression("transition"), formulas.expression("continuation")
    linear = is_affine(continuation, value) and not depends([*moved, continuation], formulas.symbols["z_next"])
    names = formulas.graphs.keys() - {"controls", "guess", "terminal"}
    return Structure(
        linear and not len(formulas.expression("probabilities")),
        continuation is value[0],
        [k for k, residual in enumerate(formulas.expression("inequalities")) if depends([residual], u)],
        [k for k, state in enumerate(moved) if depends([state], u)],
        calls_outside([entry for name in names for entry in formulas.expression(name)], u),
    )


def objective(formulas: Formulas, u: Traced, expected: Value) -> Value:
    if "aggregate" in formulas.graphs:
        return formulas.expression("aggregate", u=u, expected=[expected])[0]
    return formulas.expression("reward", u=u)[0] + formulas.expression("discount", u=u)[0] * expected


class BellmanProblem(Problem):
    kind = "bellman"
    own_settings = ("horizon", "starts", "howard")

    def __init__(self, record: Record, functions: Functions | None = None, options: Options | None = None) -> None:
        super().__init__(record, functions, options)
        self.choices: Floats = np.array(record.meta["choices"], float)
        self.equalities: list[str] = record.meta["equalities"]
        self.inequalities: list[str] = record.meta["inequalities"]
        self.decided = [number for number, chain in enumerate(self.spaces[0].chains) if chain.matrix is None]
        """The chains that move by the model's `probabilities`."""
        self.shifts = cache(self._shifts)
        choices = Choices(
            Layout(self.policy.variables[len(self.controls.variables) :]), self.choices, record.meta.get("logit")
        )
        self.logit = TasteShocks(choices) if choices.logit else None
        self.plan_size = self.policy.size + (len(self.logit) * (self.policy.size + 1) if self.logit else 0)

    def alternatives(self, plan: Floats) -> list[tuple[Floats, Floats]]:
        """Each policy that may be followed at the plan's nodes, with its probabilities. See logit.py."""
        if self.logit is None:
            return [(plan, np.ones(plan.shape[1]))]
        policies, values = self.logit.split(plan)
        return list(zip(policies, self.logit.probabilities(values), strict=True))

    @property
    def structure(self) -> Structure:
        return structure_of(self.formulas)

    @property
    def sizes(self) -> dict[str, int]:
        return super().sizes | {"choice": self.choices.shape[1], "value": 1, "expected": 1}

    def control_blocks(self, policy: Floats) -> dict[str, Floats]:
        return super().control_blocks(policy) | {"choice": policy[self.controls.size :]}

    def picks(self, following: Integers) -> Floats:
        """For next discrete states, a 1 under their value of each decided chain, laid out as `probabilities` is."""
        space = self.spaces[0]
        return np.concatenate([np.eye(space.shape[k])[space.digits(following)[k]] for k in self.decided], axis=-1)

    def chances(self, t: int, blocks: Mapping[str, Floats], following: Integers) -> Floats | float:
        if not self.decided:
            return 1.0
        picked = self.evaluate("probabilities", **blocks).T * self.picks(following)
        starts = np.cumsum([0, *(self.spaces[0].shape[k] for k in self.decided[:-1])])
        return np.add.reduceat(picked, starts, axis=-1).prod(axis=-1)

    @cached_property
    def units(self) -> dict[str, Floats]:
        """A control that moves the states takes on their unit, and one whose bounds are very close takes theirs."""
        states, space, count = super().units["x"], self.spaces[0], self.controls.size
        widths = np.max([space.upper - space.lower for space in self.spaces], axis=0)
        step = states[widths.argmax()] if self.dimensions else 1.0
        blocks = self.at(0, (space.lower + space.upper) / 2, self.discrete_count // 2) | {"choice": self.choices[0]}
        blocks |= {"z_next": blocks["z"], "e": self.rule(0)[0][0]}
        controls, value = np.ones(count), np.ones(1)
        if step != 1 or self.untraced:
            guess = self.evaluate("guess", **blocks)
            moved = self.evaluate("transition", **blocks, u=guess + step * np.eye(count, count + 1, 1))
            with np.errstate(all="ignore"):
                effects = np.max(np.abs(moved[:, 1:] - moved[:, :1]) / widths[:, None], axis=0, initial=0.0)
                own = np.clip(step * step / (effects * widths.max(initial=0.0)), min(step, 1), max(step, 1))
            controls = units.power_of_two(np.where(effects > 0, own, 1.0))
            names = self.graphs.keys() & {"reward", "terminal"}
            if "terminal" in self.untraced and "terminal" not in self.functions:  # A reader may lack that code.
                names -= {"terminal"}
            sizes = [self.evaluate(name, **blocks, u=guess) for name in names]
            value = units.unit_for(np.abs(sizes).max(axis=(0, 2))) if sizes else value
        return {"x": states, "u": controls, "value": value, "expected": value}

    @cached_property
    def _additive(self) -> tuple[Graph, Graph] | None:
        """If the next state is a(s, u) + b(shock), and the value enters linearly, the graphs of a and of b."""
        if not self.dimensions or not self.shocks.layout.size:
            return None
        own = Formulas(self.graphs, self.sizes)
        parts = [separated(state, own.symbols["e"]) for state in own.expression("transition")]
        continuation = own.expression("continuation")
        if (
            None in parts
            or not is_affine(continuation[0], own.symbols["value"])
            or depends(continuation, own.symbols["e"])
        ):
            return None
        drift, shift = zip(*filter(None, parts), strict=True)
        return Graph.of(states=drift), Graph.of(shifts=shift)

    def _shifts(self, points: int) -> Rule | None:
        """The rule of additive shocks' effect on the next state."""
        shocks, weights = self.rule(points)
        if self._additive is None or len(weights) == 1:
            return None
        return np.broadcast_to(
            self._additive[1].evaluate(e=shocks.T)["shifts"].T, (len(weights), self.dimensions)
        ), weights

    def kernel_graphs(self) -> dict[str, Graph]:
        graphs = super().kernel_graphs() | ({DRIFT: self._additive[0]} if self._additive and not self.untraced else {})
        if ((unit := self.units["u"]) == 1).all():
            return graphs
        own = Formulas(graphs, self.sizes)
        scaled = {name: own.outputs(name, u=unit * symbols("u", len(unit))) for name in graphs}
        scaled |= {
            name: {key: vector(ends / unit) for key, ends in scaled[name].items()} for name in ("controls", "guess")
        }
        return {name: Graph.of(**outputs) for name, outputs in scaled.items()}

    @cached_property
    def modulus(self) -> float | None:
        """The discount factor, where it is a constant that makes the Bellman operator a contraction."""
        discount = self.graphs.get("discount")
        if discount is None or discount.inputs or discount.calls or not self.structure.plain:
            return None
        return beta if (beta := self.evaluate("discount").item()) < 1 else None
