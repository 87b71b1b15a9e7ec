"""The submit description of a job, for the bindings and for DAGs alike.

Files are named relative to the back end's folder, so a user's path appears only in `initialdir`.
"""

import os
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

from gridsolve.errors import InputError
from gridsolve.submit.backend import Job
from gridsolve.submit.htcondor.launcher import LAUNCHER, RESULT
from gridsolve.submit.htcondor.options import PoolOptions, megabytes

# Nobody watches the jobs of a master that was killed and never resumed.
_ABANDONED = "(JobStatus == 1 || JobStatus == 5) && time() - EnteredCurrentStatus > 7 * 86400"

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


def request_for(job: Job, environment: Collection[Path], gpu: bool) -> Request:
    arguments = ("gridsolve.worker", job.bundle.name, RESULT, "--inputs", ".")
    return Request(job.name, arguments, (*environment, job.bundle, *job.inputs), job.result, gpu, job.avoid)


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
        "request_cpus": "1",
        "notification": "never",
        "periodic_remove": _ABANDONED,
        "MY.GridsolveJob": f'"{request.name}"',
    }
    if request.result:
        description["transfer_output_remaps"] = f'"{RESULT}={os.path.relpath(request.result, folder)}"'
    if request.gpu:
        description["request_gpus"] = "1"
    if request.avoid:
        # The names come from the workers, so only what a host name may hold is let through.
        names = ",".join("".join(c for c in name if c.isalnum() or c in "._-") for name in request.avoid)
        description["requirements"] = f'!stringListIMember(TARGET.Machine, "{names}")'
    if options.container:
        description["container_image"] = _image(options.container)
    description |= lines
    for key, value in options.submit_lines.items():
        description[key] = _JOINS[key].format(description[key], value) if key in _JOINS.keys() & description else value
    return description


def submit_file(description: dict[str, str]) -> bytes:
    return os.fsencode("".join(f"{key} = {value}\n" for key, value in description.items()) + "queue\n")


def resource_lines(sizes: dict[str, int]) -> dict[str, str]:
    return {f"request_{resource}": f"{size}MB" for resource, size in sizes.items()}


def error_file(folder: Path, name: str) -> Path:
    return folder / f"{name}.err"


def last_words(folder: Path, name: str) -> str:
    """The end of what a job wrote to standard error. The file is then deleted."""
    path = error_file(folder, name)
    try:
        with path.open("rb") as file:
            file.seek(max(0, path.stat().st_size - 600))
            text = file.read().decode(errors="replace")
        path.unlink()
    except OSError:
        return ""
    return "\n".join(text.strip().splitlines()[-4:])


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
