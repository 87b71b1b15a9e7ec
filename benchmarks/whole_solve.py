"""Times `gridsolve solve` as a new user meets it: a new process, with nothing compiled. Needs Linux."""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import gridsolve as gs


class Measured(NamedTuple):
    seconds: float
    megabytes: float
    """The peak of the master's and the workers' resident memory together."""

    status: dict[str, Any]
    run: Path

    def __str__(self) -> str:
        return (
            f"{self.seconds:.1f} s, {self.megabytes:,.0f} MB, estimated error {self.status['accuracy']['estimate']:.1e}"
        )


@contextlib.contextmanager
def cold_solve(model: str, settings: dict[str, Any], *options: str, compiled: bool = False) -> Iterator[Measured]:
    """The run directory lasts as long as the block. With `compiled`, it uses the kernels of earlier solves."""
    with tempfile.TemporaryDirectory() as folder:
        run = Path(folder, "run")
        words = [f"--set={name}={json.dumps(value)}" for name, value in settings.items()]
        command = [sys.executable, "-m", "gridsolve", "solve", model, *words, "--out", str(run), *options]
        caches = {} if compiled else {"GRIDSOLVE_CACHE": f"{folder}/kernels", "NUMBA_CACHE_DIR": f"{folder}/numba"}
        began, peak = time.perf_counter(), 0.0
        with subprocess.Popen(command, env=os.environ | caches, stdout=subprocess.DEVNULL) as process:
            while process.poll() is None:
                peak = max(peak, _megabytes(process.pid))
                time.sleep(0.1)
        if process.returncode:
            raise RuntimeError(f"{command} failed")
        yield Measured(time.perf_counter() - began, peak, gs.status(run), run)


def _megabytes(pid: int) -> float:
    try:
        own = int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6
        children = [
            child for path in Path(f"/proc/{pid}/task").glob("*/children") for child in path.read_text().split()
        ]
    except OSError:  # it has just ended
        return 0.0
    return own + sum(_megabytes(int(child)) for child in children)
