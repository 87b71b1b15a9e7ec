"""The way to the pool's daemons, and what the collector knows of its machines."""

import re
from contextlib import suppress
from itertools import pairwise
from typing import Any

from gridsolve.errors import InputError
from gridsolve.submit.htcondor.options import MOST_WORKERS, PoolOptions

_WHOLE_SLOTS = 'SlotType =!= "Dynamic"'
_SIZES = ("Cpus", "Memory", "Disk", "GPUs")


def bindings() -> Any:
    try:
        import htcondor2
    except ImportError as error:
        raise InputError(
            f"HTCondor's Python bindings are missing ({error}). On a pool's Linux access point, "
            "`pip install 'htcondor>=25.0.6'` adds them. Elsewhere, use `--backend local`."
        ) from None
    return htcondor2


def locate(options: PoolOptions) -> Any:
    """The schedd as it is now: its address changes when it restarts."""
    htcondor = bindings()
    if options.schedd is None:
        return htcondor.Schedd()
    location = htcondor.Collector(options.collector).locate(htcondor.DaemonType.Schedd, options.schedd)
    if location is None:  # `Schedd` would take that for this machine's own.
        raise htcondor.HTCondorException("the collector does not know it")
    return htcondor.Schedd(location)


def ask(options: PoolOptions, constraint: str, projection: list[str]) -> list[Any]:
    """A first query, whose failure means that there is no schedd to work with."""
    htcondor = bindings()
    try:
        return locate(options).query(constraint, projection)
    except htcondor.HTCondorException as error:
        reason = " ".join(str(error).split()).rstrip(".")
    if options.schedd:
        raise InputError(
            f"The schedd `{options.schedd}` does not answer ({reason}). `condor_status -schedd` lists the pool's."
        )
    raise InputError(
        f"No HTCondor schedd answers on this machine ({reason}). Run this on a pool's access point, "
        "name a remote one with the option `schedd`, or use `--backend local`."
    )


def machine(slot: object) -> str:
    """The machine in a slot's name, such as slot1_2@host."""
    return slot.rpartition("@")[2] if isinstance(slot, str) else ""


def machines(options: PoolOptions) -> set[str]:
    return {slot.get("Machine", "") for slot in _slots(options, ["Machine"]) or []}


def fit_workers(options: PoolOptions) -> None:
    """Settle the default number of workers. A pool that grows on demand, or hides its collector, shows no cores."""
    if options._fits_pool:
        cores = sum(int(slot.get("Cpus", 0)) for slot in _slots(options, ["Cpus"]) or [])
        options.workers = min(cores or MOST_WORKERS, MOST_WORKERS)


def mismatch(options: PoolOptions, job: Any) -> str:
    """Why no machine could run the job whose ad is `job`, even if it were free. Empty if one could."""
    expression = bindings().classad.ExprTree
    requirements = job.lookup("Requirements")
    slots = _slots(options, [name.rpartition(".")[2] for name in job.externalRefs(requirements)])
    if slots is None:
        return ""
    if not slots:
        return "Jobs cannot start: the collector knows of no machines."
    for clause in _clauses(str(requirements)):
        slots = [slot for slot in slots if expression(clause).eval(job, slot) is True]
        if not slots:
            asked = [f"{name} = {job.eval(name)}" for name in dict.fromkeys(re.findall(r"Request\w+", clause))]
            values = f", where {', '.join(asked)}" if asked else ""
            return (
                f"Jobs cannot start: no machine meets `{clause}`{values}. Change the option or line that asks for it."
            )
    return ""


def mismatch_of_past_job(options: PoolOptions, cluster: int) -> str:
    with suppress(bindings().HTCondorException):
        for job in locate(options).history(f"ClusterId == {cluster}", [], match=1):
            return mismatch(options, job)
    return ""


def _slots(options: PoolOptions, attributes: list[str]) -> list[Any] | None:
    """Each slot as it would be with no jobs in it, or None if the collector does not answer."""
    htcondor = bindings()
    projection = [*attributes, *(f"TotalSlot{size}" for size in _SIZES)]
    try:
        slots = htcondor.Collector(options.collector).query(htcondor.AdType.Startd, _WHOLE_SLOTS, projection)
    except htcondor.HTCondorException:
        return None
    for slot in slots:
        slot.update({size: slot[f"TotalSlot{size}"] for size in _SIZES if f"TotalSlot{size}" in slot})
    return slots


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
