"""Is this machine, or a back end's workers, ready to solve? Both answer the same probe."""

import os
import secrets
import tempfile
from collections.abc import Callable
from dataclasses import fields, replace
from pathlib import Path
from typing import Literal, NamedTuple

from gridsolve.errors import GridsolveError, SolveError
from gridsolve.formats.bundle import Result, unflatten
from gridsolve.formats.files import write_file
from gridsolve.formats.record import DamagedRecord, Record
from gridsolve.formats.task import Task
from gridsolve.master.bundler import Bundler
from gridsolve.submit.backend import Backend, Job
from gridsolve.submit.htcondor import schedd, site_report
from gridsolve.submit.htcondor.jobs import HTCondor
from gridsolve.submit.htcondor.options import PoolOptions
from gridsolve.worker import probe
from gridsolve.worker.handlers import name_of

PROBE_SECONDS = 600.0

_OPTIONAL = {
    "cyipopt": "SciPy rescues hard nodes in Ipopt's place. `pip install cyipopt` adds it.",
    "cupy": "`--device cuda` needs it. `pip install 'cupy-cuda12x[ctk]'` adds it.",
}


class Finding(NamedTuple):
    subject: str
    status: Literal["ok", "note", "fault"]
    detail: str


def examine(backend: Backend | None = None, note: Callable[[str], None] = lambda _: None) -> list[Finding]:
    """What this machine has and lacks, and then the workers of `backend`. `note` hears why the probe job waits."""
    here = probe.look_around()
    findings = [Finding("this machine", "ok", _summary(here)), *_packages(here), _cache()]
    if backend is None or backend.name == "local":
        return [*findings, _schedd()]
    notes: dict[str, None] = {}

    def hear(message: str) -> None:
        if message not in notes:
            notes[message] = None
            note(message)

    pool = backend if isinstance(backend, HTCondor) else None
    try:
        if pool:
            findings += map(Finding._make, site_report.policies(pool))
            # One plain job tries Chirp too, whatever the mode.
            given = {entry.name: getattr(pool, entry.name) for entry in fields(PoolOptions)}
            given["submit_lines"] = {**pool.submit_lines, "want_io_proxy": "true"}
            backend = HTCondor(**given)
        there, waited = _send_probe(backend, hear)
    except GridsolveError as error:
        return [*findings, Finding((pool or backend).name, "fault", str(error))]
    findings += [Finding((pool or backend).name, "note", message) for message in notes]
    findings += [Finding("worker", "ok", _summary(there)), *_compare(here, there)]
    if pool:
        findings += map(Finding._make, site_report.advice(pool, waited, there.chirp_trouble))
    return findings


def _summary(report: probe.Inventory) -> str:
    return (
        f"{report.machine}: {report.system}, {report.cores} cores, "
        f"{report.free_disk_bytes / 1e9:.0f} GB of disk free; gridsolve {report.gridsolve} "
        f"on Python {report.python} ({report.executable})"
    )


def _packages(here: probe.Inventory) -> list[Finding]:
    findings = [Finding(name, "ok", version) for name, version in here.packages.items()]
    for name, reason in here.lacks.items():
        fix = _OPTIONAL.get(name, "Install gridsolve again.")
        findings.append(Finding(name, "note" if name in _OPTIONAL else "fault", f"{reason}. {fix}"))
    return findings


def _compare(here: probe.Inventory, there: probe.Inventory) -> list[Finding]:
    findings = []
    for name, version in there.packages.items():
        ours = here.packages.get(name, version)
        differs = f"{version}, but {ours} here. Results may differ from local ones in the last bits."
        findings.append(Finding(f"worker's {name}", *(("ok", version) if version == ours else ("note", differs))))
    for name, reason in there.lacks.items():
        # A run that starts where Ipopt is installed pins it as its rescue solver.
        needed = name not in _OPTIONAL or (name == "cyipopt" and name in here.packages)
        fix = "Install it there, or use the packed environment." if needed else "It is optional."
        findings.append(Finding(f"worker's {name}", "fault" if needed else "note", f"{reason}. {fix}"))
    return findings


def _cache() -> Finding:
    try:
        from gridsolve.worker.kernels.machine_code import cache_folder

        cache_folder().mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=cache_folder()).close()
    except (OSError, ImportError) as error:
        return Finding("cache", "note", f"{error}. Each run compiles again: set GRIDSOLVE_CACHE to a writable folder.")
    return Finding("cache", "ok", str(cache_folder()))


def _schedd() -> Finding:
    try:
        schedd.ask(PoolOptions(), "false", ["ClusterId"])
    except GridsolveError as error:
        return Finding("HTCondor", "note", str(error))
    return Finding("HTCondor", "ok", "A schedd answers. `gridsolve doctor --backend htcondor` tries a worker.")


def _send_probe(backend: Backend, hear: Callable[[str], None]) -> tuple[probe.Inventory, float]:
    """What a worker has, and the seconds that its job waited for it."""
    # Here rather than in /tmp, which a login node may hide from its schedd.
    parent = "." if os.access(".", os.W_OK) else None
    with tempfile.TemporaryDirectory(prefix=".gridsolve-doctor-", dir=parent, ignore_cleanup_errors=True) as name:
        folder, run_id = Path(name).absolute(), secrets.token_hex(8)
        job = Job("probe", folder / "probe.bundle", (), folder / "probe.result")
        bundle, _ = Bundler(folder).pack(
            run_id, [Task(name_of(probe.handle), Record({"chirp": isinstance(backend, HTCondor)}))]
        )
        write_file(job.bundle, replace(bundle, job=job.name).encode(), durable=False)
        (folder / "backend").mkdir()
        try:
            backend.open(run_id, folder / "backend")
            backend.submit([job])
            detail, waited = _wait(backend, hear)
        finally:
            backend.close()
        try:
            result = Result.decode(job.result.read_bytes())
        except (FileNotFoundError, DamagedRecord):
            raise SolveError(f"The probe job brought no result. {detail}".strip()) from None
    if result.failure:
        raise SolveError(result.message)
    return probe.Inventory(**unflatten(result.results[0]).meta), waited


def _wait(backend: Backend, hear: Callable[[str], None]) -> tuple[str, float]:
    """Until the probe job has left. Returns what the back end said of that, and the seconds before it started."""
    began, waited, obstacle = backend.now(), 0.0, ""
    while backend.now() < began + PROBE_SECONDS:
        for event in backend.poll(1.0):
            if event.kind == "fatal":
                raise SolveError(event.detail)
            if event.kind == "waiting":
                hear(obstacle := event.detail)
            elif event.kind == "started":
                waited = backend.now() - began
            elif event.kind != "evicted":
                return event.detail, waited
    raise SolveError(f"The probe job had not ended after {PROBE_SECONDS:g} s. {obstacle}".strip())
