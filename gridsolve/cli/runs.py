"""The commands that make a run, or go on with one."""

import itertools
import re
import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import TYPE_CHECKING

import pyarrow as pa

from gridsolve import solving
from gridsolve.arrays import Json
from gridsolve.cli.assignments import assignments, variations
from gridsolve.cli.console import Output, tell
from gridsolve.errors import AccuracyWarning, InputError
from gridsolve.formats.text import accuracy_text, counted
from gridsolve.master.display import duration
from gridsolve.master.run_directory import RunDirectory
from gridsolve.running import placement
from gridsolve.running.run_file import RunFile
from gridsolve.solution.solution import Solution

if TYPE_CHECKING:
    from gridsolve.calibration.result import Calibration


def solve(options: Namespace, output: Output) -> None:
    with nullcontext(options.out) if options.out else _new_folder(options.model) as out, _misses_told_last():
        solving.solve(options.model, out, backend=options.backend, **_shared(options))
        _tell_solved(RunDirectory.open(out))


def resume(options: Namespace, output: Output) -> int:
    settings = assignments(options.set)
    if others := settings.keys() - {"max_iterations"}:
        raise InputError(
            f"A resume can change `max_iterations` alone. For another `{min(others)}`, solve again in a new folder; "
            "--start-from a solved run makes that quicker."
        )
    backend, workers = options.backend, options.workers
    if options.file:
        last = RunDirectory.open(options.run).backend["name"]
        backend, workers = placement.choose(backend, workers, RunFile(options.file).standing(last))[0], None
    with _misses_told_last():
        found = solving.resume(options.run, backend=backend, workers=workers, budget=options.budget, **settings)
        if isinstance(found, pa.Table):
            return _show_sweep(output, found, RunDirectory.open(options.run))
        if isinstance(found, Solution):
            _tell_solved(RunDirectory.open(options.run))
        else:
            _show_calibration(output, found, options.run)
    return 0


def calibrate(options: Namespace, output: Output) -> None:
    free: Json = variations(options.free, "--free")
    own_file = re.fullmatch(r"(.*\.py)(:\w+)?", options.model, re.IGNORECASE)
    if not (residuals := options.residuals or (own_file and own_file[1])):
        raise InputError("Name the file that has the function `residuals`, as in --residuals targets.py.")
    shared = {"starts": options.starts, "backend": options.backend, **_shared(options)}
    with nullcontext(options.out) if options.out else _new_folder(options.model) as out, _misses_told_last():
        _show_calibration(output, solving.calibrate(options.model, out, free=free, residuals=residuals, **shared), out)


def _show_calibration(output: Output, found: "Calibration", out: str | Path) -> None:
    """The settings are printed as TOML, in full precision."""
    output.text("\n".join(f"{name} = {value!r}" for name, value in found.settings.items()))
    tell("\n".join(repr(found).splitlines()[:2]))
    tell(f"The trials are in {Path(out, 'trials.csv')}, and the solution is the run {Path(out, 'solution')}.")


def sweep(options: Namespace, output: Output) -> int:
    vary = options.vary and variations(options.vary)
    shared = {"backend": options.backend, **_shared(options)}
    with _misses_told_last():
        table = solving.sweep(options.model, options.out, vary=vary, cases=options.cases, **shared)
        return _show_sweep(output, table, RunDirectory.open(options.out))


@contextmanager
def _misses_told_last() -> Iterator[None]:
    """Holds back the warning of a missed target until all else is said, whatever Python's filters are."""
    misses: list[str] = []
    show = warnings.showwarning
    with warnings.catch_warnings():
        warnings.simplefilter("always", AccuracyWarning)
        warnings.showwarning = lambda message, category, *where: (
            misses.append(str(message)) if category is AccuracyWarning else show(message, category, *where)
        )
        yield
    for miss in misses:
        tell(f"Warning: {miss}")


def _show_sweep(output: Output, table: pa.Table, run: RunDirectory) -> int:
    output.table(table)
    status = run.status()
    tell(f"The table is in {Path(run.name, 'summary.csv')}, and the solved cases in {Path(run.name, 'cases')}.")
    return 0 if status["state"] == "solved" else 3


def dag(options: Namespace, output: Output) -> None:
    tell(solving.write_dag(options.model, options.out, **_shared(options)))


def _shared(options: Namespace) -> Json:
    """The arguments that `solve`, `sweep`, `calibrate` and `write_dag` have in common."""
    names = "accuracy", "budget", "workers", "solver", "device", "start_from"
    flags = {name: value for name, value in vars(options).items() if name in names}
    return {"settings": assignments(options.set), **flags}


@contextmanager
def _new_folder(model: str) -> Iterator[Path]:
    """runs/growth, then runs/growth-2, and so on. It is made at once, so that solves that start together differ."""
    name = re.sub(r"[^\w-]+", "-", re.sub(r"\.(py|toml)\b", "", Path(model).name, flags=re.IGNORECASE)).strip("-")
    if Path("runs").is_symlink() and not Path("runs").exists():
        raise InputError("`runs` is a link to nothing. Mend it, or name another folder with --out.")
    made = [] if Path("runs").exists() else [Path("runs")]
    for count in itertools.count(1):
        folder = Path("runs", f"{name}-{count}" if count > 1 else name)
        try:
            folder.mkdir(parents=True)
            break
        except FileExistsError:
            continue
        except OSError as error:
            raise InputError(f"Cannot make {folder}: {error.strerror}. Name another folder with --out.") from None
    try:
        yield folder
    finally:
        with suppress(OSError):  # They go only if the run was refused, and so left them empty.
            for empty in (folder, *made):
                empty.rmdir()


def _tell_solved(run: RunDirectory) -> None:
    status = run.status()
    effort = f"{counted(status['iterations'], 'iteration')} on {counted(status['points'], 'point')}"
    tell(
        f"Solved {status['model']} in {duration(status['seconds']['wall'])}: {effort}. The run is in {run.name}.\n"
        f"Next: `gridsolve check {run.quoted}` for its errors, `gridsolve report {run.quoted}` for plots."
    )
    if status["accuracy"]["met"]:
        tell(f"The estimated error is {accuracy_text(status['accuracy'])}.")
