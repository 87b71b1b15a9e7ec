"""What the workers did over a run, in a bounded number of equal intervals, for the report."""

from dataclasses import dataclass, field

MOST_INTERVALS = 128


@dataclass
class Timeline:
    """For each interval of `seconds`, the job-seconds spent running and waiting, and the counts of mishaps."""

    seconds: float = 1 / 64
    running: list[float] = field(default_factory=list)
    waiting: list[float] = field(default_factory=list)
    evictions: list[float] = field(default_factory=list)
    failures: list[float] = field(default_factory=list)

    def record(self, start: float, stop: float, running: float, waiting: float, evictions: int, failures: int) -> None:
        """Spread job-seconds over the time from `start` to `stop`. Counts go to the end, when they were heard of."""
        every = self.running, self.waiting, self.evictions, self.failures
        while stop >= MOST_INTERVALS * self.seconds:
            self.seconds *= 2
            for series in every:
                series[:] = [sum(series[k : k + 2]) for k in range(0, len(series), 2)]
        width, last = self.seconds, int(stop / self.seconds)
        for series in every:
            series.extend([0] * (last + 1 - len(series)))
        self.evictions[last] += evictions
        self.failures[last] += failures
        for series, amount in ((self.running, running), (self.waiting, waiting)):
            for k in range(int(start / width), last + 1) if amount and stop > start else ():
                share = (min(stop, (k + 1) * width) - max(start, k * width)) / (stop - start)
                series[k] = round(series[k] + share * amount, 6)
