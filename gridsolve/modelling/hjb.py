"""The continuous-time kind of model: a Hamilton-Jacobi-Bellman equation with no end."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from gridsolve.errors import InputError, did_you_mean, whole_number
from gridsolve.modelling import bounds
from gridsolve.modelling.layout import RESERVED, Layout, require_distinct
from gridsolve.modelling.model import Approximation, Model, no_effect
from gridsolve.modelling.signature import may_take_more, parameter_count
from gridsolve.modelling.states import StateSpace, markov_cases
from gridsolve.modelling.tracer import Tracer
from gridsolve.modelling.unused import check_methods
from gridsolve.modelling.user_code import blamed
from gridsolve.symbolic.graph import Graph

_OPTIONAL = ("controls", "policy", "volatility", "discount", "boundary", "guess")
_FOREIGN = {
    "shocks": "In continuous time, risk is a `volatility`, or a gs.Markov with `rates`.",
    "choices": "In an HJB model, make a discrete choice a control, and pick its value in `policy` with gs.where.",
}
_ADAPTIVE = ("max_level", "max_points", "refine_by", "combine")
_COMBINATIONS = ("or", "and", "sum")
DEEPEST_LEVEL = 26
"""A first difference over a finer step has lost half of its digits."""


class HJB(Model):
    """rho v = max over u of reward(s, u) + Σ v_x drift(s, u) + Σ v_xx volatility(s, u)² / 2 + Σ rate (v' - v).

    Methods get variables by name: `s` has the states, and `u` the controls. The first two sums are over the
    continuous states, and the last over the jumps of the Markov states.
    """

    approximation: Approximation = "sparse"
    """Either "sparse" or "full", the tensor grid, on which the scheme is monotone."""

    level: int = 6
    """The finest step is 2^-level of the box. With a `threshold`, this is the grid that is refined."""

    points: Any = None
    """A full grid's points on each side, as one number or one for each state, in place of 2^level + 1."""

    basis: str = "boundary-points"

    max_points: int | None = None
    """With this, `threshold` is lowered whenever it adds no point, until the grid is about this large."""

    refine_by: Any = "value"
    """Whose surpluses meet `threshold`: "value", "policy", a control, a list of these, or weights by name."""

    combine: str = "or"
    """Whether one of `refine_by` must pass the threshold ("or"), each ("and"), or their sum ("sum")."""

    split: bool = False
    """Whether terms of a drift that have different controls are upwinded apart, rather than their sum."""

    time_step: float = 0.25
    """The longest step of a simulation, whose periods are one unit of time. The solution does not depend on it."""

    _kind: ClassVar[str] = "hjb"
    _approximations: ClassVar[dict[str, tuple[str, ...]]] = {"sparse": ("threshold", *_ADAPTIVE), "full": ("points",)}
    _unused: ClassVar[tuple[str, ...]] = ("degree", "stretch", "basis", "batch")

    def states(self) -> Any:
        """A gs.Box, or a tuple of boxes and of gs.Markov with `rates`."""
        raise NotImplementedError

    def controls(self, s: Any) -> Mapping[str, Any]:
        """The (lower, upper) bounds of each control, with None for no bound."""
        return {}

    def reward(self, s: Any, u: Any) -> Any:
        """The flow of utility or profit."""
        raise NotImplementedError

    def drift(self, s: Any, u: Any) -> Mapping[str, Any]:
        """The expected change of each continuous state in a unit of time."""
        raise NotImplementedError

    def volatility(self, s: Any, u: Any) -> Mapping[str, Any]:
        """For the states that diffuse, the factor of dW. Each has a Brownian motion of its own."""
        return {}

    @may_take_more
    def policy(self, s: Any, dv: Any) -> Mapping[str, Any]:
        """The first-order conditions: the best controls, given the value's derivative `dv.x` by each state x.

        As `policy(self, s, dv, d2v)`, it also gets the second derivatives. The result is cut off at the bounds.
        """
        return {}

    def discount(self, s: Any) -> Any:
        if not hasattr(self, "rho"):
            raise InputError("The model needs a discount rate: a setting `rho`, or a method `discount(s)`.")
        return self.rho

    def boundary(self, s: Any) -> Mapping[str, Any]:
        """The value's derivative at the (lower, upper) bound of a state, where it is known. 0 reflects.

        None, the default, is a state constraint: the controls keep the state in, and what they cannot move reflects.
        """
        return {}

    def guess(self, s: Any) -> Mapping[str, Any]:
        """Controls whose reward, if it lasted for ever, is the first guess of the value."""
        return {}

    def _check(self) -> None:
        for name in self._unused:
            if getattr(self, name) != getattr(HJB, name):
                raise InputError(f"`{name}` has no effect on an HJB model, which has finite differences. Leave it out.")
        super()._check()
        self._require_positive("max_points", "time_step")
        if (self.max_level or 0) > DEEPEST_LEVEL:
            raise InputError(f"max_level={self.max_level} is too fine for differences. The most is {DEEPEST_LEVEL}.")
        if self.combine not in _COMBINATIONS:
            raise InputError(f"`combine` cannot be {self.combine!r}. {did_you_mean(self.combine, _COMBINATIONS)}")

    def _refines(self) -> bool:
        return self.threshold is not None or self.max_points is not None

    def _idle(self) -> dict[str, str]:
        idle = {name: no_effect(name, "a regular grid", "a `threshold`") for name in _ADAPTIVE if not self._refines()}
        return idle | super()._idle()

    def _trace(self, tracer: Tracer) -> dict[str, Any]:
        check_methods(self, ("states", "reward", "drift"), _OPTIONAL, _FOREIGN)
        space = _space(self)
        tracer.block("x", (space.lower + space.upper) / 2)
        tracer.block("z", space.values(space.discrete_count // 2), markov_cases([space]))
        tracer.block("dv", np.ones(space.dimensions))
        tracer.block("d2v", -np.ones(space.dimensions))
        s, states = {"x": space.continuous, "z": space.markov}, space.continuous
        controls, graphs = self._controls(tracer, s)
        require_distinct(space.layout, controls, reserved=(*RESERVED, "value"))
        u = {"u": controls}
        graphs["reward"] = Graph.of(**tracer.outputs("reward", "number", s, u))
        graphs["discount"] = Graph.of(**tracer.outputs("discount", "number", s))
        for name, missing in (("drift", None), ("volatility", [0.0] * states.size)):
            graphs[name] = Graph.of(value=space.moved(tracer.outputs(name, "named", s, u), name, missing))
        lower, upper = bounds.ends(tracer.outputs("boundary", "bounds", s))
        graphs["boundary"] = Graph.of(
            lower=states.join(lower, "boundary", [-np.inf] * states.size),
            upper=states.join(upper, "boundary", [np.inf] * states.size),
        )
        if not graphs["discount"].inputs and not (rho := graphs["discount"].evaluate()["value"].item()) > 0:
            what = "`discount`" if tracer.defines("discount") else "The setting `rho`"
            raise InputError(f"{what} is {rho:g}, so the value is not finite. A discount rate must be above 0.")
        return {
            "spaces": [space.to_json()],
            "policy": controls.to_json(),
            "graphs": {name: graph.to_json() for name, graph in graphs.items()},
            "sides": _sides(self.points, states.size),
            "weights": _weights(self.refine_by, controls),
        }

    def _controls(self, tracer: Tracer, s: dict[str, Layout]) -> tuple[Layout, dict[str, Graph]]:
        ends = bounds.ends(tracer.outputs("controls", "bounds", s))
        controls = Layout.of({name: np.shape(end) for name, end in ends[0].items()})
        lower, upper = (controls.join(end, "controls") for end in ends)
        if controls.size and not tracer.defines("policy"):
            raise InputError(
                f"{type(self).__name__} has controls, so it needs a method `policy(s, dv)` that gives them."
            )
        middle = list(map(bounds.inside, lower, upper))
        guess = bounds.clipped(controls.join(tracer.outputs("guess", "named", s), "guess", middle), lower, upper)
        tracer.block("u", tracer.at_samples(guess))
        derivatives = [{"dv": s["x"]}, {"d2v": s["x"]}][: 2 if parameter_count(self.policy) == 3 else 1]
        best = controls.join(tracer.outputs("policy", "named", s, *derivatives), "policy")
        graphs = {"guess": Graph.of(value=guess), "policy": Graph.of(value=bounds.clipped(best, lower, upper))}
        return controls, graphs | {"controls": Graph.of(lower=lower, upper=upper)}


def _space(model: HJB) -> StateSpace:
    with blamed("`states`"):
        space = StateSpace.declared(model.states())
    if not space.dimensions:
        raise InputError("An HJB model needs a continuous state. Add a gs.Box to `states`.")
    column = 0
    for chain in space.chains:
        if not chain.continuous:
            name = space.markov.columns[column]
            raise InputError(
                f"In continuous time `{name}` needs `rates`, the intensities of its jumps, and no `transition`."
            )
        column += chain.values.shape[1]
    return space


def _sides(points: Any, dimensions: int) -> list[int] | None:
    """The setting `points`, for each dimension."""
    if points is None:
        return None
    sides = [whole_number("points", side, 3) for side in np.array(points, object).ravel()]
    if len(sides) not in (1, dimensions):
        raise InputError(f"`points` must be one number, or a list of {dimensions}, not {points!r:.60}.")
    return sides * (dimensions // len(sides))


def _weights(refine_by: Any, controls: Layout) -> list[float]:
    """The setting `refine_by`, as a weight for the value and for each column of the policy."""
    places: dict[str, Any] = {"value": 0, "policy": slice(1, None)} | (Layout((("value", None),)) + controls).places
    if not isinstance(refine_by, Mapping):
        refine_by = dict.fromkeys(map(str, np.ravel(refine_by)), 1.0)
    weights = np.zeros(1 + controls.size)
    for name, weight in refine_by.items():
        if name not in places:
            raise InputError(f"`refine_by` names `{name}`, which is unknown. {did_you_mean(str(name), places)}")
        if not isinstance(weight, int | float) or not 0 <= weight < np.inf:
            raise InputError(f"The weight of `{name}` in `refine_by` must be a number of 0 or more, not {weight!r}.")
        weights[places[name]] = weight
    if not weights.any():
        raise InputError('`refine_by` names nothing to refine by. Its default is "value".')
    return weights.tolist()
