"""A task of time iteration: the policy at a batch of one discrete state's nodes.

work:    "discrete", "t" and "tolerance"; the nodes "x" and the controls to "start" from, one node a row; their "scale"
inputs:  the model, then next period's policy in each discrete state that can follow
result:  the "policy", one node a row, and the "exits" from the box

A task that is "tentative" returns a "failure" where another would raise, since the master has more to try.
"""

from functools import lru_cache
from weakref import WeakKeyDictionary

import numpy as np

from gridsolve.approximation.grids import Interpolant
from gridsolve.approximation.policy import averaged, unpack
from gridsolve.arrays import Floats
from gridsolve.errors import SolveError
from gridsolve.formats.record import Record
from gridsolve.modelling import untraced
from gridsolve.modelling.exits import tally
from gridsolve.modelling.system import System
from gridsolve.worker.by_digest import by_digest
from gridsolve.worker.equilibrium import failure, newton, rescue
from gridsolve.worker.equilibrium.conditions import Conditions, Successor, successors_of
from gridsolve.worker.equilibrium.kernels import Kernels
from gridsolve.worker.kernels.device import CPU, device_for

_COSTLY_JACOBIAN = 2000
"""Successors times unknowns squared, above which the first Jacobian is that of the average successor."""

_kernels = by_digest(
    lambda model: Kernels(System(model, untraced.unpack(model)), device_for(model.meta["options"])),
)
_host_kernels = by_digest(lambda model: Kernels(_kernels(model).system))

# A policy may be 100 MB and is soon out of date, so it is kept only for as long as the worker keeps its record.
_policies: WeakKeyDictionary[Record, Interpolant] = WeakKeyDictionary()
_averaged = lru_cache(1)(averaged)


def handle(work: Record, inputs: tuple[Record, ...]) -> Record:
    try:
        return _solved(work, inputs[0], inputs[1:])
    except SolveError as error:
        if work.meta["tentative"]:
            return Record({"failure": str(error)})
        raise SolveError(f"{error}\n{work.meta['advice']}".strip()) from None


def _solved(work: Record, model: Record, following: tuple[Record, ...]) -> Record:
    kernels, discrete, t = _kernels(model), work.meta["discrete"], work.meta["t"]
    system, put, get = kernels.system, kernels.device.put, kernels.device.get
    policies = map(_policy, following)
    successors = successors_of(system.space, discrete, lambda _: next(policies))
    x, start, scale = work.arrays["x"].T.copy(), work.arrays["start"].T.copy(), work.arrays["scale"]
    conditions = Conditions(kernels, x, discrete, t, successors)

    def on_host(nodes: Floats) -> Conditions:
        return Conditions(kernels if kernels.device is CPU else _host_kernels(model), nodes, discrete, t, successors)

    lower, upper = conditions.bounds()
    if (wrong := get(~(lower <= upper).all(axis=0))).any():
        raise failure.of_bounds(on_host(x[:, wrong]))
    u, failed = put(start), np.ones(x.shape[1], bool)
    if system.options["solver"] == "newton":
        cheaper = None
        if len(successors) > 2 and len(successors) * len(start) ** 2 > _COSTLY_JACOBIAN:
            cheaper = Conditions(kernels, x, discrete, t, [_average(successors, kernels.leading)])
        u, solved = newton.solve(
            conditions, conditions.nodes, u, lower, upper, put(scale), work.meta["tolerance"], cheaper
        )
        failed = ~get(solved)
    if failed.any():
        u[:, put(failed)] = put(rescue.solve(on_host(x[:, failed]), start[:, failed], scale, work.meta["tolerance"]))

    policy = get(np.vstack([u, conditions.after(u, "outputs")["outputs"]]))
    if (wrong := ~np.isfinite(policy).all(axis=0)).any():
        raise failure.of_outputs(on_host(x[:, wrong]), policy[: len(start), wrong.argmax()])
    return Record({}, {"policy": policy.T, "exits": tally(system.space, x, get(conditions.exits(u)))})


def _policy(record: Record) -> Interpolant:
    if record not in _policies:
        (_policies[record],) = unpack(record.arrays)
    return _policies[record]


def _average(successors: list[Successor], outputs: int) -> Successor:
    z, chances, policies = zip(*successors, strict=True)
    return Successor(np.average(z, axis=0, weights=chances), 1.0, _averaged(policies, chances, outputs))
