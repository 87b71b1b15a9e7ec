"""A run's accounts, after those of Cai, Judd, Thain and Wright. No result depends on them."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Literal

from gridsolve.master.pace import Pace
from gridsolve.master.timeline import Timeline

if TYPE_CHECKING:  # `status` needs no NumPy.
    from gridsolve.master.method import Progress


@dataclass
class Ledger:
    state: Literal["running", "solved", "interrupted", "failed"] = "interrupted"
    message: str = ""
    """Why the run failed, or what it is waiting for."""

    master: str = ""
    backend: str = ""

    # From the method.
    iterations: int = 0
    points: int = 0
    node_problems: int = 0
    summary: str = ""
    notes: tuple[str, ...] = ()
    accuracy: Mapping[str, float | bool | str | None] | None = None
    shortfall: str = ""
    seconds_left: float | None = None

    # The work that counts: each task once.
    tasks_done: int = 0
    task_seconds: float = 0.0
    cpu_seconds: float = 0.0
    settled: dict[str, tuple[int, float, float]] = field(default_factory=dict)
    """Those three at the last two checkpoints, by digest, since a new master counts later results again."""

    step_tasks: int = 0
    step_tasks_done: int = 0
    tasks_resubmitted: int = 0
    tasks_duplicated: int = 0
    jobs_submitted: int = 0
    jobs_running: int = 0
    jobs_waiting: int = 0
    jobs_failed: int = 0
    evictions: int = 0
    evicted_seconds: float = 0.0
    wall_seconds: float = 0.0
    master_cpu_seconds: float = 0.0
    workers: int = 0
    """The most jobs that ran at once under the latest master."""

    worker_seconds: float = 0.0
    """Workers times wall time, summed over masters."""

    pace: Pace = field(default_factory=Pace)
    """What has been measured of the tasks, so that a new master bundles well from the start."""

    timeline: Timeline = field(default_factory=Timeline)

    def follow(self, progress: "Progress") -> None:
        self.iterations, self.points, self.node_problems = progress.iterations, progress.points, progress.node_problems
        self.summary, self.notes, self.accuracy = progress.summary, progress.notes, progress.accuracy
        self.shortfall = progress.shortfall

    def count(self, tasks: int, seconds: float, cpu_seconds: float) -> None:
        """Some more tasks of the present step are done."""
        self.tasks_done += tasks
        self.step_tasks_done += tasks
        self.task_seconds += seconds
        self.cpu_seconds += cpu_seconds

    @property
    def totals(self) -> tuple[int, float, float]:
        return self.tasks_done, self.task_seconds, self.cpu_seconds

    def settle(self, old: str, new: str, totals: tuple[int, float, float]) -> None:
        """Note the `totals` at the checkpoint `new`, which is about to replace `old`."""
        self.settled = {old: self.settled[old], new: totals}

    def rewind(self, checkpoint: str) -> None:
        self.tasks_done, self.task_seconds, self.cpu_seconds = self.settled.setdefault(checkpoint, self.totals)

    def encode(self) -> bytes:
        plain = vars(self) | {"pace": vars(self.pace), "timeline": vars(self.timeline)}
        return json.dumps(plain, default=lambda number: number.item()).encode()

    @staticmethod
    def decode(data: bytes) -> "Ledger":
        known = {entry.name for entry in fields(Ledger)}
        stored = {name: value for name, value in json.loads(data).items() if name in known}
        stored["pace"], stored["timeline"] = Pace(**stored.get("pace", {})), Timeline(**stored.get("timeline", {}))
        return Ledger(**stored)

    def report(self) -> dict[str, object]:
        going = self.state == "running"
        return {
            "state": self.state,
            "message": self.message,
            "iterations": self.iterations,
            "points": self.points,
            "node_problems": self.node_problems,
            "summary": self.summary,
            "notes": list(filter(None, [*self.notes, self.shortfall])),
            "accuracy": dict(self.accuracy or dict.fromkeys(("target", "estimate", "met"))),
            "backend": self.backend,
            "workers": self.workers,
            "step": {"tasks": self.step_tasks, "done": self.step_tasks_done},
            "tasks": {
                "done": self.tasks_done,
                "resubmitted": self.tasks_resubmitted,
                "duplicated": self.tasks_duplicated,
            },
            "jobs": {
                "submitted": self.jobs_submitted,
                "running": self.jobs_running if going else 0,
                "waiting": self.jobs_waiting if going else 0,
                "failed": self.jobs_failed,
                "evictions": self.evictions,
            },
            "seconds": {
                "wall": round(self.wall_seconds, 3),
                "cpu": round(self.cpu_seconds, 3),
                "master_cpu": round(self.master_cpu_seconds, 3),
                "lost_to_evictions": round(self.evicted_seconds, 3),
                "left": round(self.seconds_left, 1) if going and self.seconds_left is not None else None,
            },
            "parallel_efficiency": (
                round(min(1.0, self.task_seconds / self.worker_seconds), 4) if self.worker_seconds else None
            ),
        }
