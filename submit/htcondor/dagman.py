"""A run as a DAG. DAGMan has no loop, so one node is tried again and again, and each try is a round.

The node's PRE script is the master, for as long as it takes to absorb the last round's results and write the next
round's jobs as an inner DAG. Its POST script always fails, which starts the next round.
dag_round.py has the rounds.
"""

import json
import math
import os
import shlex
import shutil
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from gridsolve.arrays import Json
from gridsolve.errors import InputError
from gridsolve.formats.files import write_file
from gridsolve.submit.htcondor import launcher
from gridsolve.submit.htcondor.options import PoolOptions
from gridsolve.submit.htcondor.site_tools import bindings, output_of
from gridsolve.submit.htcondor.submit_file import Request, describe, literal, resource_lines, resources, submit_file

FOLDER = "dag"
SOLVED, STOPPED = 10, 3
"""The PRE script's exit statuses, beside 0 for another round."""

_USUAL_ATTEMPTS, _MOST_ATTEMPTS = 6, 16
"""DAGMan's default and limit."""

_VARIABLES = ("GRIDSOLVE_CACHE", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR", "LD_LIBRARY_PATH", "PYTHONHOME", "PYTHONUSERBASE")
"""What a round needs of the user's environment, beyond the few variables that DAGMan passes on."""

_OUTER = f"""\
# Each try of `round` is a round of jobs. The DAG ends when advance.sh says solved ({SOLVED}) or stopped ({STOPPED}).
CONFIG {{folder}}/run.config
SUBDAG EXTERNAL round round.dag DIR {{folder}}
SCRIPT PRE round /bin/sh advance.sh
SCRIPT POST round /bin/false
PRE_SKIP round {SOLVED}
ABORT-DAG-ON round {STOPPED} RETURN 1
RETRY round 100000000
"""

_ADVANCE = f"""\
{{exports}}{{command}} 2> advance.log
status=$?
[ $status = 0 ] || [ $status = {SOLVED} ] || status={STOPPED}
exit $status
"""


@dataclass
class RoundState:
    """What one round leaves for the next."""

    options: Json
    sizes: dict[str, int]
    job_seconds: float
    longest_job: float | None = None
    """The seconds of the longest that ended well in the last round."""

    avoid: list[str] = field(default_factory=list)
    failures: dict[str, int] = field(default_factory=dict)
    """How many jobs in a row each machine has failed."""

    overdue_rounds: int = 0
    """How many rounds in a row had a job that missed its deadline."""

    refused_since: float | None = None
    """When the schedd began to refuse all jobs for one of its limits."""

    tasks_done: int = -1
    stalled_rounds: int = 0

    @staticmethod
    def load(folder: Path) -> "RoundState":
        return RoundState(**json.loads((folder / "pool.json").read_bytes()))

    def save(self, folder: Path) -> None:
        write_file(folder / "pool.json", json.dumps(vars(self), indent=2).encode())


def check(options: PoolOptions, run: Path) -> None:
    """Refuse, before a run is made, what DAGMan would refuse later."""
    bindings()
    if options.schedd:
        raise InputError("A DAG's scripts run beside its schedd. Log in there, and leave out the option `schedd`.")
    literal(str(run.absolute() / FOLDER))
    if "$" in str(run.absolute()):
        raise InputError(f"DAGMan would expand the `$` in {run.absolute()}. Choose another folder.")
    launcher.check(options)
    sample = describe(Request("sample", ()), options, Path("/"), resource_lines(resources(options)))
    _tool(["condor_submit", "-disable", "-dry-run", os.devnull, "-"], Path("/"), submit_file(sample))


def write(options: PoolOptions, run: Path, command: Sequence[str]) -> bool:
    """Write run.dag, whose rounds call `command`. Returns whether it can be submitted from any folder."""
    folder = run / FOLDER
    folder.mkdir()
    RoundState(options.keywords(), resources(options), options.job_seconds).save(folder)
    exports = "".join(f"export {name}={shlex.quote(os.environ[name])}\n" for name in _VARIABLES if name in os.environ)
    write_file(folder / "advance.sh", os.fsencode(_ADVANCE.format(exports=exports, command=shlex.join(command))))
    # A DAG file has no quoting.
    anywhere = all(letter.isalnum() or letter in "/._-+" for letter in str(folder))
    write_file(run / "run.dag", os.fsencode(_OUTER.format(folder=folder if anywhere else FOLDER)))
    write_file(folder / "round.dag", b"")
    # While the user's other jobs fill a limit, a round cannot be submitted. DAGMan doubles its pause after each try.
    attempts = min(max(math.ceil(math.log2(options.patience)) + 1, _USUAL_ATTEMPTS), _MOST_ATTEMPTS)
    write_file(folder / "run.config", f"DAGMAN_MAX_SUBMIT_ATTEMPTS = {attempts}\n".encode())
    _tool(["condor_submit_dag", "-no_submit", "-append", f"initialdir = {literal(str(run))}", "run.dag"], run)
    # condor_submit_dag refuses a DAG whose .condor.sub exists, unless the DAG has a rescue file.
    write_file(run / "run.dag.rescue001", b"# Nothing is done yet.\n")
    return anywhere


def _tool(command: list[str], folder: Path, text: bytes = b"") -> None:
    if not shutil.which(command[0]):
        raise InputError(f"{command[0]} is not on the PATH. Write the DAG on an HTCondor access point.")
    try:
        output_of(*command, text=text, folder=folder)
    except bindings().HTCondorException as error:
        raise InputError(str(error)) from None
