"""A call that is run again, as a notebook's cell often is, finds its solution in `out` and need not solve."""

import os
import re
from contextlib import suppress
from pathlib import Path

import numpy as np

from gridsolve.errors import InputError
from gridsolve.formats.record import Record
from gridsolve.master.display import Display
from gridsolve.master.run_directory import RunDirectory

_CLASS_ID = re.compile(rb"\x8c\x20[0-9a-f]{32}")
"""The random name that cloudpickle gives an untraced model's class each time that the class is defined."""


def solved_before(model: Record, out: str | os.PathLike[str] | None, display: Display) -> RunDirectory | None:
    """The run in `out`, if it is of this very model, with these settings and options, and is solved."""
    with suppress(InputError, OSError):  # Starting a run says what is wrong with the folder.
        if out is not None and (Path(out).expanduser() / "manifest.json").exists():
            run = RunDirectory.open(out)
            if run.status()["state"] == "solved" and _essence(run.model) == _essence(model):
                display.note(f"{run.name} already holds this run, solved. Delete the folder to solve it again.")
                return run
    return None


def _essence(model: Record) -> str:
    """A hash of the traced model, without the lines of its source, which move when a cell or a file is edited."""
    graphs = {
        name: ([row[:3] for row in graph["instructions"]], graph["outputs"])
        for name, graph in model.meta.get("graphs", {}).items()
    }
    arrays = dict(model.arrays)
    for name in [name for name in arrays if name.rpartition("/")[2] == "pickle"]:
        arrays[name] = np.frombuffer(_CLASS_ID.sub(b"", arrays[name].tobytes()), np.uint8)
    return Record({**model.meta, "graphs": graphs, "notes": []}, arrays).digest
