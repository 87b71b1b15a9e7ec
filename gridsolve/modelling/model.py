"""What the kinds of model share: a model is a frozen dataclass whose fields are its settings."""

import copy
import dataclasses
import inspect
import math
import sys
import traceback
from collections.abc import Callable
from functools import cached_property, partial
from numbers import Real
from typing import TYPE_CHECKING, ClassVar, Literal, Self

import numpy as np

from gridsolve.arrays import Json
from gridsolve.errors import InputError, did_you_mean
from gridsolve.modelling import given
from gridsolve.modelling.settings import converted, default_of, differs, is_users

Approximation = Literal["chebyshev", "sparse", "sparse-1", "sparse-2", "sparse-3", "spline", "smolyak", "full"]

_PLAIN = (Real, str, tuple, list, dict, np.ndarray, type(None))


_as_dataclass = partial(dataclasses.dataclass, frozen=True, kw_only=True, init=False, eq=False)
"""Type checkers do not see through this. They would refuse, in a call, each setting that has no annotation."""


class Model:
    """The numerical settings of every model. A subclass adds its parameters, and may change these defaults."""

    approximation: Approximation = "chebyshev"
    """One of "chebyshev", "sparse", "spline" and "smolyak". In "sparse-2", at most 2 states interact in a term."""

    degree: int = 8
    """The total degree of the Chebyshev polynomials."""

    stretch: bool = False
    """Whether the Chebyshev nodes are spread so that the outermost lie on the faces of the box."""

    level: int = 4
    """The regular sparse grid, or 2^level + 1 even knots a side. With a `threshold`, this grid is refined."""

    threshold: float | None = None
    """A sparse grid or a spline is refined where its surplus is larger than this."""

    max_level: int | None = None
    """The finest level that refinement may add."""

    basis: str = "linear"
    """The sparse grid's basis functions."""

    tolerance: float = 1e-7
    """An infinite horizon stops when it is this close to its limit."""

    max_iterations: int = 1000

    batch: int | None = None
    """The most nodes in one task. By default it follows from the work at a node."""

    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field]]
    _kind: ClassVar[str]
    _trace: ClassVar[Callable[..., Json]]
    """Given a Tracer, the model as data. Every kind gives "spaces", a list of state spaces, and "policy", a layout."""

    _approximations: ClassVar[dict[str, tuple[str, ...]]] = {
        "chebyshev": ("degree", "stretch"),
        **dict.fromkeys(("sparse", "sparse-1", "sparse-2", "sparse-3"), ("level", "threshold", "max_level", "basis")),
        "spline": ("level", "threshold", "max_level"),
        "smolyak": ("level", "threshold", "max_level"),
    }
    """The kind's approximations, each with the settings that it reads and some other does not."""

    _unused: ClassVar[tuple[str, ...]] = ()
    """The settings above that mean nothing to a kind."""

    def __init_subclass__(cls) -> None:
        """Every class attribute that is plain data is a setting, annotated or not."""
        inherited = {field.name: field.type for field in dataclasses.fields(cls)}
        annotations, declared = dict(inspect.get_annotations(cls)), dict(vars(cls))
        for name, default in declared.items():
            if name.startswith("_") or "ClassVar" in str(annotations.get(name)):
                continue
            if name in inherited and not isinstance(default, dataclasses.Field | property | cached_property):
                annotations.setdefault(name, inherited[name])
            elif isinstance(default, _PLAIN):
                annotations.setdefault(name, object)
            if name in annotations and type(default).__hash__ is None:  # a dataclass refuses a list as a default
                setattr(cls, name, dataclasses.field(default_factory=_constant(default)))
        cls.__annotations__ = annotations
        _as_dataclass(cls)
        del cls.__setattr__, cls.__delattr__  # the base's serve, and a user's own @dataclass may add them again
        for name in computed_settings(cls):
            if name in declared and name not in vars(cls):  # The dataclass took away a list that hid a property.
                setattr(cls, name, declared[name])
                continue
            field = cls.__dataclass_fields__[name] = copy.copy(cls.__dataclass_fields__[name])
            field.init = False  # so that dataclasses.replace passes it over

    if TYPE_CHECKING:

        def __init__(self, *, approximation: Approximation = ..., **settings: object) -> None: ...

    else:  # With these, a type checker would accept any argument and any attribute.

        def __new__(cls, *_: object, **settings: object) -> Self:
            model = super().__new__(cls)
            given.note_call(model, settings, sys._getframe(1))
            return model

        def __init__(self, **settings: object) -> None:
            given.note_call(self, settings, sys._getframe(1))  # A subclass's own __init__ may have added some.
            self.__initialise(settings)

        def __getattribute__(self, name: str) -> object:
            if name in given.NUMERICAL_SETTINGS:
                given.note_read(self, name, sys._getframe(1))
            return object.__getattribute__(self, name)

    def __initialise(self, settings: dict[str, object]) -> None:
        fields = {field.name: field for field in dataclasses.fields(self)}
        for name in settings:
            if name not in fields:
                raise InputError(no_setting(type(self), name))
        for name in computed_settings(type(self)):
            if name in settings:
                raise InputError(f"{type(self).__name__} computes `{name}`. Give the settings that it follows from.")
            del fields[name]
        for name, field in fields.items():
            default = default_of(type(self), name)
            if name not in settings and default is dataclasses.MISSING:
                raise InputError(f"The setting `{name}` of {type(self).__name__} has no default, so give it a value.")
            object.__setattr__(self, name, converted(name, settings.get(name, default), field.type, default))
        self._check()
        if hasattr(self, "__post_init__"):
            self.__post_init__()

    def _check(self) -> None:
        """Refuses numerical settings that make no sense. A kind with more of them extends this."""
        if self.approximation not in self._approximations:
            hint = did_you_mean(self.approximation, self._approximations)
            raise InputError(f"{type(self).__name__} has no approximation {self.approximation!r}. {hint}")
        for name, why in self._idle().items():
            # A default of the user's own class may lie idle, since another setting could bring it into use.
            if name in vars(self) and differs(vars(self)[name], default_of(type(self), name)):
                raise InputError(why)
        self._require_positive("degree", "level", "threshold", "max_level", "tolerance", "max_iterations", "batch")
        if self.approximation.startswith("sparse-") and self.basis == "boundary-points":
            raise InputError(
                f"approximation={self.approximation} counts coordinates off the centre, but boundary points start "
                "from the corners. Use another `basis`, or approximation=sparse."
            )
        if self._refines() and self.max_level is not None and self.max_level < self.level:
            raise InputError(f"max_level={self.max_level} is below level={self.level}, where refinement starts.")

    def _refines(self) -> bool:
        return self.threshold is not None

    def _idle(self) -> dict[str, str]:
        """The numerical settings that the others leave without effect, each with a message that says so."""
        return {
            name: no_effect(name, f"the {self.approximation} approximation", f"approximation={owner}")
            for owner, names in reversed(self._approximations.items())
            for name in names
            if name not in self._approximations[self.approximation]
        }

    def _require_positive(self, *names: str) -> None:
        for name in names:
            if (value := getattr(self, name)) is not None and not 0 < value < math.inf:
                raise InputError(f"The setting `{name}` must be above 0, not {value}.")


def kind_of(cls: type[Model]) -> type[Model]:
    """gs.Bellman, gs.Equilibrium or gs.HJB."""
    return next(base for base in cls.__mro__ if issubclass(base, Model) and not is_users(base))


def no_setting(kind: type[Model], name: str) -> str:
    """A long list is cut short, so the model's own parameters come first."""
    names = [field.name for field in dataclasses.fields(kind)]
    names.sort(key=lambda setting: hasattr(kind_of(kind), setting))
    return f"{kind.__name__} has no setting `{name}`. {did_you_mean(name, names)}"


def no_effect(name: str, where: str, fix: str) -> str:
    return f"`{name}` has no effect on {where}. Leave it out, or also set {fix}."


def computed_settings(kind: type[Model]) -> list[str]:
    """The inherited settings that a subclass has made properties, such as a `horizon` that follows from two ages."""
    names = (field.name for field in dataclasses.fields(kind))
    return [name for name in names if isinstance(getattr(kind, name, None), property | cached_property)]


class FrozenModel(InputError, dataclasses.FrozenInstanceError):
    """A model was assigned to."""


def _set_attribute(model: Model, name: str, value: object) -> None:
    """Settings are frozen. A model's own methods may keep other attributes; from outside, one would go unrecorded."""
    kind = type(model).__name__
    if name in (field.name for field in dataclasses.fields(model)):
        raise FrozenModel(
            f"A model cannot change, and needs no __init__. Make one with {kind}({name}=...), "
            f"or with dataclasses.replace(model, {name}=...)."
        )
    if not name.startswith("_") and not _runs_a_method(model):
        raise FrozenModel(
            f"{no_setting(type(model), name)} "
            f"A setting is declared in the class, and given when the model is made: {kind}(name=value)."
        )
    object.__setattr__(model, name, value)


def _runs_a_method(model: Model) -> bool:
    """Whether a method of `model` is among the callers."""
    for frame, _ in traceback.walk_stack(sys._getframe(2)):
        code = frame.f_code
        first = frame.f_locals.get(code.co_varnames[0]) if code.co_argcount else None
        if first is model and (code.co_varnames[0] == "self" or hasattr(type(model), code.co_name)):
            return True
    return False


_as_dataclass(Model)
Model.__setattr__ = _set_attribute  # type: ignore[method-assign, assignment]


def _constant(value: object) -> Callable[[], object]:
    return lambda: value
