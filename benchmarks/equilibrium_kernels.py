"""The share of one core's peak that each part of a step of time iteration reaches, on a sparse grid of level 2."""

import time
from collections.abc import Callable, Iterator

import numpy as np
from peak import peak_bandwidth, peak_flops
from table import Row

import gridsolve as gs
from gridsolve.master.methods import driver_for
from gridsolve.modelling.tracer import trace
from gridsolve.problems.kinds import problem_of
from gridsolve.threads import one_thread
from gridsolve.worker.equilibrium.conditions import NextPeriod
from gridsolve.worker.equilibrium.jacobians import Jacobians
from gridsolve.worker.equilibrium.staged import StagedConditions
from gridsolve.worker.kernels.device import CPU
from gridsolve.worker.kernels.schedule import Stage, Varies, stages

_NODES, _REPEATS = 120, 5
_ARITHMETIC = {"add", "subtract", "multiply", "divide", "sqrt", "total"}
_BY_OUTCOME = {"e", "weight", "shock_at", "z_next", "chance", "successor_at"}


def _seconds(call: Callable[[], object]) -> float:
    call()
    times = []
    for _ in range(_REPEATS):
        began = time.thread_time()
        call()
        times.append(time.thread_time() - began)
    return min(times)


def _row(name: str, seconds: float, nodes: int, flops: float = 0.0, moved: float = 0.0) -> Row:
    amount, peak, unit = (flops, peak_flops(), "GFLOP/s") if flops else (moved, peak_bandwidth(), "GB/s")
    ours = f"{seconds / nodes * 1e6:.0f} µs a node, {amount / seconds / 1e9:.1f} {unit}"
    return Row(name, ours, f"peak: {peak / 1e9:.0f} {unit}", f"{amount / seconds / peak:.0%}")


def shares(name: str, model: gs.Equilibrium) -> Iterator[Row]:
    """On one task's nodes, with the guess as next period's policy."""
    problem = problem_of(trace(model, {"solver": "newton", "rescue": "scipy", "device": "cpu"}))
    operator, space = driver_for(problem).operator, problem.spaces[0]
    grids = operator.regular(space.box, problem.settings.grid)
    policy, known = grids.fit(operator.given(grids, 0, terminal=False)), np.arange(space.discrete_count)
    x = np.ascontiguousarray(grids.each[0].points[:_NODES].T)
    nodes, unknowns, states = x.shape[1], problem.controls.size, np.zeros(x.shape[1], int)
    later = NextPeriod(known, [policy.only([state]) for state in known])
    conditions = StagedConditions(problem, CPU, 0, x, states, later)
    u, columns = 1.001 * problem.given_policy("guess", 0, x, states)[:unknowns], conditions.kernels.leading
    outcomes, mean = problem.shocks.count * len(space.successors(0)[0]), conditions.cheaper() or conditions

    parts = [{"x": x[:, part], "u": u[:, part]} for part in conditions._parts_for_sums(nodes, columns)]
    with one_thread():
        interpolation = _seconds(lambda: [len(conditions._next_policies(part, columns)) for part in parts])
        policies = conditions._next_policies(parts[0], columns)
        conditions._next_policies = lambda *_: policies  # so that the residuals time the sum alone
        summing = _seconds(lambda: conditions.residuals(u, conditions.nodes))
        residuals, matrices = mean.linearised(u, conditions.nodes)
        jacobian = _seconds(lambda: mean.linearised(u, conditions.nodes))
        factors = _seconds(lambda: Jacobians.of(matrices).solve(conditions.nodes, np.zeros(u.shape, bool), residuals))

    values = nodes * outcomes * columns
    if conditions._outcomes.clustered:  # An outcome changes a term or two, so writing the values is the work.
        yield _row(f"{name}: interpolating next period's policy", interpolation, nodes, moved=8 * values)
    else:
        yield _row(f"{name}: interpolating next period's policy", interpolation, nodes, 2 * values * (len(x) + 1))
    graph = conditions.kernels["equations"].graph
    when = stages(
        graph, {block: Varies.BY_INNER_ROW if block in _BY_OUTCOME else Varies.BY_NODE for block in graph.inputs}
    )
    operations = sum(
        outcomes if stage == Stage.SUMMED or op == "total" else 1
        for (op, _, _), stage in zip(graph.instructions, when, strict=True)
        if op in _ARITHMETIC
    )
    yield _row(f"{name}: the equations, summed over the outcomes", summing, nodes, nodes * operations)
    yield _row(f"{name}: assembling the Jacobian, counted as writing it once", jacobian, nodes, moved=matrices.nbytes)
    yield _row(f"{name}: factorising the Jacobian", factors, nodes, nodes * 2 / 3 * unknowns**3)
