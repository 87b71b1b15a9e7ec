"""The verbs: solve a model, go on with a run, read its solution. The command line is a thin layer over them."""

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from gridsolve.errors import InputError, positive_number, whole_number
from gridsolve.formats.record import Record
from gridsolve.master.display import Display
from gridsolve.master.run_directory import RunDirectory, require_folder
from gridsolve.modelling import untraced
from gridsolve.running import launch, placement, sweeps
from gridsolve.running.cases import read_cases
from gridsolve.running.device import check_device
from gridsolve.running.placement import BackendLike
from gridsolve.running.repeat import solved_before
from gridsolve.running.request import ModelLike, read_request
from gridsolve.solution.solution import Solution
from gridsolve.solution.stored import load

if TYPE_CHECKING:  # A calibration brings SciPy's optimisers, which a solve should not wait for.
    from gridsolve.calibration.question import Residuals
    from gridsolve.calibration.result import Calibration

Folder = str | os.PathLike[str]


def solve(
    model: ModelLike,
    out: Folder | None = None,
    *,
    settings: Mapping[str, object] | None = None,
    accuracy: float | None = None,
    budget: float | None = None,
    backend: BackendLike = None,
    workers: int | None = None,
    solver: str | None = None,
    device: str | None = None,
    start_from: Folder | Solution | None = None,
    progress: bool = True,
) -> Solution:
    """Solve a model, and estimate the error of its policies.

    Args:
        model: A model object, its class, the name of a built-in model, or a file: `"mine.py"`, `"mine.py:Class"` or
            `"run.toml"`.
        out: A new or empty folder in which to keep the run. Without one, the run is kept only if it does not finish. If
            the folder already holds this same run, solved, that solution is returned.
        settings: Parameters and numerical settings by name, which override the model's own.
        accuracy: The relative error of the policies to refine toward. Without it the target is 1e-3, and a miss gives
            an `AccuracyWarning` and not an error.
        budget: A factor by which to multiply the work that refinement may take.
        backend: Where the tasks run: `"local"` (the default), `"htcondor"`, `"pilots"`, `"mock"`, an object such as
            `gs.Pilots(50)`, or any `concurrent.futures.Executor`.
        workers: The most jobs that run at once. On this machine, the default is one for each core.
        solver: `"newton"` (the default), or `"ipopt"` to solve every node with Ipopt.
        device: `"cpu"` (the default) or `"cuda"`.
        start_from: An earlier solution, or its folder, to use as the first guess.
        progress: Whether to print progress and notes. The notes are in `Solution.notes` either way.

    Returns:
        The solution, whose `accuracy` has the estimated error.

    Raises:
        InputError: The model, a setting or an argument is wrong.
        SolveError: The run failed, did not converge, or missed the `accuracy` that was asked for.
    """
    if out is not None:
        require_folder("out", out)
    request = read_request(model, settings, solver, device, accuracy, budget)
    chosen, standing = placement.choose(backend, workers, request.standing)
    display = Display(progress)
    traced = launch.traced(request.model(), request.options(), display)
    if kept := solved_before(traced, out, display):
        return launch.solution(kept, kept.state, untraced.unpack(traced), keep=True)
    run = launch.begin(traced, _earlier(start_from), out, chosen, standing, display)
    state = launch.finish(run, chosen, display)
    return launch.solution(run, state, untraced.unpack(traced), keep=out is not None)


def resume(
    run: Folder,
    *,
    backend: BackendLike = None,
    workers: int | None = None,
    max_iterations: int | None = None,
    budget: float | None = None,
    progress: bool = True,
) -> Any:  # A union of the three would make every caller check which one it got.
    """Go on with a solve, a sweep or a calibration from its last checkpoint.

    If the model could not be traced, this runs the code that is stored with it. So resume only runs that you trust.

    Args:
        run: The run's folder.
        backend: Where the tasks run, as in `solve`. The default is the run's last back end.
        workers: The most jobs that run at once.
        max_iterations: A new limit on the iterations, for a run that reached its own.
        budget: A larger factor for the work of refinement, for a run that used up its own.
        progress: Whether to print progress and notes.

    Returns:
        What the call that began the run would have returned.
    """
    directory = RunDirectory.open(run)
    if max_iterations is not None:
        max_iterations = whole_number("max_iterations", max_iterations)
    if budget is not None:
        budget = positive_number("budget", budget, "10")
    chosen, standing = placement.choose(backend, workers, directory.backend)
    display = Display(progress)
    if directory.model.meta["kind"] == "sweep":
        check_device(directory.model, chosen)
        directory.remember(backend=standing, max_iterations=max_iterations)
        return sweeps.finish(directory, chosen, display, budget)
    if directory.model.meta["kind"] == "calibration":
        from gridsolve.calibration import result

        if budget or max_iterations:
            raise InputError("A calibration's trials keep the `budget` and `max_iterations` that it began with.")
        directory.remember(backend=standing)
        return result.finish(directory, chosen, display, keep=True)
    if budget is not None:
        check_device(directory.model, chosen)  # Before a solved run is marked as unfinished.
        launch.raise_budget(directory, budget)
    if directory.status()["state"] == "solved":
        state = directory.state
    else:
        check_device(directory.model, chosen)
        directory.remember(backend=standing, max_iterations=max_iterations)
        state = launch.finish(directory, chosen, display)
    return launch.solution(directory, state, untraced.unpack(directory.model), keep=True)


def sweep(
    model: ModelLike,
    out: Folder,
    *,
    vary: Mapping[str, Iterable[object]] | None = None,
    cases: object = None,
    settings: Mapping[str, object] | None = None,
    accuracy: float | None = None,
    budget: float | None = None,
    backend: BackendLike = None,
    workers: int | None = None,
    solver: str | None = None,
    device: str | None = None,
    start_from: Folder | Solution | None = None,
    progress: bool = True,
) -> pa.Table:
    """Solve a model for many values of its settings, with one task for each case.

    The arguments that are not listed here are those of `solve`.

    Args:
        out: A new or empty folder. Case n, if it is solved, becomes the run `out/cases/n`.
        vary: A list of values for each of some settings. Every combination is a case.
        cases: A case for each row of a file, a list of dicts, or a pandas, Polars or Arrow table.

    Returns:
        A table with a row for each case. A case that fails raises no error, so look at the column `state`.
    """
    require_folder("out", out)
    request = read_request(model, settings, solver, device, accuracy, budget)
    chosen, standing = placement.choose(backend, workers, request.standing)
    display, options = Display(progress), request.options()
    traced = sweeps.trace_all(
        request, read_cases(request, vary, cases, display.note), options, _earlier(start_from), display
    )
    if kept := solved_before(traced, out, display):
        return sweeps.finish(kept, chosen, display)
    RunDirectory.check_free(out, traced)
    check_device(traced, chosen)
    run = RunDirectory.create(out, traced, sweeps.first_state(traced))
    run.remember(backend=standing)
    return sweeps.finish(run, chosen, display)


def calibrate(
    model: ModelLike,
    out: Folder | None = None,
    *,
    free: Mapping[str, Sequence[float]],
    residuals: "Residuals | str",
    starts: int = 1,
    settings: Mapping[str, object] | None = None,
    accuracy: float | None = None,
    budget: float | None = None,
    backend: BackendLike = None,
    workers: int | None = None,
    solver: str | None = None,
    device: str | None = None,
    progress: bool = True,
) -> "Calibration":
    """Find the settings at which some residuals are zero, to clear markets or to match moments.

    With more residuals than free settings, it minimises their sum of squares. The arguments that are not listed here
    are those of `solve`.

    Args:
        free: The (lower, upper) bounds of each setting to search over.
        residuals: A function `residuals(model, solution)` that returns a dict of numbers or arrays, or its place as
            `"file.py:name"`.
        starts: The number of starting points. The best result is kept.

    Returns:
        The `settings`, `residuals` and `solution` that were found, and a `table` of all the trials.

    Raises:
        SolveError: No root was found.
    """
    from gridsolve.calibration import history, question, result

    if out is not None:
        require_folder("out", out)
    request = read_request(model, settings, solver, device, accuracy, budget)
    chosen, standing = placement.choose(backend, workers, request.standing)
    display = Display(progress)
    with question.asked(request, free, residuals, starts, display) as asked:
        check_device(asked.record, chosen)
        run = solved_before(asked.record, out, display)
        run = run or launch.new_run(asked.record, history.History().to_record(), out, chosen, standing)
        return result.finish(run, chosen, display, keep=out is not None)


def write_dag(
    model: ModelLike,
    out: Folder,
    *,
    settings: Mapping[str, object] | None = None,
    accuracy: float | None = None,
    budget: float | None = None,
    backend: BackendLike = None,
    workers: int | None = None,
    solver: str | None = None,
    device: str | None = None,
    start_from: Folder | Solution | None = None,
) -> str:
    """Prepare a run that HTCondor's DAGMan solves, so that no process of yours has to stay alive.

    The arguments that are not listed here are those of `solve`.

    Args:
        out: A new or empty folder for the run and its DAG.
        backend: A `gs.HTCondor` with the pool's options.

    Returns:
        Text that says how to submit the DAG.
    """
    from gridsolve import dag
    from gridsolve.submit.htcondor.options import PoolOptions

    require_folder("out", out)
    request = read_request(model, settings, solver, device, accuracy, budget)
    pool, _ = placement.choose(backend or "htcondor", workers, request.standing)
    if not isinstance(pool, PoolOptions) or pool.name != "htcondor":
        raise InputError("A DAG runs as HTCondor jobs, so its `backend` must be a gs.HTCondor.")
    display, first = Display(), _earlier(start_from)
    traced = launch.traced(request.model(), request.options(), display)
    _, pace = launch.first_state(traced, first, out, pool, display)
    return dag.write_dag(traced, out, pool, first, pace)


def _earlier(start_from: Folder | Solution | None) -> tuple[Record, Record] | None:
    """The traced model and state of the solution that a run starts from."""
    if start_from is None:
        return None
    if not isinstance(start_from, Solution):
        require_folder("start_from", start_from)
        start_from = load(start_from)
    return start_from._solved.model, start_from._solved.state
