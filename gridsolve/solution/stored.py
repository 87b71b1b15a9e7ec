"""Reads a solution from its run directory, which runs none of the model's code."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gridsolve.errors import InputError
from gridsolve.formats.record import Record
from gridsolve.master.run_directory import RunDirectory
from gridsolve.solution.solution import Solution
from gridsolve.solution.solved import Solved
from gridsolve.symbolic.graph import Functions

if TYPE_CHECKING:
    from gridsolve.running.request import ModelLike


def load(run: str | os.PathLike[str], model: "ModelLike | None" = None) -> Solution:
    """Open a solved run. This never runs code that is stored in it.

    Args:
        run: The run's folder.
        model: The model's object, class or file. It is needed only if the model could not be traced, and then only to
            solve at new points.

    Returns:
        The run's solution.
    """
    directory = RunDirectory.open(run)
    if directory.model.meta["kind"] == "sweep":
        raise InputError(
            f"{directory.name} is a sweep. Its table is {Path(directory.name, 'summary.csv')}, and each solved case "
            f"is a run in {Path(directory.name, 'cases')}."
        )
    if directory.model.meta["kind"] == "calibration":
        raise InputError(
            f"{directory.name} is a calibration. Once it ends, its table is {Path(directory.name, 'trials.csv')}, and "
            f"the solution that it found is the run {Path(directory.name, 'solution')}."
        )
    _require_solved(directory)
    functions = {} if model is None else _functions(directory.model, model)
    return Solution(Solved(directory.model, directory.state, functions), directory.read_ledger(), directory.path)


def _require_solved(run: RunDirectory) -> None:
    status = run.status()
    if status["state"] == "running":
        raise InputError(f"{run.name} is not solved yet. Watch it with `gridsolve status {run.quoted}`.")
    if status["state"] == "failed":
        raise InputError(f"{run.name} is not solved, since it failed:\n{status['message']}")
    if status["state"] != "solved":
        raise InputError(f"{run.name} is not solved. Go on with `gridsolve resume {run.quoted}`.")


def _functions(stored: Record, model: "ModelLike") -> Functions:
    """The untraced methods of the user's model, with the settings of the run."""
    from gridsolve.modelling import untraced
    from gridsolve.modelling.model import computed_settings, kind_of
    from gridsolve.modelling.settings import plain
    from gridsolve.running.request import read_request

    request = read_request(model)
    settings: dict[str, Any] = stored.meta["settings"]
    # A later release may have numerical settings that the run knew nothing of.
    differing = (settings.keys() ^ set(request.setting_names)) - set(dir(kind_of(request.kind)))
    if request.kind.__name__ != stored.meta["name"] or differing:
        raise InputError(f"The run is of {stored.meta['name']}, and this {request.kind.__name__} is another model.")
    # A setting that JSON cannot hold, such as a function, is stored as the name of its type: the model's own stays.
    own = request.own_settings()
    given = settings.keys() - computed_settings(request.kind)
    instance = request.model(
        {
            name: settings[name]
            for name in given
            if settings[name] not in (plain(own.get(name)), type(own.get(name)).__name__)
        }
    )
    if missing := [name for name in stored.meta["untraced"] if not hasattr(instance, name)]:
        raise InputError(f"The run needs the method `{missing[0]}`, which this {stored.meta['name']} lacks.")
    return untraced.checked_copy(stored.meta["untraced"], instance)
