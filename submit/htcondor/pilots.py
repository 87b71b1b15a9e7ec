"""The `pilots` back end: long-lived HTCondor jobs that take one bundle after another through Chirp."""

from dataclasses import dataclass, field
from pathlib import Path

from gridsolve.submit.backend import Event, check_seconds
from gridsolve.submit.htcondor.crew import Crew, NoChirp
from gridsolve.submit.htcondor.jobs import HTCondor, PlainJobs, Workforce


@dataclass(eq=False)
class Pilots(HTCondor):
    """The back end whose HTCondor jobs stay alive from one step to the next. docs/pool.md explains the options."""

    name = "pilots"

    job_seconds: float = field(default=20.0, kw_only=True)

    lifetime: float = field(default=4 * 3600.0, kw_only=True)
    """The seconds within which a pilot retires. Keep it below the site's limit on a job's length."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self.lifetime = check_seconds("lifetime", self.lifetime)
        self._own_job_seconds = self.job_seconds

    @property
    def step_seconds(self) -> float:
        """Nothing to speak of, unless the run has fallen back to plain jobs."""
        return super().step_seconds if isinstance(vars(self).get("_workforce"), PlainJobs) else 0.0

    def _hire(self, run_id: str, folder: Path) -> Workforce:
        self._run = run_id, folder
        self._notes: list[Event] = []
        if self.schedd:
            return self._fall_back("Chirp cannot reach the run directory from a remote schedd")
        return Crew(self, self.lifetime, run_id, folder)

    def poll(self, timeout: float) -> list[Event]:
        try:
            events = super().poll(0 if self._notes else timeout)
        except NoChirp as refusal:
            self._workforce.close()
            self._workforce, events = self._fall_back(refusal.reason), []
            self._workforce.submit(refusal.jobs)
        notes, self._notes = self._notes, []
        return notes + events

    def close(self) -> None:
        self.job_seconds = self._own_job_seconds
        super().close()

    def _fall_back(self, reason: str) -> Workforce:
        self._notes.append(Event("", "waiting", detail=f"{reason}, so this run uses plain jobs in place of pilots."))
        self.job_seconds = max(self.job_seconds, HTCondor.job_seconds)
        return PlainJobs(self, *self._run)
