"""The run directory: the only truth about a run, so that a master may die at any instant."""

import json
import os
import secrets
import shlex
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gridsolve import __version__
from gridsolve.errors import InputError
from gridsolve.formats import files
from gridsolve.master.ledger import Ledger

if TYPE_CHECKING:  # `status` needs neither NumPy nor Arrow.
    from gridsolve.formats.record import Record

FORMAT = 2
DAG_LOCK = "run.dag.lock"
"""DAGMan keeps this file while a DAG lives."""


class RunDirectory:
    """See docs/run-directory.md for the files."""

    on_disk = True

    def __init__(self, path: Path, manifest: dict[str, Any]) -> None:
        self.path = path.absolute()
        self.name = str(path)
        """The path as the user gave it, for messages."""

        self.manifest = manifest
        self.id: str = manifest["id"]
        self.work = self.path / "work"
        self._locked = False

    @classmethod
    def create(cls, path: str | os.PathLike[str], model: "Record", start: "Record") -> "RunDirectory":
        """A new run in a folder that is empty or does not exist."""
        run = cls(Path(path).expanduser(), new_manifest(model))
        try:
            run._refuse_if_used(model)
            run.path.mkdir(parents=True, exist_ok=True)
            with run.lock():
                run._refuse_if_used(model)  # Another master may have been quicker.
                run.write_files(model, start)
        except OSError as error:
            raise InputError(f"Cannot make a run in {run.name}: {error.strerror}. Choose another folder.") from None
        return run

    def write_files(self, model: "Record", start: "Record") -> None:
        files.write_file(self.path / "model.arrow", model.write)
        self.checkpoint(start)
        self._write_manifest()  # Last, since it makes the folder a run.

    def make_folder(self) -> None:
        """A run that so far lives in memory writes its files."""

    @classmethod
    def create_solved(
        cls, path: str | os.PathLike[str], model: "Record", state: "Record", ledger: Ledger
    ) -> "RunDirectory":
        """A run for a solution that was found elsewhere, such as a case of a sweep."""
        run = cls.create(path, model, state)
        run.write_ledger(ledger)
        return run

    @classmethod
    def check_free(cls, path: str | os.PathLike[str], model: "Record") -> None:
        """Raise what `create` would raise about a folder that is in use, and make nothing."""
        with suppress(OSError):
            cls(Path(path).expanduser(), {"id": ""})._refuse_if_used(model)

    def _refuse_if_used(self, model: "Record") -> None:
        if (self.path / "manifest.json").exists():
            try:
                other = RunDirectory.open(self.name)
            except InputError:
                raise InputError(f"{self.name} has other files in it. Choose a new or empty folder.") from None
            state = other.status()["state"]
            if other.manifest["model"] != model.digest:
                problem = f"holds another run, of `{other.manifest['name']}`. Choose another folder, or delete it"
            elif state == "solved":
                problem = "holds this run, solved. Read it with `gridsolve.load`, or choose another folder"
            elif state == "running":
                problem = f"holds this run, which is still going. See `gridsolve status {self.quoted}`"
            else:
                problem = f"holds this run, unfinished. Go on with `gridsolve resume {self.quoted}`"
            raise InputError(f"{self.name} already {problem}.")
        if self.path.is_dir():
            names = {entry.name for entry in self.path.iterdir() if not entry.name.startswith(".")}
            # With our lock and nothing foreign beside it, the folder is from a `create` that was killed.
            if names and not {"run.lock"} <= names <= {"run.lock", "model.arrow", "state.arrow"}:
                raise InputError(f"{self.name} has other files in it. Choose a new or empty folder.")
        elif self.path.exists():
            raise InputError(f"{self.name} is a file. Choose a new or empty folder.")

    @classmethod
    def open(cls, path: str | os.PathLike[str]) -> "RunDirectory":
        require_folder("run", path)
        folder = Path(path).expanduser()
        try:
            manifest = json.loads((folder / "manifest.json").read_bytes())
            if manifest["format"] > FORMAT:
                raise InputError(
                    f"{folder} was written by gridsolve {manifest.get('gridsolve')}, in a newer format than "
                    f"gridsolve {__version__} reads. Upgrade gridsolve."
                )
            if missing := {"id", "name", "model", "max_iterations", "backend"} - manifest.keys():
                raise KeyError(*missing)
        except (FileNotFoundError, NotADirectoryError):
            reason = "it has no manifest.json" if folder.is_dir() else "there is no such folder"
            raise InputError(f"{folder} is not a run: {reason}. Give the `--out` folder of a solve.") from None
        except OSError as error:
            raise InputError(f"Cannot read the run in {folder}: {error.strerror}.") from None
        except (ValueError, KeyError, TypeError):
            raise InputError(f"{folder} is not a run, or its manifest.json is damaged.") from None
        return cls(folder, manifest)

    @property
    def quoted(self) -> str:
        """The path as a word of a command."""
        plain = all(letter.isalnum() or letter in "/._-:,+=" + os.sep for letter in self.name)
        return self.name if plain else shlex.quote(self.name)

    @cached_property
    def model(self) -> "Record":
        model = self._read("model.arrow")
        if model.digest != self.manifest["model"]:
            raise InputError(f"{Path(self.name, 'model.arrow')} is from another run. Restore it, or solve again.")
        return model

    @property
    def state(self) -> "Record":
        """The last checkpoint, which is the solution once the run is solved. Each use reads the file."""
        return self._read("state.arrow")

    def _read(self, name: str) -> "Record":
        from gridsolve.formats.record import DamagedRecord, Record

        try:
            return Record.decode((self.path / name).read_bytes())
        except (OSError, DamagedRecord) as error:
            reason = error.strerror if isinstance(error, OSError) else error
            raise InputError(f"Cannot read {Path(self.name, name)}: {reason}. Restore it, or solve again.") from None

    def checkpoint(self, state: "Record") -> None:
        files.write_file(self.path / "state.arrow", state.write)

    def upgrade(self, upgraded: "Callable[[Record], Record]") -> None:
        """Rewrite a run of an earlier format, before it goes on. Its old jobs' results then belong to no step."""
        if self.manifest["format"] < FORMAT:
            self.refuse_beside_dag()
            with self.lock():
                state = upgraded(self.state)
                self.manifest["format"] = FORMAT
                self._write_manifest()
                self.checkpoint(state)

    @property
    def max_iterations(self) -> int | None:
        return self.manifest["max_iterations"]

    @property
    def backend(self) -> dict[str, Any]:
        """`{"name": ..., "options": {...}}`, for a resume that names no back end."""
        return self.manifest["backend"]

    def remember(self, *, backend: Mapping[str, Any] | None = None, max_iterations: int | None = None) -> None:
        """Change what a resume starts from. What is not given stays."""
        given = {"backend": backend, "max_iterations": max_iterations}
        changes = {name: value for name, value in given.items() if value not in (None, self.manifest[name])}
        if "backend" in changes:
            self.refuse_beside_dag()
        if changes:
            with self.lock():
                self.manifest.update(json.loads(json.dumps(changes, default=os.fspath)))
                self._write_manifest()

    def _write_manifest(self) -> None:
        files.write_file(self.path / "manifest.json", json.dumps(self.manifest, indent=2).encode())

    @contextmanager
    def lock(self) -> Iterator[None]:
        """Be the run's only master. Blocks on one object may nest."""
        with ExitStack() as stack:
            if not self._locked:
                try:
                    stack.enter_context(files.lock(self.path / "run.lock"))
                except files.Locked:
                    master = self.read_ledger().master
                    raise InputError(
                        f"Another master{f' ({master})' if master else ''} is running {self.name}. "
                        f"Watch it with `gridsolve status {self.quoted}`, or stop it first."
                    ) from None
                except OSError as error:
                    raise InputError(f"Cannot write in {self.name}: {error.strerror}.") from None
                self._locked = True
                stack.callback(setattr, self, "_locked", False)
                files.remove_partial_files(self.path)
            yield

    def _is_going(self) -> bool:
        return files.is_locked(self.path / "run.lock") or (self.path / DAG_LOCK).exists()

    def refuse_beside_dag(self) -> None:
        if (self.path / DAG_LOCK).exists():
            raise InputError(
                f"A DAG is running {self.name}. Watch it with `gridsolve status {self.quoted}`, or stop it first with "
                f"`condor_rm`. If it is gone, delete {Path(self.name, DAG_LOCK)}."
            )

    def read_ledger(self) -> Ledger:
        try:
            return Ledger.decode((self.path / "status.json").read_bytes())
        except (OSError, ValueError, TypeError, AttributeError):
            return Ledger()  # It holds accounts only, so a run goes on without it.

    def write_ledger(self, ledger: Ledger) -> None:
        files.write_file(self.path / "status.json", ledger.encode(), durable=ledger.state == "solved")

    def status(self) -> dict[str, Any]:
        """Where the run stands, and its accounts. Any process may ask at any time."""
        alive = self._is_going()  # Asked before and after, since a master may start or end meanwhile.
        ledger = self.read_ledger()
        if ledger.state == "running" and not (alive or self._is_going()):
            ledger.state = "interrupted"
        return {"model": self.manifest["name"], **ledger.report()}


def new_manifest(model: "Record") -> dict[str, Any]:
    return {
        "format": FORMAT,
        "gridsolve": __version__,
        "id": secrets.token_hex(8),
        "name": model.meta.get("name", ""),
        "model": model.digest,
        "max_iterations": model.meta.get("settings", {}).get("max_iterations"),
        "backend": {"name": "local", "options": {}},
    }


def require_folder(name: str, given: object) -> None:
    if not isinstance(given, str | os.PathLike):
        hint = " Give settings by keyword, as in settings={...} or vary={...}." * isinstance(given, Mapping)
        raise InputError(f"`{name}` must be the path of a folder, not of the type {type(given).__name__}.{hint}")


def status(run: str | os.PathLike[str]) -> dict[str, Any]:
    """Report where a run stands, even while another process is solving it.

    Args:
        run: The run's folder.

    Returns:
        A dict with the run's `state`, its `accuracy`, and its counts and times, as `gridsolve status --json` prints it.
    """
    return RunDirectory.open(run).status()
