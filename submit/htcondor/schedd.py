"""The way to the pool's daemons, what the site has set, and what the collectors know of its machines."""

import re
import shutil
from collections.abc import Sequence
from contextlib import suppress
from itertools import pairwise
from typing import TYPE_CHECKING

from gridsolve.errors import InputError
from gridsolve.submit.htcondor.options import MOST_WORKERS, PoolOptions, whole_line
from gridsolve.submit.htcondor.site_tools import ScheddByCommands, ads_of, bindings, output_of

if TYPE_CHECKING:
    from classad2 import ClassAd
    from htcondor2 import Schedd

LAST_RELEASE_TO_REUSE_CLAIMS = 23
"""The last that was seen to start a new job on a kept claim at once. Release 25 may leave both idle for minutes."""

_WHOLE_SLOTS = 'SlotType =!= "Dynamic"'
_SIZES = ("Cpus", "Memory", "Disk", "GPUs")
_LIMITS = {"-2": "MAX_JOBS_SUBMITTED", "-3": "MAX_JOBS_PER_OWNER", "-4": "MAX_JOBS_PER_SUBMISSION"}
"""By the number with which a schedd refuses a job, which is all that the bindings pass on."""


def locate(options: PoolOptions) -> "Schedd | ScheddByCommands":
    """The schedd as it is now: its address changes when it restarts."""
    if options._by_commands:
        return ScheddByCommands(options.schedd, options.collector)
    return bindings().Schedd(_location(options)) if options.schedd else bindings().Schedd()


def _location(options: PoolOptions) -> "ClassAd":
    htcondor = bindings()
    location = htcondor.Collector(options.collector).locate(htcondor.DaemonType.Schedd, options.schedd)
    if location is None:  # `Schedd` would take that for this machine's own.
        raise htcondor.HTCondorException("the collector does not know it")
    return location


def turn_to_commands(options: PoolOptions) -> bool:
    """Use the site's commands from now on, if they reach the schedd. Returns whether that is a change."""
    if not options._by_commands and shutil.which("condor_submit"):
        with suppress(bindings().HTCondorException):
            ScheddByCommands(options.schedd, options.collector).query("false", ["ClusterId"])
            options._by_commands = True
            return True
    return False


def ask(options: PoolOptions, constraint: str, projection: Sequence[str]) -> "list[ClassAd]":
    """A first query, whose failure means that there is no schedd to work with."""
    htcondor = bindings()
    try:
        return locate(options).query(constraint, projection)
    except htcondor.HTCondorException as error:
        reason = " ".join(str(error).split()).rstrip(".")
    if turn_to_commands(options):
        return ask(options, constraint, projection)
    if "AUTHENTICATE" in reason:
        raise InputError(
            f"The schedd does not accept your identity from HTCondor's Python bindings ({reason}). If `condor_q` "
            "works in your shell, put its folder on the PATH, and gridsolve will use the site's commands. If it does "
            "not, ask the site how to authenticate: that may take `kinit` or `condor_token_fetch`."
        )
    if options.schedd:
        raise InputError(
            f"The schedd `{options.schedd}` does not answer ({reason}). `condor_status -schedd` lists the pool's."
        )
    raise InputError(
        f"No HTCondor schedd answers on this machine ({reason}). Run this on a pool's access point, "
        "name a remote one with the option `schedd`, or use `--backend local`."
    )


def limit_in(refusal: str) -> str:
    """The name of the limit on jobs for which a submit was refused, if that is why."""
    number = re.search(r"Schedd says (-\d)\b", refusal)
    named = (name for code, name in _LIMITS.items() if name in refusal or (number and number[1] == code))
    return next(named, "")


def waiting_for_room(limit: str) -> str:
    return f"The schedd takes no more jobs, because of its limit {limit}. The run waits for jobs to leave."


def setting(options: PoolOptions, name: str) -> str:
    """The schedd's value of a configuration variable, or this machine's if it does not tell. Empty if there is none."""
    htcondor = bindings()
    where = ["-name", options.schedd] if options.schedd else []
    where += ["-pool", options.collector] if options.collector else []
    try:
        if options._by_commands:
            value = output_of("condor_config_val", *where, "-schedd", name)
        else:
            value = htcondor.RemoteParam(_location(options)).get(name)
    except (htcondor.HTCondorException, OSError):
        value = htcondor.param.get(name)
    text = str(value or "").strip()
    return "" if text.startswith("Not defined") else text


def release(options: PoolOptions) -> str:
    """The schedd's version, such as 25.14.1, or nothing if it cannot be told."""
    with suppress(bindings().HTCondorException, OSError):
        if found := re.search(r"\d+\.\d+\.\d+", str(_location(options).get("CondorVersion"))):
            return found[0]
    return ""


def reuses_claims(options: PoolOptions) -> bool:
    major = release(options).partition(".")[0]
    return bool(major) and int(major) <= LAST_RELEASE_TO_REUSE_CLAIMS


def drops_kept_claims(options: PoolOptions) -> bool:
    """Whether the user asks for kept claims of a schedd on which they would stall the run."""
    return str(options.submit_lines.get("keep_claim_idle", 0)) != "0" and not reuses_claims(options)


def flocks_to(options: PoolOptions) -> list[str]:
    """The collectors of the other pools in which the schedd looks for machines."""
    return (setting(options, "FLOCK_COLLECTOR_HOSTS") or setting(options, "FLOCK_TO")).replace(",", " ").split()


def machine(slot: object) -> str:
    """The machine in a slot's name, such as slot1_2@host."""
    return slot.rpartition("@")[2] if isinstance(slot, str) else ""


def startd(slot: object) -> str:
    """The same with the name of its startd, as in slot1_2@name@host, since each has its own configuration."""
    return slot.split("@", 1)[-1] if isinstance(slot, str) else ""


def machine_in(reason: str) -> str:
    """The machine that HTCondor blames in `reason`, if it names one."""
    found = re.search(r"Error from (\S+):", reason)
    return machine(found[1]) if found else ""


def slot_names(options: PoolOptions, jobs: str) -> set[str]:
    """The slots that could run the latest job that meets the constraint `jobs`, or all if none is found."""
    job = latest_job(options, jobs)
    if job is None:
        return {slot.get("Name", "") for slot in slots(options, ["Name"]) or []}
    return {slot.get("Name", "") for slot in _slots_for(options, job) or [] if _meets(slot, job, "Requirements")}


def machines(options: PoolOptions, jobs: str) -> set[str]:
    return set(map(machine, slot_names(options, jobs)))


def latest_job(options: PoolOptions, constraint: str) -> "ClassAd | None":
    with suppress(bindings().HTCondorException):
        schedd = locate(options)
        for job in schedd.query(constraint)[-1:] or schedd.history(constraint, [], match=1):
            return job if "Requirements" in job else None
    return None


def fit_workers(options: PoolOptions) -> None:
    """Settle the default number of workers. A pool that grows on demand, or hides its collector, shows no cores."""
    if options._fits_pool:
        each = whole_line(options, "request_cpus") or 1
        room = sum(int(slot.get("Cpus", 0)) // each for slot in slots(options, ["Cpus"]) or [])
        options.workers = min(room or MOST_WORKERS, MOST_WORKERS)


def mismatch(options: PoolOptions, job: "ClassAd | None") -> str:
    """Why no machine could run the job whose ad is `job`, even if it were free. Empty if one could, or might."""
    if job is None or (found := _slots_for(options, job)) is None:
        return ""
    if not found:
        return "Jobs cannot start: the collector knows of no machines."
    for clause in _clauses(str(job.lookup("Requirements"))):
        found = [slot for slot in found if _meets(slot, job, clause)]
        if not found:
            asked = [f"{name} = {job.eval(name)}" for name in dict.fromkeys(re.findall(r"Request\w+", clause))]
            values = f", where {', '.join(asked)}" if asked else ""
            return (
                f"Jobs cannot start: no machine meets `{clause}`{values}. Change the option or line that asks for it."
            )
    return ""


def _meets(slot: "ClassAd", job: "ClassAd", expression: str) -> bool:
    return bindings().classad.ExprTree(expression).eval(job, slot) is True


def _slots_for(options: PoolOptions, job: "ClassAd") -> "list[ClassAd] | None":
    asked = [name.rpartition(".")[2] for name in job.externalRefs(job.lookup("Requirements"))]
    return slots(options, ["Name", *asked])


def slots(options: PoolOptions, attributes: Sequence[str]) -> "list[ClassAd] | None":
    """Each slot that jobs may go to, as it would be with no jobs in it. None if a collector does not answer."""
    htcondor = bindings()
    projection, found = [*attributes, *(f"TotalSlot{size}" for size in _SIZES)], []
    try:
        for pool in (options.collector, *flocks_to(options)):
            if options._by_commands:
                command = ("condor_status", *(("-pool", pool) if pool else ()))
                found += ads_of(*command, constraint=_WHOLE_SLOTS, projection=projection)
            else:
                found += htcondor.Collector(pool).query(htcondor.AdType.Startd, _WHOLE_SLOTS, projection)
    except htcondor.HTCondorException:
        return None
    for slot in found:
        slot.update({size: slot[f"TotalSlot{size}"] for size in _SIZES if f"TotalSlot{size}" in slot})
    return found


def _clauses(expression: str) -> list[str]:
    """The terms of `a && (b && c) && ...`, or the whole expression if it is not a conjunction."""
    expression = expression.strip()
    masked = re.sub(r'"(?:\\.|[^"\\])*"', lambda string: "_" * len(string[0]), expression)
    depth, outside = 0, ""
    for character in masked:
        depth -= character in ")]}"
        outside += character if depth == 0 else "_"
        depth += character in "([{"
    if re.fullmatch(r"\(_*\)", outside):
        return _clauses(expression[1:-1])
    if "&&" not in outside or "||" in outside or "?" in outside.replace("=?=", ""):
        return [expression]
    cuts = [-2, *(match.start() for match in re.finditer("&&", outside)), len(expression)]
    return [clause for start, end in pairwise(cuts) for clause in _clauses(expression[start + 2 : end])]
