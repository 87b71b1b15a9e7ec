"""The two experiments of Cai, Judd, Thain and Wright (2014), at the paper's sizes.

Each is solved by the command, on all cores, from empty caches and with its error estimate. Memory is that of all
processes together. The other rows repeat parts of that run in one process, after compilation, and are in CPU time.

A sample of tasks from every period gives the cost of a node and the speed of the kernels. The operations counted are
the additions, subtractions, multiplications, divisions and square roots that the nodes needed, and the peak is one
core's multiply-adds, from `peak.py`.

Ipopt solves some of the same nodes. It has the same starts, with its barrier lowered to suit them, the same exact
derivatives, the same precomputed expectation and the same coarse quadrature rule. Setting up each problem, checking its
answer and waiting for derivatives are not counted against it, since gridsolve's kernels are not made for single nodes.
Ipopt is built for large sparse problems, so much of what remains is the fixed cost of each of its iterations.
"""

import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from importlib.util import find_spec
from typing import Any
from unittest.mock import patch

import numpy as np
from peak import peak_flops
from table import Row, main
from whole_solve import cold_solve

from gridsolve.formats.record import Record
from gridsolve.formats.task import Task
from gridsolve.formats.typed import encode
from gridsolve.master.checkpoint import Checkpoint
from gridsolve.master.methods import driver_for, method_for
from gridsolve.master.operators.operator import Step
from gridsolve.master.run_directory import RunDirectory
from gridsolve.problems.kinds import problem_of
from gridsolve.symbolic.graph import Graph
from gridsolve.threads import one_thread
from gridsolve.worker import rescue
from gridsolve.worker.bellman import maximiser
from gridsolve.worker.bellman.objective import Objective, select
from gridsolve.worker.handlers import execute
from gridsolve.worker.kernels.kernel import Blocks, Compiled, Counts, Kernel
from gridsolve.worker.kernels.schedule import Stage, Varies, postponed, stages

ARITHMETIC = ("add", "subtract", "multiply", "divide", "sqrt", "total")
TASKS_A_PERIOD, IPOPT_CALLS, IPOPT_NODES = 4, 48, 8


@dataclass
class Tally:
    seconds: float = 0.0
    operations: float = 0.0


@contextmanager
def counting_kernels(tally: Tally) -> Iterator[None]:
    """The kernels that are compiled within the block add their time and their arithmetic to the tally."""
    compile_ = Kernel._compile

    def counted(kernel: Kernel, graph: Graph, varies: Mapping[str, Varies]) -> Compiled:
        compiled = compile_(kernel, graph, varies)
        pairs = zip(graph.instructions, postponed(graph, stages(graph, varies)), strict=True)
        count = Counter(Stage.SUMMED if op == "total" else stage for (op, _, _), stage in pairs if op in ARITHMETIC)

        def run(counts: Counts, *arguments: Any) -> Blocks:
            began, found = time.process_time(), compiled(counts, *arguments)
            tally.seconds += time.process_time() - began
            in_a_pass = count[Stage.BEFORE] + count[Stage.AFTER] + count[Stage.SUMMED] * counts[1] * counts[2]
            passes = found["passes"].sum() if "passes" in found else counts.nodes
            tally.operations += count[Stage.ONCE] * counts.nodes + in_a_pass * passes
            tally.operations += count[Stage.AGAIN] * (passes - counts.nodes)
            return found

        return run

    with patch.object(Kernel, "_compile", counted):
        yield


def sample_of_tasks(run: RunDirectory) -> list[tuple[Task, float]]:
    """Some tasks of each period, and how many of the run's each stands for."""
    problem, rng, sample = problem_of(run.model), np.random.default_rng(0), []
    attempt, operator = Checkpoint.of(problem, run.state).attempt, driver_for(problem).operator
    for t in range(problem.horizon):
        tasks = operator.tasks(Step(t, attempt.functions[t + 1], attempt.functions[t].grids, attempt.discretisation))
        sample += [(tasks[int(k)], len(tasks) / TASKS_A_PERIOD) for k in rng.integers(len(tasks), size=TASKS_A_PERIOD)]
    return sample


def timed(function: Callable[..., Any], tally: Tally) -> Callable[..., Any]:
    def run(*arguments: Any) -> Any:
        began, found = time.process_time(), function(*arguments)
        tally.seconds += time.process_time() - began
        return found

    return run


def problems_for_ipopt(model: Record, tasks: list[Task]) -> list[tuple[Any, ...]]:
    """Arguments with which the tasks call `maximise`, for a few of their nodes and with Ipopt as the solver."""
    options = {**model.meta["options"], "solver": "ipopt", "rescue": "ipopt"}
    problem, rng = problem_of(Record({**model.meta, "options": options}, model.arrays)), np.random.default_rng(0)
    calls = []
    for task in tasks:
        with patch.object(maximiser, "maximise", wraps=maximiser.maximise) as ours:
            execute(task)
        for k in rng.integers(ours.call_count, size=max(IPOPT_CALLS // len(tasks), 1)):
            period, nodes, start, *rest = ours.call_args_list[k].args
            some = rng.integers(nodes["x"].shape[1], size=IPOPT_NODES)
            start = None if start is None else start[:, some]
            calls.append((replace(period, problem=problem), select(nodes, some), start, *rest))
    return calls


def ipopt_seconds(calls: list[tuple[Any, ...]]) -> tuple[float, float]:
    """For each node, the CPU time that counts against Ipopt, and all of it."""
    import cyipopt

    whole, around, waiting, inside = Tally(), Tally(), Tally(), Tally()

    class Problem(cyipopt.Problem):
        def solve(self, start: Any) -> Any:
            before, found = waiting.seconds, timed(super().solve, inside)(start)
            inside.seconds -= waiting.seconds - before
            return found

    for period, nodes, *_ in calls:  # to compile, and to make each period's tables
        maximiser.maximise(period, select(nodes, slice(1)))
    with (
        patch.object(Objective, "derivatives", timed(Objective.derivatives, waiting)),
        patch.object(rescue, "minimise", timed(rescue.minimise, around)),
        patch.object(cyipopt, "Problem", Problem),
    ):
        for call in calls:
            timed(maximiser.maximise, whole)(*call)
    count = len(calls) * IPOPT_NODES
    return (whole.seconds - around.seconds + inside.seconds) / count, whole.seconds / count


def estimate_seconds(run: RunDirectory) -> float:
    """The CPU time of estimating the error afresh, with any kernels that only it needs."""
    method, began = method_for(run.model), time.process_time()
    state = method.to_be_judged(encode(Checkpoint(Checkpoint.of(method.problem, run.state).attempt)))
    while not method.progress(state).solved:
        state = method.absorb(state, [execute(task) for task in method.plan(state)])
    return time.process_time() - began


def experiment(name: str, settings: dict[str, Any], paper: str) -> Iterator[Row]:
    tally = Tally()
    with cold_solve(name, settings) as measured, one_thread(), counting_kernels(tally):
        run, problems, seconds = (
            RunDirectory.open(measured.run),
            *map(measured.status.get, ("node_problems", "seconds")),
        )
        yield Row(f"`{name}`, {problems:,} node problems: the whole solve", str(measured), paper=paper)

        sample, each, kernels = sample_of_tasks(run), 0.0, Tally()
        for task, _ in sample[::TASKS_A_PERIOD]:  # to compile
            execute(task)
        for task, weight in sample:
            before, began = replace(tally), time.process_time()
            execute(task)
            each += weight * (time.process_time() - began) / problems
            kernels.seconds += weight * (tally.seconds - before.seconds)
            kernels.operations += weight * (tally.operations - before.operations)
        speed, share = kernels.operations / kernels.seconds, kernels.seconds / problems / each
        yield Row(
            f"`{name}`: its kernels, which take {share:.0%} of a task's time",
            f"{speed / 1e9:.1f} GFLOP/s",
            f"one core's peak: {peak_flops() / 1e9:.1f} GFLOP/s",
            f"{speed / peak_flops():.0%} of the peak",
        )

        estimate, whole = estimate_seconds(run), seconds["cpu"] + seconds["master_cpu"]
        added = f"adds {estimate / (whole - estimate):.1%}"
        yield Row(f"`{name}`: the error estimate", f"{estimate:.2f} s", f"the whole solve: {whole:.1f} s", added)

        if find_spec("cyipopt"):
            theirs, in_all = ipopt_seconds(problems_for_ipopt(run.model, [task for task, _ in sample]))
            yield Row(
                f"`{name}`: one node",
                f"{each * 1e6:,.1f} µs",
                f"Ipopt: {theirs * 1e6:,.0f} µs ({in_all * 1e6:,.0f} µs with its set-up and derivatives)",
                f"{theirs / each:,.0f}× faster",
                label=f"{name} against Ipopt",
                speedup=theirs / each,
            )


def rows(quick: bool) -> list[Row]:
    """Paper-size `growth` and `portfolio`."""
    if quick:
        return [*experiment("growth", {"sectors": 2}, ""), *experiment("portfolio", {"stocks": 2}, "")]
    return [*experiment("growth", {}, "16.5 CPU-days"), *experiment("portfolio", {}, "27.4 CPU-days")]


if __name__ == "__main__":
    main(rows)
