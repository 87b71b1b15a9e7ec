"""The progress bar, on standard error."""

import shutil
import sys
import time
from typing import TextIO

from gridsolve.formats.text import counted
from gridsolve.master.ledger import Ledger

_FIRST_DRAW_SECONDS, _REDRAW_SECONDS = 0.3, 0.15
_LEAST_LOG_SECONDS, _MOST_LOG_SECONDS = 10.0, 600.0
"""Between these, a log gets its next line after a quarter of the time that the run has taken."""

_BAR_WIDTH = 20


class Display:
    """One line that is redrawn in a terminal or a notebook, and an occasional plain line in a log."""

    def __init__(self, shown: bool = True, stream: TextIO | None = None) -> None:
        self._stream = (stream or sys.stderr) if shown else None
        self._live = self._stream is not None and (
            self._stream.isatty() or "ipykernel" in type(self._stream).__module__
        )
        self._began = time.monotonic()
        self._due = self._began + (_FIRST_DRAW_SECONDS if self._live else _LEAST_LOG_SECONDS)
        self._width = 0
        self._noted: set[str] = set()

    def update(self, ledger: Ledger, fraction: float | None) -> None:
        """`fraction` is the share of the run that is done, where that can be told."""
        now = time.monotonic()
        if now < self._due:
            return
        parts = [f"iteration {ledger.iterations + 1}"]
        if ledger.seconds_left is not None:
            parts.append(f"{duration(ledger.seconds_left)} left")
        parts.append(f"{ledger.step_tasks_done:,}/{ledger.step_tasks:,} tasks")
        if ledger.jobs_waiting and not ledger.jobs_running and ledger.backend != "local":
            parts.append(f"{counted(ledger.jobs_waiting, 'job')} waiting")
        text = ", ".join(filter(None, [*parts, ledger.summary]))
        percent = "" if fraction is None else f"{fraction:4.0%} "
        if self._live:
            bar = "" if fraction is None else f"[{'#' * int(_BAR_WIDTH * fraction):-<{_BAR_WIDTH}}] "
            self._draw(f"{bar}{percent}{text}"[: shutil.get_terminal_size((120, 24)).columns - 1])
            self._due = now + _REDRAW_SECONDS
        else:
            self._write(f"{percent}{text}\n")
            self._due = now + min(max((now - self._began) / 4, _LEAST_LOG_SECONDS), _MOST_LOG_SECONDS)

    def note(self, message: str) -> None:
        """Show `message`, unless it has been shown."""
        if message not in self._noted:
            self._noted.add(message)
            self.clear()
            self._write(f"{message}\n")

    def clear(self) -> None:
        if self._width:
            self._write(f"\r{'':{self._width}}\r")
            self._width = 0

    def _draw(self, line: str) -> None:
        self._write(f"\r{line:{self._width}}")
        self._width = len(line)

    def _write(self, text: str) -> None:
        if self._stream is not None:
            try:
                self._stream.write(text)
                self._stream.flush()
            except (OSError, ValueError):  # The terminal has closed, and the run goes on.
                self._stream = None


def duration(seconds: float) -> str:
    if seconds < 99.5:
        return f"{seconds:.1f} s" if seconds < 9.95 else f"{seconds:.0f} s"
    if seconds < 5970:
        return f"{seconds / 60:.0f} min"
    return f"{seconds / 3600:.1f} h" if seconds < 172_800 else f"{seconds / 86_400:.1f} days"
