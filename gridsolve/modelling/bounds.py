"""The bounds of controls, and points within them."""

from collections.abc import Iterable, Mapping

import numpy as np

from gridsolve.symbolic.expression import Value
from gridsolve.symbolic.traced import Operand, maximum, minimum, where


def ends(outputs: Mapping[str, Operand]) -> tuple[dict[str, Operand], dict[str, Operand]]:
    """The lower and the upper bounds by name, from the outputs of a method of the form "bounds"."""
    names = [key.removesuffix(".lower") for key in outputs if key.endswith(".lower")]
    return {name: outputs[f"{name}.lower"] for name in names}, {name: outputs[f"{name}.upper"] for name in names}


def inside(lower: Value, upper: Value) -> Value:
    """A point within bounds of which either may be infinite."""
    below, above = lower > -np.inf, upper < np.inf
    return where(below, where(above, (lower + upper) / 2, lower + 1), where(above, upper - 1, 0.0))


def clipped(values: Iterable[Value], lower: Iterable[Value], upper: Iterable[Value]) -> list[Value]:
    return [minimum(maximum(value, low), high) for value, low, high in zip(values, lower, upper, strict=True)]
