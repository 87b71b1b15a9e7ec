"""The schedd and the collector through the site's own commands, for where the Python bindings are turned away.

The commands authenticate as the site has set them up to, so whoever can use `condor_submit` can use these.
"""

import os
import re
import subprocess
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from gridsolve.errors import InputError

if TYPE_CHECKING:
    from classad2 import ClassAd

COMMAND_SECONDS = 600.0


def bindings():  # type: ignore[no-untyped-def]
    """The module `htcondor2`, which only Linux has."""
    try:
        import htcondor2
    except ImportError as error:
        raise InputError(
            f"HTCondor's Python bindings are missing ({error}). On a pool's Linux access point, "
            "`pip install 'htcondor>=25.0.6'` adds them. Elsewhere, use `--backend local`."
        ) from None
    return htcondor2


def output_of(
    *command: str, text: bytes = b"", folder: Path | None = None, seconds: float | None = COMMAND_SECONDS
) -> str:
    """What one of HTCondor's commands prints. Its failure is an `HTCondorException`, like one of the bindings."""
    # Jobs that a schedd is yet to make would seem to have left the queue.
    variables = os.environ | {"_CONDOR_SUBMIT_FACTORY_JOBS_BY_DEFAULT": "false"}
    try:
        done = subprocess.run(command, input=text, cwd=folder, env=variables, capture_output=True, timeout=seconds)
    except FileNotFoundError:
        raise bindings().HTCondorException(f"{command[0]} is not on the PATH") from None
    except subprocess.TimeoutExpired:
        raise bindings().HTCondorException(f"{command[0]} had not ended after {seconds:g} s") from None
    if done.returncode:
        said = os.fsdecode(done.stderr.strip() or done.stdout.strip())
        raise bindings().HTCondorException(f"{command[0]} says: {said}")
    return os.fsdecode(done.stdout)


def ads_of(*command: str, constraint: str, projection: Sequence[str]) -> "list[ClassAd]":
    attributes = ("-attributes", ",".join(projection)) if projection else ()
    listing = output_of(*command, "-long", "-constraint", constraint, *attributes)
    return list(bindings().classad.parseAds(listing)) if listing.strip() else []


@dataclass(frozen=True)
class _Submitted:
    number: int

    def cluster(self) -> int:
        return self.number


class ScheddByCommands:
    """The methods of `htcondor2.Schedd` that gridsolve calls."""

    def __init__(self, name: str | None, collector: str | None) -> None:
        self._where = ("-name", name, *(("-pool", collector) if collector else ())) if name else ()

    def query(self, constraint: str, projection: Sequence[str] = ()) -> "list[ClassAd]":
        return ads_of("condor_q", *self._where, constraint=constraint, projection=projection)

    def history(self, constraint: str, projection: Sequence[str], match: int) -> "list[ClassAd]":
        command = ("condor_history", *self._where, "-limit", str(match))
        return ads_of(*command, constraint=constraint, projection=projection)

    def submit(self, description: Mapping[str, str], itemdata: Iterable[Mapping[str, str]], spool: bool) -> _Submitted:
        """It issues credentials, and spools the files too."""
        lines = [f"{key} = {value}" for key, value in description.items()]
        rows = list(itemdata)
        # Releases differ in how they read a table of items, but all expand a variable's name.
        lines += (f"{key}_{number} = {value}" for number, row in enumerate(rows) for key, value in row.items())
        lines += (*(f"{key} = $({key}_$(Step))" for key in rows[0]), f"queue {len(rows)}")
        command = ("condor_submit", *self._where, *(("-spool",) if spool else ()), "-terse", "-")
        said = output_of(
            *command, text=os.fsencode("\n".join([*lines, ""])), seconds=None if spool else COMMAND_SECONDS
        )
        if not (first := re.search(r"^(\d+)\.\d+ - ", said, re.M)):  # It may ask the user to log in somewhere.
            raise bindings().HTCondorException(f"condor_submit says: {said.strip()}")
        return _Submitted(int(first[1]))

    def spool(self, result: _Submitted) -> None:
        """`submit` has done it."""

    def retrieve(self, job: str) -> None:
        output_of("condor_transfer_data", *self._where, job)

    def edit(self, job: str, attribute: str, value: str) -> None:
        output_of("condor_qedit", *self._where, job, attribute, value)

    def act(self, action: object, jobs: str | Sequence[str], reason: str = "") -> None:
        """Remove or release `jobs`: an id, several, or a constraint."""
        removal = action == bindings().JobAction.Remove
        ids = [jobs] if isinstance(jobs, str) else list(jobs)
        chosen = ids if re.fullmatch(r"\d+\.\d+", ids[0]) else ["-constraint", ids[0]]
        try:
            output_of("condor_rm" if removal else "condor_release", *self._where, *chosen)
        except bindings().HTCondorException as error:
            if not re.search(r"not found|Couldn't find|already marked|no jobs in the queue|not held", str(error)):
                raise
