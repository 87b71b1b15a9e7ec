"""A task of time iteration: the policy at a batch of nodes. See work.py for what it is given."""

from collections.abc import Sequence
from weakref import WeakKeyDictionary

import numpy as np

from gridsolve.approximation.fitted import Fitted
from gridsolve.errors import InputError, SolveError
from gridsolve.formats.record import Record
from gridsolve.formats.typed import decode, encode
from gridsolve.problems.equilibrium import EquilibriumProblem
from gridsolve.worker.equilibrium import failure
from gridsolve.worker.equilibrium.conditions import NextPeriod
from gridsolve.worker.equilibrium.fused import FusedConditions
from gridsolve.worker.equilibrium.nodes import Nodes
from gridsolve.worker.equilibrium.rescue import Rescue
from gridsolve.worker.equilibrium.staged import StagedConditions
from gridsolve.worker.equilibrium.work import Result, Work
from gridsolve.worker.kernels.cuda.gpu import device_for
from gridsolve.worker.kernels.device import CPU
from gridsolve.worker.problems import decoded

_NEARLY_SOLVED = 1e-2
"""A node that waits takes its best point if the gap there is below this."""

_FEW_NODES, _FEW_SHARE = 16, 0.03
"""An optional iteration is given up, and not rescued, if Newton's method fails at more of a task's nodes than both."""

# A policy may be 100 MB and is soon out of date, so it is kept only for as long as the worker keeps its record.
_policies: WeakKeyDictionary[Record, Fitted] = WeakKeyDictionary()


def handle(record: Record, inputs: Sequence[Record]) -> Record:
    work, problem = decode(Work, record), decoded(EquilibriumProblem, inputs[0])
    try:
        return encode(_solved(problem, work, NextPeriod(work.known, [*map(_policy, inputs[1:])], work.quadrature)))
    except (InputError, SolveError) as error:
        if work.optional or (work.tentative and isinstance(error, SolveError)):
            return encode(Result(failure=str(error)))
        raise


def _policy(record: Record) -> Fitted:
    if record not in _policies:
        _policies[record] = Fitted.from_arrays(record.arrays)
    return _policies[record]


def _solved(problem: EquilibriumProblem, work: Work, later: NextPeriod) -> Result:
    x, start, device = work.x.T.copy(), work.start.T.copy(), device_for(problem.options.device)
    if work.fused and not later.parts[0].grids.each[0].formula.is_portable:
        device = CPU
    conditions = (FusedConditions if work.fused else StagedConditions)(problem, device, work.t, x, work.states, later)
    put, get = device.put, device.get
    batch = Nodes(conditions, put(work.scale), work.tolerance)
    if (wrong := np.flatnonzero(get(~(batch.lower <= batch.upper).all(axis=0)))).size:
        raise failure.of_bounds(conditions.at(x[:, wrong], work.states[wrong]))
    u, solved = put(start), np.zeros(len(work.states), bool)
    if problem.options.solver == "newton":
        u, done = batch.newton(u, batch.all, conditions.cheaper())
        policy = get(np.vstack([u, conditions.after(u, "outputs")]))
        if (solved := get(done) & np.isfinite(policy).all(axis=0)).all():
            return Result(policy.T)
        if work.optional and work.patient and np.sum(~solved) > max(_FEW_NODES, _FEW_SHARE * len(solved)):
            raise SolveError("Many nodes have no solution.")
    on_cpu = batch if device is CPU else Nodes(conditions.at(x, work.states), work.scale, work.tolerance)
    rescue = _rescued(Rescue(on_cpu, np.where(solved, get(u), start), solved), work.patient)
    policy = np.vstack([rescue.u, on_cpu.conditions.after(rescue.u, "outputs")])
    policy[:, ~rescue.solved & ~(rescue.gaps < _NEARLY_SOLVED)] = np.nan
    return Result(policy.T, waiting=len(rescue.left))


def _rescued(rescue: Rescue, patient: bool) -> Rescue:
    with np.errstate(all="ignore"):
        rescue.together()
        if not patient:
            rescue.one_by_one()
            if rescue.left.size:
                raise failure.of_equations(rescue)
    return rescue
