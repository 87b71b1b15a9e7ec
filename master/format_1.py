"""Reads the checkpoints of format 1. An unfinished one keeps its iterate, and loses only its acceleration's history."""

import numpy as np

from gridsolve.approximation import bases
from gridsolve.approximation.fitted import Fitted, Grids
from gridsolve.arrays import Arrays, Floats, part
from gridsolve.formats.record import Record
from gridsolve.master.attempt import Attempt, Discretisation, Iteration, OpenPeriod, declared_boxes
from gridsolve.problems.problem import Problem

_OF_A_BASIS = ("box", "degree", "sides", "basis", "dimensions", "nodes")


def attempt_of(problem: Problem, state: Record) -> Attempt:
    meta, arrays, settings, count = state.meta, state.arrays, problem.settings, problem.discrete_count
    own = Discretisation(settings.grid, declared_boxes(problem.spaces), settings.tolerance, starts=settings.starts)
    attempt = Attempt(
        own, changes=list(meta["changes"]), node_problems=meta["node_problems"], notes=meta.get("notes", [])
    )

    def grids_in(arrays: Arrays) -> Grids:
        if "grid_of" in arrays:
            return Grids.from_arrays(arrays)
        return Grids([bases.stored({name: arrays[name] for name in _OF_A_BASIS if name in arrays})] * count)

    done = [t for t in range((problem.horizon or 0) + 1) if f"{t}/coefficients" in arrays]
    for t in done:
        period = part(arrays, f"{t}/")
        grids, columns = grids_in(period), problem.policy.size if problem.kind == "equilibrium" else 1
        attempt.functions = attempt.functions.with_period(t, Fitted(grids, period["coefficients"].reshape(-1, columns)))
        attempt.points = max(attempt.points, grids.largest)
        if "policy" in period:
            policy = Fitted(grids, period["policy"].swapaxes(1, 2).reshape(-1, problem.policy.size))
            attempt.policies = attempt.policies.with_period(t, policy)

    iterate: Floats | None = arrays.get("values")
    if problem.horizon is not None:
        if done[0]:
            attempt.period = OpenPeriod(done[0] - 1, Grids([bases.regular(own.box(done[0] - 1), own.grid)] * count))
        return attempt
    if done and meta.get("phase", "solved") == "solved":
        return attempt
    grids = attempt.functions[0].grids if done else grids_in(arrays)
    if done:
        iterate = attempt.functions[0].coefficients
    elif "value" in arrays:
        iterate = grids.by_state(
            np.concatenate([arrays["value"][..., None], arrays["policy"]], axis=2).reshape(grids.largest, -1)
        )
    if meta.get("solved") and iterate is not None:
        attempt.functions, attempt.points = attempt.functions.with_period(0, grids.fit(iterate)), grids.largest
    else:
        rung = int(bool(meta.get("coming") or meta.get("ladder")))
        attempt.iteration = Iteration(grids, iterate, meta["since"], rung, refinements=meta.get("rounds", 0))
    return attempt
