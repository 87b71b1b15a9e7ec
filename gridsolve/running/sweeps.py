"""A sweep is a run of one step, whose tasks are whole solves. So it has the loop's retries, status and resume."""

import json
import shutil
import warnings
import zlib
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from gridsolve.arrays import Json
from gridsolve.errors import AccuracyWarning, InputError
from gridsolve.formats.bundle import flatten, unflatten
from gridsolve.formats.record import Record
from gridsolve.formats.tables import csv_bytes, write_output
from gridsolve.formats.task import Task
from gridsolve.formats.text import counted
from gridsolve.master import loop
from gridsolve.master.display import Display
from gridsolve.master.ledger import Ledger
from gridsolve.master.method import Progress
from gridsolve.master.run_directory import RunDirectory
from gridsolve.modelling.settings import plain
from gridsolve.running import launch, sweep_case
from gridsolve.running.cases import Case
from gridsolve.running.request import Request
from gridsolve.submit.backend import Backend
from gridsolve.worker.handlers import name_of

_NOT_FIGURES = ("message", "cap", "budget")

_MANY_CASES = 500
"""So many take long enough to trace that the user is told."""

_FAILURES_SHOWN = 3


def trace_all(request: Request, cases: list[Case], options: Json, earlier: launch.Earlier, display: Display) -> Record:
    """The sweep's model: each case's settings, and its traced model or the reason why it has none."""
    if len(cases) >= _MANY_CASES:
        display.note(f"Tracing {len(cases):,} cases.")
    names = list({name: None for case in sorted(cases, key=len, reverse=True) for name in case})
    entries, packed, own = [], [], request.own_settings()
    settings = set(request.setting_names)
    for case in cases:
        entry = {"settings": [plain(case.get(name, own.get(name))) for name in names], "refusal": ""}
        try:
            model = launch.traced(request.model({k: v for k, v in case.items() if k in settings}), options, display)
        except InputError as error:
            entry["refusal"] = str(error)
            packed.append(b"")
        else:
            launch.check_earlier(model, earlier)
            packed.append(zlib.compress(flatten(model), 1))
        entries.append(entry)
    if not any(packed):
        listed = len(cases) == 1 and any(isinstance(value, list) for value in cases[0].values())
        hint = "\nA list in brackets is one value. Give several without them, as in --vary beta=0.9,0.95." * listed
        raise InputError(f"No case can be solved. The first: {entries[0]['refusal']}{hint}")
    arrays = {"models": np.frombuffer(b"".join(packed), np.uint8), "ends": np.cumsum([0, *map(len, packed)])}
    for name, record in zip(("earlier_model", "earlier_state"), earlier or (), strict=False):
        arrays[name] = np.frombuffer(flatten(record), np.uint8)
    meta = {"kind": "sweep", "name": f"sweep of {request.kind.__name__}", "options": options}
    return Record({**meta, "names": names, "cases": entries}, arrays)


def first_state(sweep: Record) -> Record:
    """A case's row is None until it has been tried."""
    refusals = [" ".join(case["refusal"].split()) for case in sweep.meta["cases"]]
    return Record({"rows": [{"state": "failed", "message": text} if text else None for text in refusals], "rounds": 0})


def _case_model(sweep: Record, index: int) -> Record:
    start, stop = sweep.arrays["ends"][index : index + 2]
    return unflatten(zlib.decompress(sweep.arrays["models"][start:stop].data))


class _Tasks(Sequence[Task]):
    """Made when asked for, since the models of many cases are large."""

    def __init__(self, run: RunDirectory, cases: list[int], budget: float | None) -> None:
        self._budget = {} if budget is None else {"budget": budget}
        self._run, self._cases, arrays = run, cases, run.model.arrays
        self._earlier = tuple(unflatten(arrays[n].data) for n in ("earlier_model", "earlier_state") if n in arrays)

    def __len__(self) -> int:
        return len(self._cases)

    def __getitem__(self, index: int) -> Task:  # type: ignore[override]
        model = _case_model(self._run.model, self._cases[index])
        work = Record({"model": model.meta, "max_iterations": self._run.max_iterations, **self._budget}, model.arrays)
        return Task(name_of(sweep_case.handle), work, self._earlier)


class Sweep:
    """The one method that writes files: each solution goes to its own folder, so that only one is in memory."""

    def __init__(self, run: RunDirectory) -> None:
        self._run = run

    def start(self, earlier: launch.Earlier) -> Record:
        return first_state(self._run.model)

    def plan(self, state: Record) -> Sequence[Task]:
        return _Tasks(self._run, _untried(state), state.meta.get("budget"))

    def absorb(self, state: Record, results: Iterable[Record]) -> Record:
        rows = list(state.meta["rows"])
        for index, result in zip(_untried(state), results, strict=True):
            rows[index] = result.meta["row"]
            if result.arrays:
                self._keep(index, result)
        return Record({**state.meta, "rows": rows, "rounds": state.meta["rounds"] + 1})

    def _keep(self, index: int, result: Record) -> None:
        folder, seconds = self._run.path / "cases" / str(index + 1), result.meta["seconds"]
        shutil.rmtree(folder, ignore_errors=True)  # What a master that died here left.
        accounts = {name: value for name, value in result.meta["progress"].items() if hasattr(Ledger, name)}
        ledger = Ledger(state="solved", wall_seconds=seconds, cpu_seconds=seconds, **accounts)
        RunDirectory.create_solved(
            folder, _case_model(self._run.model, index), unflatten(result.arrays["state"].data), ledger
        )

    def progress(self, state: Record) -> Progress:
        rows, left = state.meta["rows"], len(_untried(state))
        solved = [row for row in rows if row and row["state"] == "solved"]
        return Progress(
            solved=not left,
            iterations=state.meta["rounds"],
            points=max((row["points"] for row in solved), default=0),
            iterations_left=min(left, 1),
            summary=counted(len(rows), "case") if left else f"{len(solved):,} of {counted(len(rows), 'case')} solved",
        )


def _untried(state: Record) -> list[int]:
    return [index for index, row in enumerate(state.meta["rows"]) if row is None]


def finish(run: RunDirectory, backend: Backend, display: Display, budget: float | None = None) -> pa.Table:
    """Solve the cases that are left, and those that stopped at a lower cap or budget than the run now has."""
    with run.lock():
        state = loop.run(run, Sweep(run), backend, None, display)
        cap = run.max_iterations or 0
        rows: list[Any] = [None if row.get("cap", cap) < cap else row for row in state.meta["rows"]]
        if budget is not None:
            rows = [None if row and row.get("budget", budget) < budget else row for row in rows]
        if None in rows:
            run.checkpoint(Record({**state.meta, "rows": rows, "budget": budget or state.meta.get("budget")}))
            rows = loop.run(run, Sweep(run), backend, None, display).meta["rows"]
        table, ledger = _table(run.model, rows), run.read_ledger()
        write_output(run.path / "summary.csv", csv_bytes(table))
        if trouble := _trouble(run, rows):
            ledger.state, ledger.message = "failed", trouble
            run.write_ledger(ledger)
    display.note(f"{ledger.summary}.\n{trouble}".strip())
    if missed := [n for n, row in enumerate(rows, 1) if row["state"] == "solved" and row.get("accuracy_met") is False]:
        count = f"{len(missed):,} of {counted(len(rows), 'case')}"
        first = f"Case {missed[0]}: {rows[missed[0] - 1]['message']}"
        warnings.warn(f"{count} missed the target for accuracy. {first}", AccuracyWarning, stacklevel=3)
    return table


def _trouble(run: RunDirectory, rows: Sequence[Json]) -> str:
    failed = [(number, row) for number, row in enumerate(rows, 1) if row["state"] == "failed"]
    lines = [f"Case {number} failed: {row['message']}" for number, row in failed[:_FAILURES_SHOWN]]
    if len(failed) > _FAILURES_SHOWN:
        lines.append(f"The table has the reasons for {len(failed) - _FAILURES_SHOWN:,} more.")
    if caps := [row["cap"] for _, row in failed if "cap" in row]:
        again = f"gridsolve resume {run.quoted} --set max_iterations={2 * max(caps)}"
        lines.append(f"`{again}` solves the cases that reached the cap again.")
    return "\n".join(lines)


def _table(sweep: Record, rows: Sequence[Json]) -> pa.Table:
    keys = dict.fromkeys(("state", "iterations", "points", "error_estimate", "accuracy_met"))
    keys |= dict.fromkeys(("log10_error_mean", "log10_error_max", "outside_box"))
    keys |= {key: None for row in sorted(rows, key=len, reverse=True) for key in row if key not in _NOT_FIGURES}
    results = {key: _column([row.get(key) for row in rows]) for key in keys}
    results["message"] = pa.array([row.get("message") for row in rows], pa.string())
    settings = {
        f"set_{name}" if name in (*results, "case") else name: _column(
            [case["settings"][k] for case in sweep.meta["cases"]]
        )
        for k, name in enumerate(sweep.meta["names"])
    }
    return pa.table({"case": pa.array(range(1, len(rows) + 1)), **settings, **results})


def _column(values: list[Any]) -> pa.Array:
    """Numbers or truth values if all are, and otherwise text."""
    types = {type(value) for value in values if value is not None}
    if types == {bool} or (types == {int} and all(abs(value or 0) < 2**63 for value in values)):
        return pa.array(values)
    if types <= {int, float}:
        return pa.array([value and float(value) for value in values], pa.float64())
    return pa.array([value if isinstance(value, str | None) else json.dumps(value) for value in values])
