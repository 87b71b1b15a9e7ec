"""Discrete controls, with or without taste shocks."""

import itertools
import math
from collections.abc import Mapping
from numbers import Real
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gridsolve.arrays import Floats, Json
from gridsolve.errors import InputError
from gridsolve.modelling import declarations
from gridsolve.modelling.layout import Layout

_MOST_CHOICES = 10**4
_MOST_ALTERNATIVES = 200


class Logit:
    """A discrete choice whose alternatives each get a taste shock, as in `Logit([0, 1], scale=0.2)`.

    The shocks are independent, of extreme value type I with mean 0. With v the value of each alternative, the value is
    `scale * log(sum(exp(v / scale)))`, and an alternative's probability is proportional to `exp(v / scale)`.

    Args:
        values: The alternatives.
        scale: The scale of the taste shocks. The larger it is, the more random the choice.
    """

    def __init__(self, values: ArrayLike, scale: float = 1.0) -> None:
        if isinstance(scale, bool) or not isinstance(scale, Real) or not 0 < scale < math.inf:
            raise InputError(
                f"The `scale` of gs.Logit must be above 0, not {scale!r}. For no shocks, give a plain list."
            )
        self._values: ArrayLike = values
        self._scale: float = float(scale)

    def __repr__(self) -> str:
        return f"gs.Logit({self._values!r}, scale={self._scale:g})"


class Choices(NamedTuple):
    layout: Layout
    combinations: Floats
    """One a row."""

    logit: Json | None
    """The "names" of the controls that have taste shocks, and their "scale"."""

    @staticmethod
    def declared(given: object) -> "Choices":
        """What a model's `choices` returned."""
        if not isinstance(given, Mapping):
            raise InputError('`choices` must return a dict, as in {"work": [0, 1]}.')
        shocked = {name: entry for name, entry in given.items() if isinstance(entry, Logit)}
        lists = {
            name: declarations.numbers(entry._values if name in shocked else entry, f"The values of `{name}`")
            for name, entry in given.items()
        }
        if any(values.ndim != 1 or not values.size for values in lists.values()):
            raise InputError('Each entry of `choices` must be a flat list of values, as in {"work": [0, 1]}.')
        if (count := math.prod(map(len, lists.values()))) > _MOST_CHOICES:
            raise InputError(
                f"`choices` has {count:,.0f} combinations, each solved at every node. Make some continuous controls."
            )
        if len(scales := {entry._scale for entry in shocked.values()}) > 1:
            raise InputError("Each combination of the gs.Logit choices gets one shock, so give them all one `scale`.")
        if twice := [name for name in shocked if len({f"{value:g}" for value in lists[name]}) < len(lists[name])]:
            raise InputError(
                f"`{twice[0]}` lists a value twice. An alternative is known by its value, so each must differ."
            )
        if math.prod(len(lists[name]) for name in shocked) > _MOST_ALTERNATIVES:
            raise InputError(f"gs.Logit serves up to {_MOST_ALTERNATIVES} alternatives. Make some continuous controls.")
        logit = {"names": list(shocked), "scale": scales.pop()} if shocked else None
        return Choices(Layout.of(dict.fromkeys(given, ())), np.array(list(itertools.product(*lists.values()))), logit)

    def outputs(self) -> Layout:
        """The columns that taste shocks add to a solution."""
        names = self.logit["names"] if self.logit else ()
        pairs = [
            (name, v) for name in names for v in dict.fromkeys(self.combinations[:, self.layout.names.index(name)])
        ]
        return Layout(tuple((f"{kind}_{name}_{value:g}", None) for kind in ("p", "value") for name, value in pairs))
