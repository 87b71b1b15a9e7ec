"""What can be told of a site's policies before a run, and the mode that suits them. `gridsolve doctor` prints it."""

from typing import Literal

from gridsolve.formats.text import counted
from gridsolve.submit.htcondor import schedd
from gridsolve.submit.htcondor.options import THROTTLES, PoolOptions
from gridsolve.submit.htcondor.submit_file import least_processor

Line = tuple[str, Literal["ok", "note"], str]
"""A subject, whether the user should take note, and what was found."""

_USUAL_LIMITS = {"MAX_JOBS_PER_SUBMISSION": 20_000, "MAX_JOBS_PER_OWNER": 100_000}
"""HTCondor's defaults."""

_POLICIES = {"SYSTEM_PERIODIC_REMOVE": "removes", "SYSTEM_PERIODIC_HOLD": "holds"}


def policies(options: PoolOptions) -> list[Line]:
    """Raises InputError if no schedd answers."""
    schedd.ask(options, "false", ["ClusterId"])
    release = f"HTCondor {schedd.release(options) or 'of an unknown release'}"
    lines: list[Line] = [("schedd", "ok", release)]
    if options._by_commands:
        lines[0] = "schedd", "note", f"{release} turns the Python bindings away, so runs use its own commands."
    if schedd.setting(options, "SEC_CREDENTIAL_PRODUCER"):
        lines.append(("credentials", "ok", "Jobs get credentials, as with condor_submit. Keep yours valid in a run."))
    for name, usual in _USUAL_LIMITS.items():
        if (limit := schedd.setting(options, name)).isdecimal() and int(limit) < usual:
            lines.append(("limit", "note", f"{name} is {limit}. Runs submit fewer jobs at a time, and wait for room."))
    for name, verb in _POLICIES.items():
        named = [f"{name}_{suffix}" for suffix in schedd.setting(options, f"{name}_NAMES").replace(",", " ").split()]
        for policy in filter(None, (schedd.setting(options, each) for each in (name, *named))):
            advice = " Keep `job_seconds` and `lifetime` below a limit on time." if "time" in policy.lower() else ""
            lines.append(("policy", "note", f"The site {verb} a job when `{policy}`.{advice}"))
    if pools := schedd.flocks_to(options):
        lines.append(("flocking", "ok", f"Jobs may also run in {', '.join(pools)}."))
    if not schedd.reuses_claims(options):
        lines.append(("claims", "note", "This release may leave a kept claim idle, so each plain job is matched anew."))
    lines += [(key, "ok", "Runs keep to it by submitting later.") for key in THROTTLES if key in options.submit_lines]
    return lines + _machines(options)


def _machines(options: PoolOptions) -> list[Line]:
    if not (slots := schedd.slots(options, ["Name", "Microarch", "Cpus"])):
        return [("machines", "note", "The collector shows none. The pool may hide them, or add them on demand.")]
    names, least = {schedd.machine(slot.get("Name")) for slot in slots}, least_processor()
    cores = sum(int(slot.get("Cpus", 0)) for slot in slots)
    lines: list[Line] = [("machines", "ok", f"{counted(len(names), 'machine')} with {counted(cores, 'core')}")]
    if old := {
        schedd.machine(slot.get("Name")) for slot in slots if least and str(slot.get("Microarch", least)) < least
    }:
        lines.append(("processors", "note", f"Jobs keep off {counted(len(old), 'machine')} below {least}."))
    return lines


def advice(options: PoolOptions, waited: float, chirp_trouble: str) -> list[Line]:
    """From a probe job that `waited` so many seconds for its machine."""
    dag = " If the site forbids long-lived processes on its access point, use `gridsolve dag`."
    if options.schedd:
        chirp: Line = "Chirp", "note", "It cannot reach the run directory from a remote schedd."
        mode = "Use `--backend htcondor`: pilots and DAGs need a schedd on this machine."
    elif chirp_trouble:
        chirp = "Chirp", "note", f"It does not work on the probe's machine ({chirp_trouble})."
        mode = f"Use `--backend htcondor`, unless other machines have Chirp, which pilots need.{dag}"
    else:
        chirp = "Chirp", "ok", "It works on the probe's machine."
        mode = f"Use `--backend pilots`, which wait for a machine once and not at each step.{dag}"
    return [("matching", "ok", f"The probe job started after {waited:.0f} s."), chirp, ("mode", "ok", mode)]
