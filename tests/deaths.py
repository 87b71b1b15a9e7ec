"""Kills a master at a random point of its code, as SIGKILL would, while the mock pool lives on."""

import inspect
import random
import sys
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

from gridsolve.master import loop
from gridsolve.master.run_directory import RunDirectory
from gridsolve.submit.mock import Mock


class Killed(BaseException):
    """The master has no handler for this, so it saves nothing on the way out."""


@contextmanager
def dying(mock, calls=None, module=""):
    """The master leaves its jobs when it is killed, as it is at the `calls`-th call or return in `module`."""
    prefix = str(Path(loop.__file__).parent / module)

    def count(frame, event, argument):
        nonlocal calls
        if frame.f_code.co_filename.startswith(prefix) and not frame.f_code.co_flags & inspect.CO_GENERATOR:
            calls -= 1
            if calls == 0:
                raise Killed

    close = mock.close
    mock.close = lambda: isinstance(sys.exception(), Killed) or close()
    sys.setprofile(count if calls else None)
    try:
        yield
    finally:
        sys.setprofile(None)
        del mock.close


def survive(run, method, seed, deaths=3):
    """The solution of `run` on a faulty pool of random size, under masters of which the first `deaths` are doomed."""
    chance = random.Random(seed)
    workers = chance.randint(1, 8)
    mock = Mock(workers, seed=seed, faults=0.02, black_holes=int(workers > 2 and chance.random() < 0.3))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(loop, "CHECKPOINT_SECONDS", chance.choice((0, 1000, 1e9)))  # Steps may share a checkpoint.
        for _ in range(deaths):
            # By module, or else most deaths would come while the master only waits.
            module, calls = chance.choice(
                [("", 2000), ("dispatch", 600), ("step", 300), ("active_run", 50), ("run_", 60)]
            )
            with suppress(Killed), dying(mock, chance.randint(1, calls), module):
                loop.run(RunDirectory.open(run.path), method, mock, display=False)
            mock._run_until(mock.now() + chance.expovariate(1 / 100))
        return loop.run(RunDirectory.open(run.path), method, mock, display=False)
