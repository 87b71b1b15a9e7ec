"""The Bellman kind of model: maximise today's reward plus the discounted expectation of tomorrow's value."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from gridsolve.arrays import Json, Number
from gridsolve.errors import InputError
from gridsolve.modelling import bounds, rounding
from gridsolve.modelling.choices import Choices, Logit
from gridsolve.modelling.layout import RESERVED, Layout, Variables, require_distinct
from gridsolve.modelling.model import Model
from gridsolve.modelling.shocks import Declared, Shocks
from gridsolve.modelling.signature import Argument, Bounds, Form, Named, Residuals, may_take_more, parameter_count
from gridsolve.modelling.states import States, StateSpace, markov_cases
from gridsolve.modelling.tracer import Tracer
from gridsolve.modelling.unused import check_methods
from gridsolve.modelling.user_code import blamed
from gridsolve.symbolic.expression import Value
from gridsolve.symbolic.graph import Graph

_OPTIONAL = (
    *("shocks", "choices", "controls", "reward", "transition", "discount", "equalities", "inequalities"),
    *("terminal", "guess", "probabilities", "continuation", "aggregate"),
)
_FOREIGN = {"constraints": "Use `equalities` or `inequalities`."}


class Bellman(Model):
    """The base class of a maximisation in discrete time, which is solved by value function iteration.

        V(s) = max over u of reward(s, u) + beta E[V(transition(s, u, shock))]

    The methods get variables by name. `s` has the states and, with a horizon, the period `t`, counted from 0. `u` has
    the controls and choices. `shock` has next period's shocks, and next period's values of the Markov states.
    """

    horizon: int | None = None
    """The number of periods, or None for no end."""

    starts: int = 1
    """How many starting points each node is solved from. The best maximum is kept."""

    howard: bool = True
    """Whether an infinite horizon evaluates each policy fully before it maximises again."""

    _kind: ClassVar[str] = "bellman"

    @may_take_more
    def states(self) -> States:
        """Return a `gs.Box`, a `gs.Markov`, or a tuple of them. As `states(self, t)`, they may change with the
        period.
        """
        raise NotImplementedError

    def shocks(self) -> Declared:
        """Return a `gs.Normal`, a `gs.Discrete`, or a tuple of independent ones."""

    def choices(self) -> Mapping[str, ArrayLike | Logit]:
        """The values of each discrete control, as in {"work": [0, 1]}, or a gs.Logit of them."""
        return {}

    @may_take_more
    def controls(self, s: Variables) -> Bounds:
        """The (lower, upper) bounds of each continuous control, with None for no bound.

        As `controls(self, s, u)`, they may depend on the choices. A choice whose bounds cross is not available.
        """
        return {}

    def reward(self, s: Variables, u: Variables) -> Number:
        """Return this period's utility or profit. A reward of `-np.inf` rules out a choice."""
        return 0.0

    def transition(self, s: Variables, u: Variables, shock: Variables) -> Named:
        """Next period's continuous states, by name."""
        return {}

    def discount(self, s: Variables, u: Variables) -> Number:
        """Return the discount factor, which is the setting `beta` by default."""
        if not hasattr(self, "beta"):
            raise InputError("The model needs a discount factor: a setting `beta`, or a method `discount(s, u)`.")
        return self.beta

    def equalities(self, s: Variables, u: Variables) -> Residuals:
        """Return a dict of the constraints that must equal 0."""
        return {}

    def inequalities(self, s: Variables, u: Variables) -> Residuals:
        """Return a dict of the constraints that must be 0 or more."""
        return {}

    def terminal(self, s: Variables) -> Number:
        """The value after the last period or, with no horizon, the first guess of the value."""
        return 0.0

    @may_take_more
    def guess(self, s: Variables) -> Named:
        """Return a dict of starting values for any of the controls. The others start inside their bounds."""
        return {}

    def probabilities(self, s: Variables, u: Variables) -> Named:
        """For each Markov state that has no transition matrix, the probability of each of its values next period."""
        return {}

    def continuation(self, s: Variables, u: Variables, shock: Variables, value: Number) -> Number:
        """Return the quantity whose expectation is taken, given next period's `value`. By default it is that value."""
        return value

    def aggregate(self, s: Variables, u: Variables, expected: Number) -> Number:
        """Return the quantity that is maximised. By default it is `reward + discount * expected`."""
        return self.reward(s, u) + self.discount(s, u) * expected

    def _check(self) -> None:
        super()._check()
        self._require_positive("horizon", "starts")

    def _trace(self, tracer: Tracer) -> Json:
        check_methods(self, ("states",), _OPTIONAL, _FOREIGN)
        if not tracer.defines("reward") and not tracer.defines("aggregate") and not tracer.defines("terminal"):
            raise InputError(f"{type(self).__name__} needs a method `reward`.")
        return _BellmanTracer(self, tracer).model_data()


class _BellmanTracer:
    """Traces the methods in the order in which each one's sample values become known."""

    def __init__(self, model: Bellman, tracer: Tracer) -> None:
        self.model, self.tracer = model, tracer
        self.spaces = _spaces(model)
        self.space = space = self.spaces[0]
        with blamed("`shocks`"):
            self.shocks = Shocks.declared(model.shocks())
        with blamed("`choices`"):
            self.declared = Choices.declared(model.choices())
        self.choices, self.options = self.declared.layout, self.declared.combinations
        self.s: dict[str, Layout] = {"x": space.continuous, "z": space.markov}
        tracer.block("x", (space.lower + space.upper) / 2)
        cases = markov_cases(self.spaces)
        tracer.block("z", space.values(space.discrete_count // 2), cases)
        tracer.block("z_next", tracer.samples["z"], cases)
        tracer.block("e", self.shocks.draw(1, np.random.default_rng(0)))
        tracer.block("choice", self.options[0], self.options.T)
        tracer.block("value", [1.0])
        tracer.block("expected", [1.0])
        if model.horizon is not None:
            self.s["t"] = Layout((("t", None),))
            tracer.block("t", [0], np.arange(model.horizon, dtype=float)[None])

    def model_data(self) -> Json:
        controls, graphs = self._controls()
        policy = controls + self.choices
        if not policy.size:
            raise InputError("The model has nothing to choose. Give it a method `controls` or `choices`.")
        require_distinct(self.space.layout, policy, self.declared.outputs(), reserved=(*RESERVED, "value"))
        require_distinct(self.shocks.layout, self.space.markov)
        s, u = self.s, {"u": controls, "choice": self.choices}
        shock = {"e": self.shocks.layout, "z_next": self.space.markov}
        outputs = self.tracer.outputs

        if self.space.dimensions and not self.tracer.defines("transition"):
            raise InputError(f"{type(self.model).__name__} needs a method `transition`.")
        graphs["transition"] = Graph.of(
            states=self.space.moved(outputs("transition", "named", s, u, shock), "transition")
        )
        graphs["probabilities"] = Graph.of(probabilities=self._probabilities(outputs("probabilities", "named", s, u)))
        constraints = {}
        forms: dict[str, Form] = {"equalities": "equations", "inequalities": "inequalities"}
        for name, form in forms.items():
            found = outputs(name, form, s, u)
            lengths = ((key, np.size(value) if np.ndim(value) else None) for key, value in found.items())
            constraints[name] = Layout(tuple(lengths)).columns
            graphs[name] = Graph.of(residuals=list(found.values()))
        if len(constraints["equalities"]) > controls.size:
            raise InputError(
                f"There are more equalities than continuous controls ({controls.size}). Drop any that others imply."
            )

        numbers: dict[str, tuple[Argument, ...]] = {"continuation": (s, u, shock, "value")}
        numbers |= (
            {"aggregate": (s, u, "expected")}
            if self.tracer.defines("aggregate")
            else {"reward": (s, u), "discount": (s, u)}
        )
        graphs |= {name: Graph.of(**outputs(name, "number", *arguments)) for name, arguments in numbers.items()}
        if self.model.horizon is not None:
            self.tracer.block("t", [self.model.horizon], np.array([[self.model.horizon]], float))
        graphs["terminal"] = Graph.of(**outputs("terminal", "number", s))
        self._check_discount(graphs)
        self.tracer.note_unread({"e": self.shocks.layout, **u}, graphs.values())
        return {
            "spaces": [space.to_json() for space in self.spaces],
            "policy": policy.to_json(),
            "controls": controls.to_json(),
            "choices": self.options.tolist(),
            **({"logit": self.declared.logit} if self.declared.logit else {}),
            "shocks": self.shocks.to_json(),
            "graphs": {name: graph.to_json() for name, graph in graphs.items()},
            **constraints,
        }

    def _controls(self) -> tuple[Layout, dict[str, Graph]]:
        def traced(name: str, form: Form) -> dict[str, np.ndarray]:
            with_choices = parameter_count(getattr(self.model, name)) == 2
            return self.tracer.outputs(name, form, self.s, *([{"choice": self.choices}] if with_choices else []))

        ends = bounds.ends(traced("controls", "bounds"))
        controls = Layout.of({name: np.shape(end) for name, end in ends[0].items()})
        lower, upper = (controls.join(end, "controls") for end in ends)
        guess = controls.join(traced("guess", "named"), "guess", missing=map(bounds.inside, lower, upper))
        self.tracer.block("u", self.tracer.at_samples(bounds.clipped(guess, lower, upper)))
        return controls, {"controls": Graph.of(lower=lower, upper=upper), "guess": Graph.of(guess=guess)}

    def _probabilities(self, given: dict[str, np.ndarray]) -> list[Value]:
        """The probabilities of the chains that have no matrix, end to end."""
        starts = np.cumsum([0, *(chain.values.shape[1] for chain in self.space.chains)])
        decided = {}
        for chain, start in zip(self.space.chains, starts, strict=False):
            name = self.space.markov.columns[start]
            if chain.continuous:
                raise InputError(f"`{name}` has rates, but in discrete time it needs a `transition` matrix.")
            if chain.matrix is None:
                if name not in given:
                    raise InputError(
                        f"`{name}` needs a `transition` matrix, as in gs.Markov({name}=[...], transition=[[...]]), "
                        "or an entry in the method `probabilities`."
                    )
                if np.size(given[name]) != len(chain):
                    raise InputError(
                        f"`probabilities` must give {len(chain)} numbers for `{name}`, one for each value."
                    )
                if all(isinstance(entry, float) for entry in np.ravel(given[name])):  # The same at every node.
                    chances = np.array(given[name], float).ravel()
                    error = chances.sum() - 1
                    if rounding.explains(chances, error) and (
                        note := rounding.note(f"The `probabilities` of `{name}`", error)
                    ):
                        given[name] = chances / chances.sum()
                        self.tracer.notes.append(note)
                decided[name] = (len(chain),)
            elif name in given:
                raise InputError(f"`{name}` has both a `transition` matrix and `probabilities`. Leave one out.")
        return Layout.of(decided).join(given, "probabilities")

    def _check_discount(self, graphs: dict[str, Graph]) -> None:
        if "discount" not in graphs or graphs["discount"].inputs or graphs["discount"].calls:
            return
        beta = graphs["discount"].evaluate()["value"].item()
        what = "`discount`" if self.tracer.defines("discount") else "The setting `beta`"
        if not beta >= 0:
            raise InputError(f"{what} is {beta:g}, but a discount factor cannot be negative.")
        if beta >= 1 and self.model.horizon is None and not self.tracer.defines("continuation"):
            raise InputError(
                f"{what} is {beta:g}, so with no end the value is not finite. Make it less than 1, or set a `horizon`."
            )


def _spaces(model: Bellman) -> list[StateSpace]:
    """One space for all periods, or one for each from 0 to the horizon."""
    with blamed("`states`"):
        if not parameter_count(model.states):
            return [StateSpace.declared(model.states())]
        if model.horizon is None:
            raise InputError("`states` takes the period `t`, so the model needs a `horizon`.")
        spaces = [StateSpace.declared(model.states(t)) for t in range(model.horizon + 1)]
    if any((space.layout, space.shape) != (spaces[0].layout, spaces[0].shape) for space in spaces):
        raise InputError("`states` may change bounds, values and probabilities with `t`, but not names or lengths.")
    return spaces
