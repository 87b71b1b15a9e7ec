"""What the tests on the pool of tools/htcondor-pool share. They find their own jobs by their folder."""

import json
import os
import secrets
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest

TESTS = Path(__file__).parent
IDLE, RUNNING, HELD = 1, 2, 5


def options(**given):
    """Options for workers that use this interpreter and can import toy.py, which spares each job the unpacking."""
    lines = {"environment": f'"PYTHONPATH={TESTS}"', **given.pop("submit_lines", {})}
    return {"workers": 2, "python": sys.executable, "memory": "1GB", "submit_lines": lines, **given}


def condor(*command):
    assert os.environ.get("GRIDSOLVE_TEST_POOL") == "1"
    return subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=120)


def inside(folder):
    """A constraint for the jobs of runs in a `folder` fixture, spooled or not."""
    return f'regexp("{Path(folder).parts[3]}", strcat(SUBMIT_Iwd ?: Iwd, Arguments ?: ""))'


def jobs(folder, status=None, schedd=()):
    """The ads of the jobs under `folder`, but not of DAGMan itself if a `status` is given."""
    constraint = inside(folder) + (f" && JobStatus == {status} && JobUniverse == 5" if status else "")
    done = condor("condor_q", *schedd, "-json", "-constraint", constraint)
    assert done.returncode == 0, done.stderr
    return [ad | {"id": f"{ad['ClusterId']}.{ad['ProcId']}"} for ad in json.loads(done.stdout or "[]")]


def until(condition, seconds=240):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.25)
    return found


@contextmanager
def scratch():
    """A folder outside /tmp, which DAGMan refuses. No job may be left in it."""
    path = Path(tempfile.mkdtemp(prefix=f"gridsolve-{secrets.token_hex(4)}-", dir="/var/tmp"))
    try:
        yield path
        until(lambda: not jobs(path), 90)
    finally:
        condor("condor_rm", "-constraint", inside(path))
        condor("condor_rm", "-forcex", "-constraint", inside(path) + " && JobUniverse == 5")
        shutil.rmtree(path, ignore_errors=True)


@pytest.fixture
def folder():
    with scratch() as path:
        yield path


@contextmanager
def meanwhile(action):
    """Call `action` in a thread, as a user in another shell would. Its failure fails the test."""
    outcome = []

    def call():
        try:
            outcome.append(action())
        except Exception as error:
            outcome.append(error)

    thread = threading.Thread(target=call, daemon=True)
    thread.start()
    yield
    thread.join()
    if isinstance(outcome[0], Exception):
        raise outcome[0]


@contextmanager
def daemon(program, folder, *arguments, **settings):
    """One more daemon in the test pool, on loopback like the others, with its files in `folder`."""
    for name in ("log", "spool", "execute", "lock", "run"):
        (folder / name).mkdir(parents=True, exist_ok=True)
    settings = {"LOCAL_DIR": folder, "USE_SHARED_PORT": False, "USE_PROCD": False, **settings}
    variables = os.environ | {f"_CONDOR_{name}": str(value) for name, value in settings.items()}
    process = subprocess.Popen(
        [program, "-f", *arguments], env=variables, stdin=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )
    try:
        yield process
    finally:
        process.send_signal(signal.SIGQUIT)
        process.wait(120)


@contextmanager
def machines(folder, *settings):
    """Machines with one core each. Gives their names, and the submit lines that keep jobs to them and others off."""
    names = [f"m{secrets.token_hex(4)}.localhost" for _ in settings]
    shared = {"NUM_CPUS": 1, "MEMORY": 4096, "START": f'TARGET.MayUse =?= "{names[0]}"', "JAVA": ""}
    with ExitStack() as stack:
        for name, own in zip(names, settings, strict=True):
            stack.callback(forget_machine, folder, name)
            stack.enter_context(daemon("condor_startd", folder / name, NETWORK_HOSTNAME=name, **shared | own))
        until(lambda: set(names) <= set(condor("condor_status", "-af", "Machine").stdout.split()))
        yield names, {"+MayUse": f'"{names[0]}"', "requirements": f'stringListMember(Machine, "{",".join(names)}")'}


def forget_machine(folder, name):
    """A startd that quits does not always tell the collector."""
    query = f'MyType = "Query"\nTargetType = "Machine"\nRequirements = Machine == "{name}"\n'
    (folder / "query").write_text(query)
    condor("condor_advertise", "INVALIDATE_STARTD_ADS", folder / "query")


@contextmanager
def schedd(folder, name):
    """A second schedd, which a back end can only treat as remote."""
    with daemon("condor_schedd", folder / "schedd", SCHEDD_NAME=name) as process:
        until(lambda: condor("condor_q", "-name", name).returncode == 0)
        yield process


def script(path, text):
    path.write_text(f"#!/bin/sh\n{text}\n")
    path.chmod(0o755)
    return path
