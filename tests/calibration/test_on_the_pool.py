"""An estimation on the real pool, with an eviction and a killed master, against a local one bit for bit."""

import shutil
import subprocess
import sys

import pool
import pytest
from cohort import FREE, TRUTH
from pool import RUNNING, condor, jobs, until

import gridsolve as gs
from gridsolve.master.run_directory import RunDirectory

pytestmark = pytest.mark.pool
folder = pool.folder

TARGETS = """
from cohort import matching_the_truth

residuals = matching_the_truth()
"""


def iterations(run):
    return gs.status(run)["iterations"] if (run / "manifest.json").exists() else 0


def test_three_parameters_from_eight_starts(folder):
    shutil.copy(pool.TESTS / "cohort.py", folder)
    (folder / "targets.py").write_text(TARGETS)
    stall = f"if mkdir {folder}/stalled; then exec sleep 600; fi 2> /dev/null"
    python = pool.script(folder / "python", f'{stall}\nexec "{sys.executable}" "$@"')
    (folder / "run.toml").write_text(f'model = "cohort.py"\n[pool]\npython = "{python}"\nmemory = "1GB"\n')
    gridsolve = [sys.executable, "-m", "gridsolve"]
    command = [*gridsolve, "calibrate", "run.toml", "--residuals", "targets.py", "--starts", "8"]
    command += [f"--free={name}={lower},{upper}" for name, (lower, upper) in FREE.items()]

    subprocess.run([*command, "--workers", "1", "--out", "local"], cwd=folder, check=True, timeout=300)
    with subprocess.Popen([*command, "--backend", "pilots", "--workers", "2", "--out", "pool"], cwd=folder) as master:
        try:
            until((folder / "stalled").exists)
            assert condor("condor_vacate_job", until(lambda: jobs(folder, RUNNING))[0]["id"]).returncode == 0
            until(lambda: iterations(folder / "pool") >= 2)
        finally:
            master.kill()
    assert gs.status(folder / "pool")["state"] == "interrupted"
    subprocess.run([*gridsolve, "resume", "pool"], cwd=folder, check=True, timeout=300)

    found = gs.load(folder / "pool" / "solution").settings
    assert {name: found[name] for name in TRUTH} == pytest.approx(TRUTH, rel=1e-4)
    assert (folder / "pool" / "trials.csv").read_bytes() == (folder / "local" / "trials.csv").read_bytes()
    assert len({RunDirectory.open(folder / run / "solution").state.digest for run in ("local", "pool")}) == 1
