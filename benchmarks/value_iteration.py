"""The two experiments of Cai, Judd, Thain and Wright (2014), with Ipopt on a sample of their nodes as the baseline."""

import time
from dataclasses import replace
from importlib.util import find_spec
from typing import Any

import numpy as np
from table import Row, main
from whole_solve import cold_solve

from gridsolve.approximation import bases
from gridsolve.formats.record import Record
from gridsolve.formats.typed import decode, encode
from gridsolve.master.methods import method_for
from gridsolve.master.run_directory import RunDirectory
from gridsolve.threads import one_thread
from gridsolve.worker.bellman.work import Work
from gridsolve.worker.handlers import execute


def ipopt_seconds(model: Record, tasks: int, nodes: int) -> float:
    """The CPU time for each node of `--solver ipopt`, on random nodes of the first step, after compilation."""
    options = {**model.meta["options"], "solver": "ipopt", "rescue": "ipopt"}
    method, rng = method_for(Record({**model.meta, "options": options})), np.random.default_rng(0)
    start, times = method.start(None), []
    plan = method.plan(start)
    with one_thread():
        for index in rng.integers(len(plan), size=tasks + 1):
            task = plan[int(index)]
            own, points = decode(Work, task.work), bases.stored(task.inputs[2].arrays).points
            chosen = points[rng.integers(*own.span or (0, len(points)), nodes)]
            work = encode(replace(own, states=own.states[:1], span=None, points=chosen, fit=False, policy=None))
            began = time.process_time()
            execute(replace(task, work=work))
            times.append(time.process_time() - began)
    return sum(times[1:]) / (tasks * nodes)


def experiment(name: str, settings: dict[str, Any], sample: tuple[int, int], paper: str) -> Row:
    with cold_solve(name, settings) as measured:
        problems = measured.status["node_problems"]
        each = measured.status["seconds"]["cpu"] / problems
        title = f"`{name}`, {problems:,} node problems, compilation included"
        ours = f"{measured}; {each * 1e6:,.1f} µs of CPU a node"
        if not find_spec("cyipopt"):
            return Row(title, ours, "cyipopt is not installed", paper=paper)
        theirs = ipopt_seconds(RunDirectory.open(measured.run).model, *sample)
    return Row(title, ours, f"`--solver ipopt`: {theirs * 1e6:,.0f} µs a node", f"{theirs / each:,.0f}× faster", paper)


def rows(quick: bool) -> list[Row]:
    """Paper-size `growth` and `portfolio`."""
    if quick:
        return [experiment("growth", {"sectors": 2}, (2, 10), ""), experiment("portfolio", {"stocks": 2}, (2, 5), "")]
    return [
        experiment("growth", {}, (20, 25), "16.5 CPU-days"),
        experiment("portfolio", {}, (10, 3), "27.4 CPU-days"),
    ]


if __name__ == "__main__":
    main(rows)
