"""The files that every job brings: the script that starts it, and unless the workers have one, a packed Python."""

import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from gridsolve.errors import InputError
from gridsolve.formats.files import write_file
from gridsolve.submit.backend import Job
from gridsolve.submit.htcondor import archives, environment
from gridsolve.submit.htcondor.options import PoolOptions
from gridsolve.worker.cores import CORES

LAUNCHER = "launch.sh"
RESULT = "result"
REHEARSAL_SECONDS = 60

_START = f"""\
# Usage: sh {LAUNCHER} DEVICE MODULE ARGUMENTS...
export GRIDSOLVE_DEVICE="$1"
shift
# A job that has a GPU cannot fork, so it uses one core.
if [ "$GRIDSOLVE_DEVICE" = cpu ] && [ -r "$_CONDOR_MACHINE_AD" ]; then
    while read -r name _ value; do [ "$name" = Cpus ] && export {CORES}="$value"; done < "$_CONDOR_MACHINE_AD"
fi
# CuPy cannot be imported unless it can make its cache folder, and a job may have no home.
[ -w "$HOME" ] || export CUPY_CACHE_DIR="${{CUPY_CACHE_DIR:-$PWD/cupy}}"
"""

_ARCHIVE = re.compile(r"(?:python|gridsolve)-[0-9a-f]+\.tar\.\w+")


def check(options: PoolOptions) -> None:
    """Refuse at once what no job could start with."""
    if options.container and "://" not in options.container and not Path(options.container).exists():
        raise InputError(f"The container {options.container} does not exist. Give an image's path or its URL.")
    for name in options.packages:
        environment.files_of(name)


def prepare(options: PoolOptions, folder: Path, job: Job) -> tuple[Path, ...]:
    """Put in `folder` the files that `job` and the rest of its run need, and return them."""
    packed: tuple[Path, ...] = ()
    if options.python or options.container:
        script = f'exec {shlex.quote(options.python or "python3")} -m "$@"\n'
    else:
        packed = _archives_in_use(folder) or _pack(options, folder, job)
        unpack = "".join(archives.unpack_line(path.name, "env") for path in packed)
        # After a checkpoint, the job starts again in the same folder.
        script = f"if [ ! -d env ]; then\nmkdir env || exit\n{unpack}fi\n{environment.RUN_PACKED}"
    write_file(folder / LAUNCHER, (_START + script).encode(), durable=False)
    # A job brings an empty result, since a missing one would put it on hold and hide the real error.
    write_file(folder / RESULT, b"", durable=False)
    return (folder / LAUNCHER, folder / RESULT, *packed)


def clear(folder: Path) -> None:
    """Delete the files of jobs that have all left."""
    for path in (folder / LAUNCHER, folder / RESULT, *folder.glob("*.tar.*"), *folder.glob("*.err")):
        with suppress(OSError):
            path.unlink()


def _archives_in_use(folder: Path) -> tuple[Path, ...]:
    """Those of an earlier master, or an earlier round of a DAG."""
    with suppress(FileNotFoundError):
        packed = tuple(folder / name for name in dict.fromkeys(_ARCHIVE.findall((folder / LAUNCHER).read_text())))
        if all(path.exists() for path in packed):
            return packed
    return ()


def _pack(options: PoolOptions, folder: Path, job: Job) -> tuple[Path, ...]:
    gpu = environment.gpu_packages() if job.device == "cuda" else []
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        kernels = Path(scratch, "cache")
        with _rehearsal(job, Path(scratch, RESULT), kernels):
            cached = environment.pack_python([*options.packages, *gpu])
        own = environment.pack_gridsolve(folder, kernels)
    python = folder / cached.name
    python.unlink(missing_ok=True)
    try:
        python.hardlink_to(cached)
    except OSError:
        shutil.copyfile(cached, python)
    return own, python


@contextmanager
def _rehearsal(job: Job, result: Path, kernels: Path) -> Iterator[None]:
    """Begin the job here meanwhile, so that its kernels are compiled once and not on every worker of this CPU type."""
    files = (str(job.bundle), str(result), "--inputs", str(job.inputs_folder))
    command = [sys.executable, "-m", "gridsolve.worker", *files]
    variables = os.environ | {"GRIDSOLVE_CACHE": str(kernels), "GRIDSOLVE_DEVICE": "cpu"}
    quiet, deadline = subprocess.DEVNULL, time.monotonic() + REHEARSAL_SECONDS
    with subprocess.Popen(command, env=variables, stdout=quiet, stderr=quiet, cwd=result.parent) as worker:
        try:
            yield
            with suppress(subprocess.TimeoutExpired):
                worker.wait(deadline - time.monotonic())
        finally:
            worker.kill()
