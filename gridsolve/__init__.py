"""Solve large dynamic economic models on a laptop or an HTCondor pool.

The names in `__all__`, and those of `gridsolve.models`, are the whole public interface.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from gridsolve.notebook import show_tables_as_html as _show_tables_as_html

__version__ = "0.2.0"

if TYPE_CHECKING:
    from gridsolve import models as models
    from gridsolve.approximation.sparse import SparseGrid, SparseInterpolant
    from gridsolve.arrays import Number
    from gridsolve.errors import AccuracyWarning, GridsolveError, InputError, SolveError
    from gridsolve.master.run_directory import status
    from gridsolve.modelling.autoregression import rouwenhorst, tauchen
    from gridsolve.modelling.bellman import Bellman
    from gridsolve.modelling.choices import Logit
    from gridsolve.modelling.equilibrium import Equilibrium
    from gridsolve.modelling.hjb import HJB, OptimalStopping
    from gridsolve.modelling.layout import Variables
    from gridsolve.modelling.markov import Markov
    from gridsolve.modelling.shocks import Discrete, Normal
    from gridsolve.modelling.states import Box
    from gridsolve.solution.solution import Solution
    from gridsolve.solution.stored import load
    from gridsolve.solving import calibrate, resume, solve, sweep, write_dag
    from gridsolve.submit.htcondor.jobs import HTCondor
    from gridsolve.submit.htcondor.pilots import Pilots
    from gridsolve.submit.mock import Mock
    from gridsolve.symbolic.traced import interp, maximum, minimum, where

# Each name is imported on first use, so that the command line and the workers start quickly.
_MODULES = {
    "approximation.sparse": "SparseGrid SparseInterpolant",
    "arrays": "Number",
    "errors": "AccuracyWarning GridsolveError InputError SolveError",
    "master.run_directory": "status",
    "modelling.autoregression": "rouwenhorst tauchen",
    "modelling.bellman": "Bellman",
    "modelling.equilibrium": "Equilibrium",
    "modelling.hjb": "HJB OptimalStopping",
    "modelling.layout": "Variables",
    "modelling.choices": "Logit",
    "modelling.markov": "Markov",
    "modelling.shocks": "Discrete Normal",
    "modelling.states": "Box",
    "solution.solution": "Solution",
    "solution.stored": "load",
    "solving": "calibrate resume solve sweep write_dag",
    "submit.htcondor.jobs": "HTCondor",
    "submit.htcondor.pilots": "Pilots",
    "submit.mock": "Mock",
    "symbolic.traced": "interp maximum minimum where",
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names.split()}

__all__ = [
    "HJB", "AccuracyWarning", "Bellman", "Box", "Discrete", "Equilibrium", "GridsolveError", "HTCondor", "InputError",
    "Logit", "Markov", "Mock", "Normal", "Number", "OptimalStopping", "Pilots", "Solution", "SolveError",
    "SparseGrid", "SparseInterpolant", "Variables", "calibrate", "interp", "load", "maximum", "minimum", "resume",
    "rouwenhorst", "solve", "status", "sweep", "tauchen", "where", "write_dag",
]  # fmt: skip


def _imported(name: str) -> object:
    if name == "models":
        return import_module("gridsolve.models")
    if name not in _HOMES:
        hint = "" if name.startswith("_") else f". {_hint(name)}"
        raise AttributeError(f"module 'gridsolve' has no attribute {name!r}{hint}")
    return getattr(import_module(f"gridsolve.{_HOMES[name]}"), name)


def _hint(name: str) -> str:
    from gridsolve.errors import did_you_mean

    if name in ("exp", "log", "sqrt", "abs", "sum", "clip"):
        return f"A model uses NumPy's own functions, such as np.{name}."
    return did_you_mean(name, __all__)


def __dir__() -> list[str]:
    return [*__all__, "models"]


if not TYPE_CHECKING:  # With this, a type checker would accept any name.
    __getattr__ = _imported

_show_tables_as_html()
