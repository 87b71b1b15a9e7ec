"""The deterministic steady state of an equilibrium model, found on plain numbers before the model is traced."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Protocol

import numpy as np

from gridsolve.arrays import Floats
from gridsolve.errors import InputError
from gridsolve.modelling import bounds, declarations
from gridsolve.modelling.layout import Layout, UnknownVariable, Variables
from gridsolve.modelling.shocks import Shocks
from gridsolve.modelling.signature import Form, Signature, TruthValue, parameter_count
from gridsolve.symbolic.expression import Untraceable
from gridsolve.symbolic.graph import Graph
from gridsolve.symbolic.traced import symbols, vector

Named = dict[str, Floats]

_TOLERANCE, _STEP_TOLERANCE = 1e-9, 1e-13
_UNDEFINED = 1e100
"""In place of a residual that is not finite, so that the search steps back."""


class _Equilibrium(Protocol):
    """Three of a model's methods. The others are called by name."""

    def shocks(self) -> object: ...

    def equations(self, s: Variables, u: Variables, E: Variables) -> object: ...

    @property
    def expectations(self) -> Callable[..., object]: ...

    @property
    def transition(self) -> Callable[..., object]: ...


def steady_state(model: _Equilibrium, start: Mapping[str, object]) -> Variables:
    """`states` is not called, since it may be the caller: the methods themselves tell which names they settle."""
    shocks = Shocks.declared(model.shocks())
    points, weights = shocks.rule()
    residuals_of = partial(_residuals, model, shocks.layout.split(weights @ points))
    values = {name: declarations.numbers(value, f"The start of `{name}`")[()] for name, value in start.items()}
    try:
        settled, outputs = residuals_of(values)
    except UnknownVariable as error:
        error.args = (f"{error} If it is a state, give `steady_state` a start for it.",)
        raise
    # Outputs join once the rest is near its root, since on the way they may not exist, as log c does not.
    for names in dict.fromkeys([tuple(name for name in settled if name not in outputs), tuple(settled)]):
        unknown = Layout.of({name: np.shape(values[name]) for name in names})
        values, left = _root(lambda trial: residuals_of(trial)[0], values, unknown)
    if left.max() > _TOLERANCE:
        size = "is not finite" if left.max() > _UNDEFINED**0.5 else f"is still off by {left.max():.3g}"
        raise InputError(
            f"No steady state was found: the condition for `{unknown.columns[left.argmax()]}` {size}. "
            "Give `steady_state` a closer start, or check that the settings allow one."
        )
    return Variables(residuals_of(values)[1] | values)


def _root(residuals_of: Callable[[Named], Named], values: Named, unknown: Layout) -> tuple[Named, Floats]:
    """The best values that were found, and the relative residual that is left for each unknown."""
    from scipy.optimize import root

    def flat(named: Named) -> Floats:
        return np.concatenate([np.ravel(named[name]) for name in unknown.names])

    def residuals(trial: Floats) -> Floats:
        found = flat(residuals_of(values | unknown.split(trial)))
        return np.where(np.isfinite(found), found, _UNDEFINED)

    for method in ("hybr", "lm"):
        best = root(residuals, flat(values), method=method, tol=_STEP_TOLERANCE).x
        if (left := np.abs(residuals(best)) / (1 + np.abs(best))).max() <= _TOLERANCE:
            break
    return values | unknown.split(best), left


def _residuals(model: _Equilibrium, means: Named, values: Named) -> tuple[Named, Named]:
    """For each name that the model settles, what is 0 in a steady state; and the outputs."""
    now, shock = Variables(values), Variables(values | means)

    def call(name: str, form: Form, *arguments: Variables) -> Named:
        with np.errstate(all="ignore"):
            returned = Signature(name, (), form).outputs(getattr(model, name)(*arguments))
        return {key: np.array(value, float)[()] for key, value in returned.items()}

    lower, upper = bounds.ends(call("controls", "bounds", now))
    controls = list(lower)
    if absent := [name for name in controls if name not in values]:
        raise InputError(f"`steady_state` needs a start for the control `{absent[0]}`.")
    arguments = (now, now, now, now, shock)[: parameter_count(model.expectations)]
    expected = Variables(call("expectations", "named", *arguments))
    try:
        residuals = call("equations", "equations", now, now, expected)
    except TruthValue as error:
        residuals = _traced_equations(model, values, controls, vars(expected), error)
    outputs = call("outputs", "named", now, now, expected)
    if residuals.keys() != set(controls):
        raise InputError(f"`steady_state` needs `equations` to return a dict by control: {', '.join(controls)}.")
    moved = call("transition", "named", *(now, now, shock, now)[: max(parameter_count(model.transition), 3)])
    found = {name: value - now[name] for name, value in moved.items()}
    for name in controls:
        found[name] = np.clip(residuals[name], now[name] - upper[name], now[name] - lower[name])
    return found | {name: value - now[name] for name, value in outputs.items() if name in values}, outputs


def _traced_equations(
    model: _Equilibrium, values: Named, controls: list[str], means: Named, error: TruthValue
) -> Named:
    """On numbers `a == b` is true or false. With symbols for the controls and expectations, it gives a - b."""
    blocks = {"u": {name: values[name] for name in controls}, "E": means}
    u, expected = (
        Layout.of({name: np.shape(v) for name, v in named.items()}).split(
            symbols(block, len(vector(list(named.values()))))
        )
        for block, named in blocks.items()
    )
    try:
        returned = model.equations(Variables(values), Variables(values | u), Variables(expected))
    except Untraceable:
        raise error from None
    outputs = Signature("equations", (), "equations").outputs(returned)
    numbers = {block: np.array(vector(list(named.values())), float) for block, named in blocks.items()}
    found = Graph.of(**outputs).evaluate({}, **numbers)
    return {name: found[name].reshape(np.shape(output))[()] for name, output in outputs.items()}
