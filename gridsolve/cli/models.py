"""The command `models`."""

import dataclasses
import inspect
from argparse import Namespace

from gridsolve.cli.assignments import assignments
from gridsolve.cli.console import Output
from gridsolve.formats.text import aligned
from gridsolve.master.display import Display
from gridsolve.modelling.layout import Layout
from gridsolve.modelling.model import Model, kind_of
from gridsolve.modelling.states import StateSpace
from gridsolve.running import launch
from gridsolve.running.model_source import built_in
from gridsolve.running.request import read_request
from gridsolve.solution.description import KINDS, Rows, setting_text, state_rows


def models(options: Namespace, output: Output) -> None:
    if options.model is None:
        output.text(aligned([(name, KINDS[kind._kind], _summary(kind)) for name, kind in built_in().items()]))
        return
    request = read_request(options.model, assignments(options.set))
    meta = launch.traced(request.model(), request.options(), Display()).meta
    numerical = {field.name for field in dataclasses.fields(kind_of(request.kind))} - {"horizon"}
    settings: Rows = [
        (name, setting_text(value)) for name, value in meta["settings"].items() if name not in request.kind._unused
    ]
    horizon = meta["settings"].get("horizon")
    sections: dict[str, Rows] = {
        "Parameters (--set NAME=VALUE)": [row for row in settings if row[0] not in numerical],
        "Numerical settings": [row for row in settings if row[0] in numerical],
        "Columns of a point": state_rows(StateSpace.from_json(meta["spaces"][0]), horizon),
        "Columns of the policy": [(", ".join(Layout.from_json(meta["policy"]).columns),)],
    }
    output.text(f"{meta['name']} ({KINDS[meta['kind']]}). {_summary(request.kind)}".strip())
    for title, rows in sections.items():
        if rows:
            output.text(f"\n{title}\n{aligned(rows, '  ')}")


def _summary(kind: type[Model]) -> str:
    """The docstring's first paragraph. A dataclass with none has its signature there."""
    text = " ".join(inspect.cleandoc(kind.__doc__ or "").partition("\n\n")[0].split())
    return "" if text.startswith(f"{kind.__name__}(") else text
