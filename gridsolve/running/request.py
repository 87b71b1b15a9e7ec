"""What a user asks to have solved, from arguments and a run.toml, converted once and checked."""

import dataclasses
import inspect
import os
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from gridsolve.arrays import Json
from gridsolve.errors import InputError, closest, did_you_mean, positive_number
from gridsolve.modelling.model import Model, no_setting
from gridsolve.modelling.settings import default_of
from gridsolve.modelling.user_code import blamed
from gridsolve.running import placement
from gridsolve.running.model_source import Source, find_model, is_model
from gridsolve.running.run_file import RunFile

ModelLike = Model | type[Model] | str | os.PathLike[str]

_NO_INIT = "A model needs no __init__: declare each parameter in the class, with its default."
_KEYWORDS = ("approximation", "basis")
"""The settings whose values may be typed in any letter case."""

_RUN_OPTIONS = ("accuracy", "budget", "backend", "workers", "solver", "device")


@dataclass(frozen=True)
class Request:
    source: Source
    settings: Mapping[str, Any] = field(default_factory=dict)
    solver: str = "newton"
    device: str = "cpu"
    accuracy: float | None = None
    budget: float | None = None
    standing: placement.Standing = field(default_factory=lambda: placement.LOCAL)
    """The back end that serves unless another is named."""

    @property
    def kind(self) -> type[Model]:
        return self.source if isinstance(self.source, type) else type(self.source)

    @property
    def setting_names(self) -> list[str]:
        return [entry.name for entry in dataclasses.fields(self.kind)]

    def own_settings(self) -> dict[str, Any]:
        """The settings that `model()` would have, without making it."""
        read = default_of if isinstance(self.source, type) else getattr
        own = {name: read(self.source, name) for name in self.setting_names}
        return {**{name: value for name, value in own.items() if value is not dataclasses.MISSING}, **self.settings}

    def check_names(self, names: Collection[str]) -> None:
        for name in names:
            if name in self.setting_names:
                continue
            if name in _RUN_OPTIONS and not closest(name, self.setting_names):
                raise InputError(
                    f"{self.kind.__name__} has no setting `{name}`. That is an option of the whole run: "
                    f"give it as --{name}, or in Python as the argument `{name}`."
                )
            raise InputError(no_setting(self.kind, name))

    def model(self, more: Mapping[str, Any] | None = None) -> Model:
        settings = {**self.settings, **(more or {})}
        self.check_names(settings)
        settings |= {k: v.lower() for k, v in settings.items() if k in _KEYWORDS and isinstance(v, str)}
        if settings and not isinstance(self.source, type):
            self._refuse_own_init()
        with blamed(self.kind.__name__):
            if isinstance(self.source, type):
                model = self.source(**settings)
            else:
                model = dataclasses.replace(self.source, **settings) if settings else self.source
        if lost := [name for name in settings if name not in vars(model)]:
            raise InputError(f"{self.kind.__name__}.__init__ drops the setting `{lost[0]}`. {_NO_INIT}")
        return model

    def _refuse_own_init(self) -> None:
        """A copy of an object is made from its settings alone, so any other argument would fall back to its default."""
        for name, parameter in inspect.signature(self.kind).parameters.items():
            named = parameter.kind not in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL)
            if named and name not in self.setting_names:
                raise InputError(
                    f"{self.kind.__name__}.__init__ takes `{name}`, which is not a setting, so a copy with other "
                    f"settings would lose it. {_NO_INIT}"
                )

    def options(self) -> Json:
        """How nodes are solved, and how well. The run keeps this, so that a resume elsewhere gives the same bits."""
        for name, value, known in (
            ("solver", self.solver, ("newton", "ipopt")),
            ("device", self.device, ("cpu", "cuda")),
        ):
            if value not in known:
                raise InputError(f"There is no {name} `{value}`. {did_you_mean(str(value), known, cutoff=0.75)}")
        has_ipopt = find_spec("cyipopt") is not None
        if self.solver == "ipopt" and not has_ipopt:
            raise InputError(
                "The solver `ipopt` needs cyipopt. Install Ipopt (`conda install -c conda-forge cyipopt`, or on Debian "
                "`apt install coinor-libipopt-dev pkg-config libblas-dev liblapack-dev`), then "
                "`pip install cyipopt`. The default solver needs neither."
            )
        options: Json = {"solver": self.solver, "rescue": "ipopt" if has_ipopt else "scipy", "device": self.device}
        if self.accuracy is not None:
            options["accuracy"] = positive_number("accuracy", self.accuracy, "1e-4", below=1)
        if self.budget is not None:
            options["budget"] = positive_number("budget", self.budget, "10")
        return options


def read_request(
    model: ModelLike,
    settings: Mapping[str, Any] | None = None,
    solver: str | None = None,
    device: str | None = None,
    accuracy: float | None = None,
    budget: float | None = None,
) -> Request:
    """The arguments override what a run.toml says."""
    if isinstance(model, str | os.PathLike):
        name = os.fspath(model)
        request = _from_toml(Path(name)) if name.lower().endswith(".toml") else Request(find_model(name))
    elif is_model(model):
        request = Request(model)
    else:
        raise InputError(
            "The model must derive from gs.Bellman, gs.Equilibrium or gs.HJB, or be the name of a built-in model "
            f"or of a file, not {model!r:.80}."
        )
    if not isinstance(settings, Mapping | None):
        raise InputError(f'`settings` must be a dict, as in {{"beta": 0.9}}, not {settings!r:.60}.')
    return dataclasses.replace(
        request,
        settings={**request.settings, **(settings or {})},
        solver=solver or request.solver,
        device=device or request.device,
        accuracy=request.accuracy if accuracy is None else accuracy,
        budget=request.budget if budget is None else budget,
    )


def _from_toml(path: Path) -> Request:
    file = RunFile(path)
    if "model" not in file.entries:
        raise InputError(f'{path} names no model. Put a line such as model = "growth" above its tables.')
    request = Request(find_model(file.entries["model"].strip(), path.expanduser().parent))
    words: Json = {key: file.entries[key].strip().lower() for key in ("solver", "device") if key in file.entries}
    words |= {key: file.entries[key] for key in ("accuracy", "budget") if key in file.entries}
    return dataclasses.replace(
        request, settings=file.settings(request.setting_names), standing=file.standing(), **words
    )
