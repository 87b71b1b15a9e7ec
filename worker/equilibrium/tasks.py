"""A task of time iteration: the policy at a batch of nodes. See work.py for what it is given."""

from collections.abc import Sequence
from weakref import WeakKeyDictionary

import numpy as np

from gridsolve.approximation.fitted import Fitted
from gridsolve.arrays import Floats, Integers
from gridsolve.errors import SolveError
from gridsolve.formats.record import Record
from gridsolve.formats.typed import decode, encode
from gridsolve.problems.equilibrium import EquilibriumProblem
from gridsolve.problems.exits import exits_of
from gridsolve.worker.equilibrium import failure, newton, rescue
from gridsolve.worker.equilibrium.conditions import Conditions, NextPeriod
from gridsolve.worker.equilibrium.fused import FusedConditions
from gridsolve.worker.equilibrium.staged import StagedConditions
from gridsolve.worker.equilibrium.work import Result, Work
from gridsolve.worker.kernels.cuda.gpu import device_for
from gridsolve.worker.kernels.device import CPU, Device
from gridsolve.worker.problems import decoded

# A policy may be 100 MB and is soon out of date, so it is kept only for as long as the worker keeps its record.
_policies: WeakKeyDictionary[Record, Fitted] = WeakKeyDictionary()


def handle(record: Record, inputs: Sequence[Record]) -> Record:
    work, problem = decode(Work, record), decoded(EquilibriumProblem, inputs[0])
    try:
        return encode(
            Result(_solved(problem, work, NextPeriod(work.known, [*map(_policy, inputs[1:])], work.quadrature)))
        )
    except SolveError as error:
        advice = exits_of(problem, work.t, work.x.T, work.states, work.start.T).advice(problem.spaces[0], "policy")
        if work.tentative:
            return encode(Result(failure=f"{error}\n{advice}".strip()))
        raise SolveError(f"{error}\n{advice}".strip()) from None


def _policy(record: Record) -> Fitted:
    if record not in _policies:
        _policies[record] = Fitted.from_arrays(record.arrays)
    return _policies[record]


def _solved(problem: EquilibriumProblem, work: Work, later: NextPeriod) -> Floats:
    x, start, device = work.x.T.copy(), work.start.T.copy(), device_for(problem.options.device)

    def conditions_at(nodes: Integers | slice, device: Device = CPU) -> Conditions:
        kind = FusedConditions if work.fused else StagedConditions
        return kind(problem, device, work.t, x[:, nodes], work.states[nodes], later)

    conditions, put, get = conditions_at(slice(None), device), device.put, device.get
    lower, upper = conditions.bounds()
    if (wrong := np.flatnonzero(get(~(lower <= upper).all(axis=0)))).size:
        raise failure.of_bounds(conditions_at(wrong))
    u, failed = put(start), np.arange(len(work.states))
    if problem.options.solver == "newton":
        arguments = u, lower, upper, put(work.scale), work.tolerance, conditions.cheaper()
        u, solved = newton.solve(conditions, conditions.nodes, *arguments)
        failed = np.flatnonzero(~get(solved))
    if failed.size:
        u[:, put(failed)] = put(rescue.solve(conditions_at(failed), start[:, failed], work.scale, work.tolerance))

    policy = get(np.vstack([u, conditions.after(u, "outputs")]))
    if (wrong := np.flatnonzero(~np.isfinite(policy).all(axis=0))).size:
        raise failure.of_outputs(conditions_at(wrong), policy[: len(start), wrong[0]])
    return policy.T
