"""The continuous-time kind of model: a Hamilton-Jacobi-Bellman equation."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import ClassVar

import numpy as np

from gridsolve.arrays import Json, Number
from gridsolve.errors import InputError, did_you_mean, whole_number
from gridsolve.modelling import bounds
from gridsolve.modelling.layout import RESERVED, Layout, Variables, require_distinct
from gridsolve.modelling.mentions import mentioned_from
from gridsolve.modelling.model import Approximation, Model, no_effect
from gridsolve.modelling.signature import Argument, Bounds, Named, may_take_more, parameter_count
from gridsolve.modelling.states import States, StateSpace, markov_cases
from gridsolve.modelling.tracer import Tracer
from gridsolve.modelling.unused import check_methods
from gridsolve.modelling.user_code import blamed
from gridsolve.symbolic.expression import Value
from gridsolve.symbolic.graph import Graph

_OPTIONAL = ("controls", "policy", "volatility", "discount", "boundary", "guess")
_FOREIGN = {
    "shocks": "In continuous time, risk is a `volatility`, or a gs.Markov with `rates`.",
    "choices": "In an HJB model, make a discrete choice a control, and pick its value in `policy` with gs.where.",
}
_ADAPTIVE = ("max_level", "max_points", "refine_by", "combine")
_COMBINATIONS = ("or", "and", "sum")
_TIME, _STOP, _VALUE = (Layout(((name, None),)) for name in ("t", "stop", "value"))
DEEPEST_LEVEL = 26
"""A first difference over a finer step has lost half of its digits."""


class HJB(Model):
    """The base class of a maximisation in continuous time, which is solved by upwind finite differences.

        rho v = max over u of reward(s, u) + Σ v_x drift(s, u) + Σ v_xx volatility(s, u)² / 2 + Σ rate (v' - v).

    Methods get variables by name: `s` has the states, and `u` the controls. The first two sums are over the
    continuous states, and the last over the jumps of the Markov states.

    A class that sets a `horizon`, a length of time, has the time as `s.t`, and may give the value at the end in a
    method `terminal(s)`. A gs.Markov with no `rates` takes them from a method `rates(s, u)`.
    """

    approximation: Approximation = "sparse"
    """Either "sparse" or "full", the tensor grid, on which the scheme is monotone. Unless given, gridsolve chooses."""

    level: int = 6
    """The finest step is 2^-level of the box. With a `threshold`, this is the grid that is refined."""

    points: int | Sequence[int] | None = None
    """A full grid's points on each side, as one number or one for each state, in place of 2^level + 1."""

    basis: str = "boundary-points"

    max_points: int | None = None
    """With this, `threshold` is lowered whenever it adds no point, until the grid is about this large."""

    refine_by: str | Sequence[str] | Mapping[str, float] = "value"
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

    def states(self) -> States:
        """Return a `gs.Box`, or a tuple of boxes and of `gs.Markov` chains with `rates`."""
        raise NotImplementedError

    def controls(self, s: Variables) -> Bounds:
        """The (lower, upper) bounds of each control, with None for no bound."""
        return {}

    @may_take_more
    def reward(self, s: Variables, u: Variables) -> Number:
        """The flow of utility or profit. As `reward(self, s, u, v)` it gets the value, and with `dv` its slopes too."""
        raise NotImplementedError

    def drift(self, s: Variables, u: Variables) -> Named:
        """The expected change of each continuous state in a unit of time."""
        raise NotImplementedError

    def volatility(self, s: Variables, u: Variables) -> Named:
        """For the states that diffuse, the factor of dW. Each has a Brownian motion of its own."""
        return {}

    @may_take_more
    def policy(self, s: Variables, dv: Variables) -> Named:
        """The first-order conditions: the best controls, given the value's derivative `dv.x` by each state x.

        As `policy(self, s, dv, d2v)`, it also gets the second derivatives, and with a further `v` the value. For a
        Markov state z whose rates come from the method `rates`, `dv.z[j]` is the value's change in a jump to its j-th
        value. The result is cut off at the bounds.
        """
        return {}

    @may_take_more
    def discount(self, s: Variables) -> Number:
        """The discount rate. As `discount(self, s, u)`, it also gets the controls."""
        if not hasattr(self, "rho"):
            raise InputError("The model needs a discount rate: a setting `rho`, or a method `discount(s)`.")
        return self.rho

    def boundary(self, s: Variables) -> Bounds:
        """The value's derivative at the (lower, upper) bound of a state, where it is known. 0 reflects.

        None, the default, is a state constraint: the controls keep the state in, and what they cannot move reflects.
        """
        return {}

    def guess(self, s: Variables) -> Named:
        """Controls whose reward, if it lasted for ever, is the first guess of the value. Or that, under "value"."""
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

    def _duration(self) -> float | None:
        """The `horizon`. It is no setting of gs.HJB, since a model may have a parameter or a helper of that name."""
        if (horizon := getattr(self, "horizon", None)) is None or callable(horizon) or self._owns_horizon():
            return None
        if not isinstance(horizon, Real) or not 0 < float(horizon) < np.inf:
            raise InputError(f"The `horizon` must be a length of time above 0, or None for no end, not {horizon!r}.")
        return float(horizon)

    def _owns_horizon(self) -> bool:
        """Whether the model computes or reads its `horizon`, and shows no sign of an end: no `terminal` or `s.t`."""
        read = mentioned_from(type(self), ("states", "reward", "drift", "payoff", "rates", "rho", *_OPTIONAL))
        if hasattr(self, "terminal") or ("t" in read and not hasattr(self, "t")):
            return False
        return "horizon" in read or "horizon" not in self.__dataclass_fields__

    def _trace(self, tracer: Tracer) -> Json:
        if isinstance(getattr(self, "horizon", None), Real) and not self._duration():
            tracer.notes.append(
                "The model computes or reads `horizon`, but does not use the time `s.t`. So that is taken for a "
                "parameter, and the model has no end. To give it one, add a method `terminal(s)`, which may return 0."
            )
        if self._duration() and self._refines():
            raise InputError("With a `horizon` the grid is a full one, so leave out `threshold` and `max_points`.")
        return _Tracing(self, tracer).meta()


class OptimalStopping(HJB):
    """An HJB model that may be ended at any time, for a `payoff`. Its solution has a policy `stop`, 0 or 1.

    Where it goes on, the value obeys the HJB equation and is at least the payoff.
    """

    def payoff(self, s: Variables) -> Number:
        """Return the amount that is received on stopping."""
        raise NotImplementedError

    @may_take_more
    def reward(self, s: Variables, u: Variables) -> Number:
        """Return the flow of utility or profit before stopping, which is 0 by default."""
        return 0.0


class _Tracing:
    """With a horizon, the time is the last entry of the block x. It has no drift, volatility or derivative."""

    def __init__(self, model: HJB, tracer: Tracer) -> None:
        self.model, self.tracer, self.stops = model, tracer, isinstance(model, OptimalStopping)
        self.duration = model._duration()
        required = ("states", "payoff" if self.stops else "reward", "drift")
        has_terminal = self.duration is not None and tracer.defines("terminal")
        check_methods(model, required, (*_OPTIONAL, *["terminal"] * has_terminal), _FOREIGN)
        self.moving, self.decided = _space(model)
        self.space = space = self.moving
        if self.duration:
            ends = np.append(space.lower, 0.0), np.append(space.upper, self.duration)
            self.space = space = replace(space, continuous=space.continuous + _TIME, lower=ends[0], upper=ends[1])
        self.jumps = Layout.of({_chain_names(space)[k]: (len(space.chains[k]),) for k in self.decided})
        tracer.block("x", (space.lower + space.upper) / 2)
        tracer.block("z", space.values(space.discrete_count // 2), markov_cases([space]))
        ones = np.ones(self.moving.dimensions)
        samples = {"dv": ones, "d2v": -ones, "central": ones, "v": np.ones(1), "jumps": np.ones(self.jumps.size)}
        for name, sample in samples.items():
            tracer.block(name, sample)
        self.s = {"x": space.continuous, "z": space.markov}

    def _arguments(self, method: str, least: int, *arguments: Argument) -> tuple[Argument, ...]:
        """As many as the method asks for."""
        count = parameter_count(getattr(self.model, method))
        return arguments[: count if least <= count <= len(arguments) else least]

    def _number(self, method: str, *arguments: Argument) -> Graph:
        return Graph.of(**self.tracer.outputs(method, "number", *arguments))

    def meta(self) -> Json:
        tracer, s, moving, states = self.tracer, self.s, self.moving, self.moving.continuous
        controls, graphs = self._controls()
        reserved = (*RESERVED, "value", *["stop"] * self.stops)
        require_distinct(moving.layout, controls, reserved=reserved)
        u = {"u": controls}
        graphs["reward"] = self._number("reward", *self._arguments("reward", 2, s, u, "v", {"central": states}))
        graphs["discount"] = self._number("discount", *self._arguments("discount", 1, s, u))
        for name, missing in (("drift", None), ("volatility", [0.0] * states.size)):
            graphs[name] = Graph.of(value=moving.moved(tracer.outputs(name, "named", s, u), name, missing))
        lower, upper = bounds.ends(tracer.outputs("boundary", "bounds", s))
        graphs["boundary"] = Graph.of(
            lower=states.join(lower, "boundary", [-np.inf] * states.size),
            upper=states.join(upper, "boundary", [np.inf] * states.size),
        )
        if self.decided:
            graphs["rates"] = Graph.of(value=self.jumps.join(tracer.outputs("rates", "named", s, u), "rates"))
        if self.stops:
            graphs["payoff"] = self._number("payoff", s)
        if self.duration:
            graphs["terminal"] = self._number("terminal", s) if tracer.defines("terminal") else Graph.of(value=0.0)
        self._check_discount(graphs)
        return {
            "spaces": [self.space.to_json()],
            "policy": (controls + _STOP if self.stops else controls).to_json(),
            "controls": controls.to_json(),
            "graphs": {name: graph.to_json() for name, graph in graphs.items()},
            "sides": _sides(self.model.points, self.space.dimensions),
            "weights": _weights(self.model.refine_by, controls) + [0.0] * self.stops,
            "duration": self.duration,
            "decided": self.decided,
        }

    def _check_discount(self, graphs: Mapping[str, Graph]) -> None:
        """An end, or a reward that falls with the value, can make up for no discounting."""
        if self.duration or self.stops or graphs["discount"].inputs or "v" in graphs["reward"].inputs:
            return
        if not (rho := graphs["discount"].evaluate()["value"].item()) > 0:
            what = "`discount`" if self.tracer.defines("discount") else "The setting `rho`"
            raise InputError(f"{what} is {rho:g}, so the value is not finite. A discount rate must be above 0.")

    def _controls(self) -> tuple[Layout, dict[str, Graph]]:
        tracer, s, states = self.tracer, self.s, self.moving.continuous
        ends = bounds.ends(tracer.outputs("controls", "bounds", s))
        controls = Layout.of({name: np.shape(end) for name, end in ends[0].items()})
        lower, upper = (controls.join(end, "controls") for end in ends)
        if controls.size and not tracer.defines("policy"):
            raise InputError(
                f"{type(self.model).__name__} has controls, so it needs a method `policy(s, dv)` that gives them."
            )
        guessed, graphs = tracer.outputs("guess", "named", s), {"controls": Graph.of(lower=lower, upper=upper)}
        if "value" in guessed and "value" not in controls.names:
            graphs["guessed_value"] = Graph.of(value=_VALUE.join({"value": guessed.pop("value")}, "guess"))
            tracer.block("v", tracer.at_samples(graphs["guessed_value"](**tracer.symbols)["value"]))
        middle: list[Value] = list(map(bounds.inside, lower, upper))
        guess = bounds.clipped(controls.join(guessed, "guess", middle), lower, upper)
        tracer.block("u", tracer.at_samples(guess))
        slopes = {"dv": states} | ({"jumps": self.jumps} if self.decided else {})
        arguments = self._arguments("policy", 2, s, slopes, {"d2v": states}, "v")
        best = controls.join(tracer.outputs("policy", "named", *arguments), "policy")
        graphs |= {"guess": Graph.of(value=guess), "policy": Graph.of(value=bounds.clipped(best, lower, upper))}
        return controls, graphs


def _chain_names(space: StateSpace) -> list[str]:
    """A chain goes by the name of its first column."""
    firsts = np.cumsum([0, *(chain.values.shape[1] for chain in space.chains)])
    return [space.markov.columns[column] for column in firsts[:-1]]


def _space(model: HJB) -> tuple[StateSpace, list[int]]:
    """With the numbers of the chains whose rates come from the method `rates`. Their constant rates are 0."""
    with blamed("`states`"):
        space = StateSpace.declared(model.states())
    if not space.dimensions:
        raise InputError("An HJB model needs a continuous state. Add a gs.Box to `states`.")
    decided, chains = [], list(space.chains)
    for number, (name, chain) in enumerate(zip(_chain_names(space), space.chains, strict=True)):
        if chain.matrix is None and callable(getattr(model, "rates", None)):
            decided.append(number)
            chains[number] = replace(chain, matrix=np.zeros((len(chain), len(chain))), continuous=True)
        elif not chain.continuous:
            raise InputError(
                f"In continuous time `{name}` needs `rates`, the intensities of its jumps, and no `transition`. "
                "Give them to gs.Markov or, if they vary, in a method `rates(s, u)`."
            )
    return replace(space, chains=tuple(chains)), decided


def _sides(points: object, dimensions: int) -> list[int] | None:
    """The setting `points`, for each dimension."""
    if points is None:
        return None
    sides = [whole_number("points", side, 3) for side in np.array(points, object).ravel()]
    if len(sides) not in (1, dimensions):
        raise InputError(f"`points` must be one number, or a list of {dimensions}, not {points!r:.60}.")
    return sides * (dimensions // len(sides))


def _weights(refine_by: str | Sequence[str] | Mapping[str, float], controls: Layout) -> list[float]:
    """The setting `refine_by`, as a weight for the value and for each column of the policy."""
    places: dict[str, int | slice] = {"policy": slice(1, None), **(_VALUE + controls).places}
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
