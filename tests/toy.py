"""A toy method, whose solution changes if any result is lost, repeated, damaged or out of order."""

import os
import time
from pathlib import Path

import numpy as np

from gridsolve.errors import InputError, SolveError
from gridsolve.formats.record import Record
from gridsolve.formats.task import Task
from gridsolve.master import loop
from gridsolve.master.in_process import solve_in_process
from gridsolve.master.method import Progress
from gridsolve.master.run_directory import RunDirectory


class Toy:
    """Settings for the handler: `sleep` seconds a task; `log`, a file that gets a line for each task done; and
    `fault` at task `at` of the second step, only once if `once` names a file to mark that with."""

    def __init__(self, tasks=12, steps=3, large=False, **settings):
        self.tasks, self.steps, self.large = tasks, steps, large
        self.model = Record({"kind": "toy", "name": "toy", "settings": {"tasks": tasks, "steps": steps, **settings}})

    def start(self, earlier):
        return Record({"step": 0}, {"x": np.linspace(0.0, 1.0, self.tasks)})

    def plan(self, state):
        x = state.arrays["x"]
        shared = Record({}, {"x": np.resize(x, 20_000 if self.large else 8)})
        return [
            Task(
                "toy:handle", Record({"step": state.meta["step"], "task": i}, {"x": x[i : i + 1]}), (self.model, shared)
            )
            for i in range(self.tasks)
        ]

    def absorb(self, state, results):
        x = np.sin(np.cumsum([result.arrays["y"][0] for result in results]))
        assert len(x) == self.tasks
        return Record({"step": state.meta["step"] + 1}, {"x": x})

    def progress(self, state):
        step = state.meta["step"]
        return Progress(step == self.steps, step, self.tasks, step * self.tasks, self.steps - step, f"change 1e-{step}")

    def create(self, path):
        return RunDirectory.create(path, self.model, self.start(None))

    def solve(self, path, backend, **options):
        """Start or resume the run in `path`, and return the digest of its solution."""
        run = RunDirectory.open(path) if Path(path, "manifest.json").exists() else self.create(path)
        return loop.run(run, self, backend, **{"display": False, **options}).digest

    @property
    def answer(self):
        return solve_in_process(Toy(self.tasks, self.steps, self.large)).digest


def toy_for(model):
    return Toy(**model.meta["settings"])


def handle(work, inputs):
    settings, step, task = inputs[0].meta["settings"], work.meta["step"], work.meta["task"]
    if "fault" in settings and (step, task) == (1, settings.get("at", 0)):
        once = settings.get("once")
        if not (once and Path(once).exists()):
            if once:
                Path(once).touch()
            FAULTS[settings["fault"]]()
    if "sleep" in settings:
        time.sleep(settings["sleep"])
    if "log" in settings:
        with Path(settings["log"]).open("a") as log:
            log.write(f"{step} {task} {os.getpid()}\n")
    return Record({}, {"y": np.cos(work.arrays["x"] + task) + inputs[1].arrays["x"].mean()})


def _raise(error):
    raise error


FAULTS = {
    "nan": lambda: _raise(SolveError("`reward` is NaN at k=0.2.")),
    "input": lambda: _raise(InputError("The bounds of c are swapped.")),
    "bug": lambda: 1 / 0,
    "import": lambda: __import__("a_package_that_is_missing"),
    "die": lambda: os._exit(7),
    "hang": lambda: time.sleep(600),
}
