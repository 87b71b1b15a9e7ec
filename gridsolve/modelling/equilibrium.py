"""The equilibrium kind of model: equations in today's controls and in expectations of tomorrow's."""

from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from gridsolve.arrays import Json, Number
from gridsolve.errors import InputError, did_you_mean
from gridsolve.modelling import bounds
from gridsolve.modelling.domains import short_of_poles, with_real_roots
from gridsolve.modelling.given import GRID_SETTINGS, given
from gridsolve.modelling.layout import RESERVED, Layout, UnknownVariable, Variables, require_distinct
from gridsolve.modelling.model import Approximation, Model
from gridsolve.modelling.shocks import Declared, Shocks
from gridsolve.modelling.signature import Argument, Bounds, Named, Residuals, may_take_more, parameter_count
from gridsolve.modelling.states import States, StateSpace, markov_cases
from gridsolve.modelling.steady_state import steady_state
from gridsolve.modelling.tracer import Tracer
from gridsolve.modelling.unused import check_methods
from gridsolve.modelling.user_code import blamed
from gridsolve.symbolic.expression import ancestry, depends
from gridsolve.symbolic.graph import Graph

_REQUIRED = ("states", "controls", "equations")
_OPTIONAL = (
    "transition",
    "expectations",
    "shocks",
    "guess",
    "terminal",
    "outputs",
    "errors",
    "indicator",
    "measured_on",
)
_FOREIGN = {"choices": "Only a gs.Bellman model has discrete choices."}


class Equilibrium(Model):
    """The base class of a system of equations with expectations, which is solved by time iteration.

        equations(s, u, E) = 0, where E is the mean of expectations(s, u, s_next, u_next)

    The methods get variables by name. `s` has the states and, with a horizon, the period `t`, counted from 0. `u` has
    the controls. `shock` has next period's shocks, and next period's values of the Markov states.
    """

    approximation: Approximation = "sparse"

    horizon: int | None = None
    """The number of periods, or None for no end."""

    damping: float = 0.0
    """The share of the old policy that each iteration keeps."""

    anderson: bool = True
    """Whether each iteration mixes the latest policies, which takes far fewer of them."""

    _kind: ClassVar[str] = "equilibrium"

    def states(self) -> States:
        """Return a `gs.Box`, a `gs.Markov`, or a tuple of them."""
        raise NotImplementedError

    def shocks(self) -> Declared:
        """Return a `gs.Normal`, a `gs.Discrete`, or a tuple of independent ones."""

    def controls(self, s: Variables) -> Bounds:
        """The (lower, upper) bounds of each unknown, with None for no bound. Its bounds or guess give its length."""
        raise NotImplementedError

    def guess(self, s: Variables) -> Named:
        """The first policy: any of the controls, and each of the `outputs` that `expectations` reads."""
        return {}

    def terminal(self, s: Variables) -> Named:
        """With a horizon, the policy after the last period: all of it that `expectations` reads."""
        return {}

    @may_take_more
    def transition(self, s: Variables, u: Variables, shock: Variables) -> Named:
        """Next period's continuous states, by name.

        The method may take `u_next` as a last argument. That is the policy at the very states which it returns, and
        they are solved for.
        """
        return {}

    @may_take_more
    def expectations(self, s: Variables, u: Variables, s_next: Variables, u_next: Variables) -> Named:
        """Return a dict of what stands inside each expectation. The method may take `shock` as a last argument."""
        return {}

    def equations(self, s: Variables, u: Variables, E: Variables) -> Residuals:
        """Return a dict with a residual for each control, under that control's name.

        The residual must be 0, except that it may be positive where the control is at its lower bound, and negative
        where it is at its upper bound.
        """
        raise NotImplementedError

    def outputs(self, s: Variables, u: Variables, E: Variables) -> Named:
        """Return a dict of other variables, given by explicit formulas, to store with the policy."""
        return {}

    def errors(self, s: Variables, u: Variables, E: Variables) -> Residuals | None:
        """Return a dict of the errors whose largest `check` reports. By default they are the equations' residuals."""

    def measured_on(self) -> str:
        """Where a check's headline errors are measured: along a simulated "path", or on "uniform" points."""
        return "path"

    def indicator(self, surplus: Variables) -> Number | None:
        """Return the number to compare with `threshold`, given a node's surpluses. By default it is their largest
        size.
        """

    def steady_state(self, **start: ArrayLike) -> Variables:
        """The deterministic steady state, by name, with each shock at its mean.

        `start` has a first guess of each continuous state, each control, and each output that `expectations`
        reads, and the value at which each Markov state is held. It may be called from `states` and `guess`.
        """
        return steady_state(self, start)

    def _check(self) -> None:
        super()._check()
        self._require_positive("horizon")
        if not 0 <= self.damping < 1:
            raise InputError(
                f"`damping` is the share of the old policy that is kept: from 0 to below 1, not {self.damping}."
            )

    def _trace(self, tracer: Tracer) -> Json:
        check_methods(self, _REQUIRED, _OPTIONAL, _FOREIGN)
        if self.horizon is not None and not tracer.defines("terminal"):
            raise InputError(f"With a `horizon`, {type(self).__name__} needs a method `terminal`: the policy after it.")
        if self.horizon is None and tracer.defines("terminal"):
            tracer.notes.append("With no `horizon`, `terminal` has no effect. The first policy is `guess`.")
        return _EquilibriumTracer(self, tracer).model_data()


class _EquilibriumTracer:
    """Traces the methods in the order in which each one's sample values become known."""

    def __init__(self, model: Equilibrium, tracer: Tracer) -> None:
        self.model, self.tracer = model, tracer
        with blamed("`states`"):
            self.space = space = _checked(StateSpace.declared(model.states()))
        with blamed("`shocks`"):
            self.shocks = Shocks.declared(model.shocks())
        self.s: dict[str, Layout] = {"x": space.continuous, "z": space.markov}
        self.shock = {"e": self.shocks.layout, "z_next": space.markov}
        require_distinct(self.shocks.layout, space.markov)
        for block in ("x", "x_next"):
            tracer.block(block, (space.lower + space.upper) / 2)
        for block in ("z", "z_next"):
            tracer.block(block, space.values(space.discrete_count // 2), markov_cases([space]))
        tracer.block("e", self.shocks.draw(1, np.random.default_rng(0)))
        if model.horizon is not None:
            self.s["t"] = Layout((("t", None),))
            tracer.block("t", [0], np.arange(model.horizon, dtype=float)[None])
        self.graphs: dict[str, Graph] = {}

    def model_data(self) -> Json:
        controls, guessed = self._controls()
        u = {"u": controls}
        self._transition(controls, guessed)
        expected = self._expectations(controls, guessed)
        arguments = self.s, u, {"E": expected}
        self._equations(controls, arguments)
        policy = controls + self._outputs(controls, guessed, arguments)
        require_distinct(self.space.layout, policy, reserved=RESERVED)
        if self.tracer.defines("errors"):
            errors = self.tracer.outputs("errors", "equations", *arguments)
            self.graphs["errors"] = Graph.of(errors=list(errors.values()))
        if self.tracer.defines("indicator"):
            self.tracer.block("surplus", np.ones(policy.size))
            self.graphs["indicator"] = Graph.of(**self.tracer.outputs("indicator", "number", {"surplus": policy}))
        if self.model.horizon is not None:
            self._terminal(controls + guessed, self.model.horizon)
        if not given(self.model, GRID_SETTINGS & Equilibrium.__dataclass_fields__.keys()):
            for name in ("expectations", "equations"):
                self.graphs[name] = short_of_poles(self.graphs[name], self.tracer.samples)
        self.tracer.note_unread({"e": self.shocks.layout}, self.graphs.values())
        if (measured_on := self.model.measured_on()) not in ("path", "uniform"):
            raise InputError(f'`measured_on` must return "path" or "uniform", not {measured_on!r}.')
        return {
            "spaces": [self.space.to_json()],
            "policy": policy.to_json(),
            "controls": controls.to_json(),
            "expectations": expected.to_json(),
            "shocks": self.shocks.to_json(),
            "graphs": {name: graph.to_json() for name, graph in self.graphs.items()},
            "measured_on": measured_on,
            "has_guess": self.tracer.defines("guess"),
        }

    def _controls(self) -> tuple[Layout, Layout]:
        """The controls, and the outputs that have a guess."""
        ends = bounds.ends(self.tracer.outputs("controls", "bounds", self.s))
        guess = self.tracer.outputs("guess", "named", self.s)
        names = list(ends[0])
        if not names:
            raise InputError('`controls` declares nothing to solve for. Return bounds by name, as in {"c": (0, None)}.')
        controls = Layout.of({name: np.shape(ends[0][name]) or np.shape(guess.get(name, 0)) for name in names})
        guessed = Layout.of({name: np.shape(value) for name, value in guess.items() if name not in names})
        if guessed.names and not self.tracer.defines("outputs"):
            name = guessed.names[0]
            raise InputError(f"`guess` returns `{name}`, which is unknown. {did_you_mean(name, names)}")
        lower, upper = (controls.join(end, "controls") for end in ends)
        missing = [*map(bounds.inside, lower, upper), *[0.0] * guessed.size]
        first = (controls + guessed).join(guess, "guess", missing)
        first[: controls.size] = bounds.clipped(first[: controls.size], lower, upper)
        self.graphs["controls"] = Graph.of(lower=lower, upper=upper)
        self.graphs["guess"] = Graph.of(policy=first)
        self.tracer.block("u_next", self.tracer.at_samples(first))
        self.tracer.block("u", self.tracer.samples["u_next"][: controls.size])
        return controls, guessed

    def _transition(self, controls: Layout, guessed: Layout) -> None:
        if not self.tracer.defines("transition"):
            if self.space.dimensions and self.tracer.defines("expectations"):
                raise InputError(f"{type(self.model).__name__} needs a method `transition`.")
            self.graphs["transition"] = Graph.of(x_next=self.tracer.symbols["x"])
            return
        arguments: list[Argument] = [self.s, {"u": controls}, self.shock]
        if parameter_count(self.model.transition) == 4:
            arguments.append({"u_next": controls + guessed})
        moved = self.tracer.outputs("transition", "named", *arguments)
        self.graphs["transition"] = Graph.of(x_next=self.space.moved(moved, "transition"))

    def _expectations(self, controls: Layout, guessed: Layout) -> Layout:
        s_next = {"x_next": self.space.continuous, "z_next": self.space.markov}
        arguments: list[Argument] = [self.s, {"u": controls}, s_next, {"u_next": controls + guessed}]
        if parameter_count(self.model.expectations) == 5:
            arguments.append(self.shock)
        try:
            terms = self.tracer.outputs("expectations", "named", *arguments)
        except InputError as error:
            if self.tracer.defines("outputs") and isinstance(error.__context__, UnknownVariable):
                error.args = (f"{error}\n`u_next` has the controls, and those `outputs` that `guess` also returns.",)
            raise
        symbols, graph = self.tracer.symbols, Graph.of(terms=list(terms.values()))
        self.graphs["expectations"] = with_real_roots(graph, symbols, self.graphs["controls"](**symbols)["lower"])
        self.tracer.block("E", self.tracer.at_samples(list(terms.values())))
        return Layout.of({name: np.shape(term) for name, term in terms.items()})

    def _equations(self, controls: Layout, arguments: tuple[Argument, ...]) -> None:
        found = self.tracer.outputs("equations", "equations", *arguments)
        if list(found) == ["equations"]:  # not named, so in the order of the controls
            if np.size(found["equations"]) != controls.size:
                raise InputError(
                    f"`equations` returns {np.size(found['equations'])} residuals for {controls.size} unknowns. "
                    f"Return a dict with an entry for each of {', '.join(controls.names)}."
                )
            found = controls.split(np.ravel(found["equations"]))
        for name, length in controls.variables:
            if name in found and np.size(found[name]) != (length or 1):
                raise InputError(
                    f"`equations` returns {np.size(found[name])} residuals for `{name}`, which has {length or 1}. "
                    "A control is a vector if its bounds or its guess are."
                )
        try:
            residuals = controls.join(found, "equations")
        except InputError as error:
            raise InputError(f"{error} Each equation goes by the name of one control.") from None
        symbols = self.tracer.symbols
        reads = [*residuals, *self.graphs["transition"](**symbols)["x_next"]]
        reads += list(self.graphs["expectations"](**symbols)["terms"])
        used = {node.serial for node in ancestry(reads)}
        for column, symbol in zip(controls.columns, symbols["u"], strict=True):
            if symbol.serial not in used:
                raise InputError(f"No equation depends on today's `{column}`, so nothing settles it.")
        self.graphs["equations"] = Graph.of(residuals=residuals)

    def _outputs(self, controls: Layout, guessed: Layout, arguments: tuple[Argument, ...]) -> Layout:
        found = self.tracer.outputs("outputs", "named", *arguments)
        for name in guessed.names:
            if name not in found:
                known = [*controls.names, *found]
                raise InputError(f"`guess` returns `{name}`, which is unknown. {did_you_mean(name, known)}")
        outputs = guessed + Layout.of({name: np.shape(v) for name, v in found.items() if name not in guessed.names})
        self.graphs["outputs"] = Graph.of(outputs=outputs.join(found, "outputs"))
        return outputs

    def _terminal(self, readable: Layout, horizon: int) -> None:
        self.tracer.block("t", [horizon], np.array([[horizon]], float))
        last = self.tracer.outputs("terminal", "named", self.s)
        readers = {name: self.graphs[name](**self.tracer.symbols) for name in ("transition", "expectations")}
        for name, symbols in readable.split(self.tracer.symbols["u_next"]).items():
            for reader, outputs in readers.items():
                if name not in last and depends(next(iter(outputs.values())), np.ravel(symbols)):
                    raise InputError(f"`terminal` must also return `{name}`, which `{reader}` reads.")
        self.graphs["terminal"] = Graph.of(policy=readable.join(last, "terminal", missing=[0.0] * readable.size))


def _checked(space: StateSpace) -> StateSpace:
    if any(chain.matrix is None or chain.continuous for chain in space.chains):
        raise InputError("Each gs.Markov of an equilibrium model needs a `transition` matrix of probabilities.")
    return space
