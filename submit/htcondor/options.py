"""What a user may say about a pool: the arguments of `gs.HTCondor` and `gs.Pilots`, and run.toml's `[pool]`."""

import math
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields

from gridsolve.errors import InputError, whole_number
from gridsolve.submit.backend import check_seconds

MOST_WORKERS = 100

THROTTLES = ("max_idle", "max_materialize")
"""Submit commands that gridsolve obeys by submitting later, since jobs that a schedd makes late are in no query."""

_MEGABYTES = {"M": 1, "G": 1024, "T": 1024**2}

# Submit commands that gridsolve cannot work without, each with the option that serves in its place.
_RESERVED = {
    "request_memory": "memory",
    "request_disk": "disk",
    "request_gpus": "gpu_workers",
    "container_image": "container",
    "executable": "python",
    **dict.fromkeys(("arguments", "error", "initialdir", "log", "queue", "universe", "transfer_executable"), ""),
    **dict.fromkeys(("transfer_output_files", "transfer_output_remaps"), ""),
    **dict.fromkeys(("should_transfer_files", "when_to_transfer_output"), ""),
}


@dataclass(eq=False)
class PoolOptions:
    workers: int = None  # type: ignore[assignment]
    """The most jobs at once. By default 100, or the pool's number of cores if that is less."""

    _: KW_ONLY

    memory: str = "2GB"
    disk: str = "2GB"

    python: str | None = None
    """An interpreter that the workers have, with gridsolve installed. Without it, this one is packed and shipped."""

    container: str | None = None
    """An image with gridsolve installed: a file, or a URL such as docker://... or osdf://..."""

    packages: Sequence[str] = ()
    """More packages to pack, for a model that cannot be traced and imports them."""

    gpu_workers: int | None = None
    """How many workers of a cuda run ask for a GPU. The others use their CPU. By default all ask."""

    schedd: str | None = None
    """The name of a schedd on another machine, to which files are spooled."""

    collector: str | None = None

    job_seconds: float = 600.0
    """The length toward which tasks are bundled."""

    patience: float = 3600.0
    """The seconds for which a run waits on held jobs, jobs that match no machine, or an absent schedd."""

    submit_lines: Mapping[str, str | float] = field(default_factory=dict)
    """Extra lines of the submit description, in HTCondor's own language."""

    def __post_init__(self) -> None:
        self._fits_pool = self.workers is None
        self._by_commands = False  # Whether the schedd has turned the Python bindings away.
        self.workers = MOST_WORKERS if self._fits_pool else whole_number("workers", self.workers)
        if self.gpu_workers is not None:
            self.gpu_workers = whole_number("gpu_workers", self.gpu_workers, 0)
        megabytes("memory", self.memory)
        megabytes("disk", self.disk)
        self.job_seconds = check_seconds("job_seconds", self.job_seconds)
        self.patience = check_seconds("patience", self.patience)
        for name in ("python", "container", "schedd", "collector"):
            setattr(self, name, _text(name, getattr(self, name)))
        if self.container and "://" not in self.container:
            self.container = os.path.abspath(os.path.expanduser(self.container))  # noqa: PTH100, PTH111
        if not isinstance(self.packages, list | tuple) or not all(isinstance(name, str) for name in self.packages):
            raise InputError(f'`packages` must be a list of names, such as ["pandas"], not {self.packages!r}.')
        if self.packages and (self.python or self.container):
            raise InputError("`packages` adds to the packed environment, which `python` and `container` replace.")
        if not isinstance(self.submit_lines, Mapping):
            raise InputError('`submit_lines` must map submit commands to values, such as {"request_cpus": 1}.')
        self.submit_lines = dict(_submit_line(key, value) for key, value in self.submit_lines.items())
        for key in THROTTLES:
            if key in self.submit_lines and not whole_line(self, key):
                raise InputError(f"{key} in `submit_lines` must be a whole number, 1 or more: gridsolve keeps to it.")

    def keywords(self) -> dict[str, object]:
        """The arguments that would make these options again, as JSON holds them."""
        given = {entry.name: getattr(self, entry.name) for entry in fields(self)}
        return given | {"workers": None if self._fits_pool else self.workers}


def step_seconds(options: PoolOptions) -> float:
    """What a step by jobs costs beside its work, in matching and transfers: by default a minute, as at a real site."""
    return options.job_seconds / 10


def whole_line(options: PoolOptions, key: str) -> int | None:
    """The value of one of `submit_lines`, if it is given as a whole number."""
    text = str(options.submit_lines.get(key, ""))
    return int(text) if text.isdecimal() else None


def wants_gpu(options: PoolOptions, device: str, others: int) -> bool:
    """Whether a job should ask for a GPU, when so many `others` have."""
    return device == "cuda" and (options.gpu_workers is None or others < options.gpu_workers)


def megabytes(name: str, size: object) -> int:
    match = re.fullmatch(r"(\d+(?:\.\d+)?) *([MGT])(?:i?B)?", size.strip(), re.I) if isinstance(size, str) else None
    if match is None or float(match[1]) == 0:
        raise InputError(f'`{name}` must be a size with its unit, such as "2GB" or "500MB", not {size!r}.')
    return math.ceil(float(match[1]) * _MEGABYTES[match[2].upper()])


def _text(name: str, value: object) -> str | None:
    if value is None:
        return None
    if not isinstance(value, str | os.PathLike) or not str(value).strip():
        raise InputError(f"`{name}` must be a name or a path, not {value!r}.")
    return str(value)


def _submit_line(key: object, value: object) -> tuple[str, str]:
    if not isinstance(key, str) or not re.fullmatch(r"\+?[A-Za-z_][A-Za-z0-9_.]*", key):
        raise InputError(f"{key!r} in `submit_lines` is not a submit command, such as request_cpus or +JobFlavour.")
    key = key if key.startswith("+") or "." in key else key.lower()
    key = "max_idle" if key == "materialize_max_idle" else key
    for reserved, option in _RESERVED.items():
        if key.replace("_", "") == reserved.replace("_", ""):
            fix = f"Use the option `{option}`." if option else "Leave it out."
            raise InputError(f"`submit_lines` cannot set {key}, which gridsolve writes itself. {fix}")
    text = str(value).strip()
    if not isinstance(value, str | int | float) or not text.isprintable() or text.endswith("\\"):
        raise InputError(f"The value of {key} in `submit_lines` must be a number or one line of text, not {value!r}.")
    return key, text
