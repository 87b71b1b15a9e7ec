"""The submit description of a job, for the bindings and for DAGs alike.

Files are named relative to the back end's folder, so a user's path appears only in `initialdir`.
"""

import os
import platform
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

from gridsolve.errors import InputError
from gridsolve.submit.backend import Job
from gridsolve.submit.htcondor.launcher import LAUNCHER, RESULT
from gridsolve.submit.htcondor.options import THROTTLES, PoolOptions, megabytes
from gridsolve.worker.restart import CHECKPOINT, CHECKPOINT_SECONDS, CHECKPOINTED

# Nobody watches the jobs of a master that was killed and never resumed.
_ABANDONED = "(JobStatus == 1 || JobStatus == 5) && time() - EnteredCurrentStatus > 7 * 86400"

SHORTEST_LEASE, LONGEST_LEASE = 120, 2400
"""In seconds. Between them, HTCondor waits for a silent machine as long as it would take to do the job again."""

LAST_BYTES, LAST_LINES = 800, 6

# How a user's line is joined to ours, where both have to hold.
_JOINS = {"requirements": "({}) && ({})", "periodic_remove": "({}) || ({})", "transfer_input_files": "{},{}"}


@dataclass(frozen=True)
class Request:
    """One run of `python -m ARGUMENTS` in a folder that holds `files`. Its name and arguments need no quoting."""

    name: str
    arguments: tuple[str, ...]
    files: tuple[Path, ...] = ()
    result: Path | None = None
    gpu: bool = False
    avoid: tuple[str, ...] = ()
    checkpoints: bool = False
    lease: int = LONGEST_LEASE


def request_for(job: Job, environment: Collection[Path], gpu: bool) -> Request:
    arguments: tuple[str, ...] = ("gridsolve.worker", job.bundle.name, RESULT, "--inputs", ".")
    arguments += ("--checkpoints", f"{CHECKPOINT_SECONDS:g}") if job.checkpoints else ()
    lease = round(min(max(job.at_risk or 0, SHORTEST_LEASE), LONGEST_LEASE))
    files = (*environment, job.bundle, *job.inputs)
    return Request(job.name, arguments, files, job.result, gpu, job.avoid, job.checkpoints, lease)


def least_processor() -> str:
    """The level of x86-64 below which the workers' libraries die of an illegal instruction. Empty on other kinds."""
    from numpy._core._multiarray_umath import __cpu_baseline__ as baseline

    if platform.machine() != "x86_64":
        return ""
    levels = ((4, {"X86_V4", "AVX512F"}), (3, {"X86_V3", "AVX", "AVX2"}))
    return f"x86_64-v{next((level for level, names in levels if names & set(baseline)), 2)}"  # Arrow needs level 2.


def resources(options: PoolOptions) -> dict[str, int]:
    """What each job asks for at first, in megabytes."""
    return {"memory": megabytes("memory", options.memory), "disk": megabytes("disk", options.disk)}


def describe(request: Request, options: PoolOptions, folder: Path, lines: dict[str, str]) -> dict[str, str]:
    """The commands that submit `request` from `folder`, with the caller's own `lines` and then the user's."""
    description = {
        "universe": "container" if options.container else "vanilla",
        "initialdir": literal(str(folder)),
        # The launcher is an argument, so that it needs no permission to execute and no path of its own.
        "executable": "/bin/sh",
        "transfer_executable": "false",
        "arguments": " ".join((LAUNCHER, "cuda" if request.gpu else "cpu", *request.arguments)),
        "should_transfer_files": "YES",
        "when_to_transfer_output": "ON_EXIT",
        "transfer_input_files": ",".join(os.path.relpath(path, folder) for path in request.files),
        "transfer_output_files": RESULT if request.result else '""',
        "error": error_file(folder, request.name).name,
        "output": error_file(folder, request.name).name,  # Some libraries, such as MKL, complain there.
        "job_lease_duration": str(request.lease),
        "request_cpus": "1",
        "notification": "never",
        "periodic_remove": _ABANDONED,
        "MY.GridsolveJob": f'"{request.name}"',
    }
    if request.result:
        description["transfer_output_remaps"] = f'"{RESULT}={os.path.relpath(request.result, folder)}"'
    if request.gpu:
        description["request_gpus"] = "1"
    if request.checkpoints:
        description |= {"checkpoint_exit_code": str(CHECKPOINTED), "transfer_checkpoint_files": CHECKPOINT}
    needs = []
    if level := least_processor():
        needs.append(f'(TARGET.Microarch =?= undefined || TARGET.Microarch >= "{level}")')
    if request.avoid:
        # The names come from the workers, so only what a host name may hold is let through.
        names = ",".join("".join(c for c in name if c.isalnum() or c in "._-@") for name in request.avoid)
        if "@" in names:  # One startd of a machine.
            needs.append(f'!stringListIMember(splitSlotName(TARGET.Name)[1], "{names}")')
        needs.append(f'!stringListIMember(TARGET.Machine, "{names}")')
    if needs:
        description["requirements"] = " && ".join(needs)
    if options.container:
        description["container_image"] = _image(options.container)
    description |= lines
    for key, value in options.submit_lines.items():
        if key in _JOINS.keys() & description:
            description[key] = _JOINS[key].format(description[key], value)
        elif key not in THROTTLES:
            description[key] = str(value)
    return description


def submit_file(description: dict[str, str]) -> bytes:
    return os.fsencode("".join(f"{key} = {value}\n" for key, value in description.items()) + "queue\n")


def resource_lines(sizes: dict[str, int]) -> dict[str, str]:
    return {f"request_{resource}": f"{size}MB" for resource, size in sizes.items()}


def error_file(folder: Path, name: str) -> Path:
    return folder / f"{name}.err"


def last_words(folder: Path, name: str) -> str:
    """The end of what a job wrote to standard output and error. The file is then deleted."""
    path = error_file(folder, name)
    try:
        with path.open("rb") as file:
            file.seek(max(0, path.stat().st_size - LAST_BYTES))
            text = file.read().decode(errors="replace")
        path.unlink()
    except OSError:
        return ""
    return "\n".join(text.strip().splitlines()[-LAST_LINES:])


def literal(path: str) -> str:
    """`path` as a submit value in which nothing is expanded."""
    if "\\" in path or "$$" in path or not path.isprintable() or path != path.strip():
        raise InputError(
            f"HTCondor cannot use the path {path!r}, since it has a backslash, `$$`, a control character "
            "or a space at its end. Choose another name."
        )
    return path.replace("$", "$(DOLLAR)")


def _image(container: str) -> str:
    if "," in container:
        raise InputError(f"HTCondor would split the container {container!r} at its comma. Rename or move it.")
    return literal(container)
