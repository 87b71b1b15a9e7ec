"""Real models through each of the pool's modes, from the command line, against local runs bit for bit."""

import json
import subprocess
import sys
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pool
import pytest
from pool import RUNNING, condor, jobs, until

import gridsolve as gs
from gridsolve.master.run_directory import RunDirectory
from gridsolve.worker.kernels.machine_code import cache_folder

pytestmark = pytest.mark.pool
folder = pool.folder

MODELS = {
    "growth": {"sectors": 2, "horizon": 2},
    "irbc": {"level": 2, "max_level": 3, "threshold": 0.001, "tolerance": 0.1},  # It refines, in a few iterations.
}
CASES = [(model, mode) for mode in ("dag", "htcondor", "pilots") for model in MODELS]


def digest(run):
    return RunDirectory.open(run).state.digest


@pytest.fixture(scope="module")
def local(tmp_path_factory):
    runs = tmp_path_factory.mktemp("local")
    for model, settings in MODELS.items():
        gs.solve(model, runs / model, settings=settings, progress=False)
    return {model: digest(runs / model) for model in MODELS}


def solve_with_meddling(model, mode):
    """The first two tries of a job stall, to be vacated and removed by hand."""
    with pool.scratch() as folder:
        stall = f"if mkdir {folder}/1 || mkdir {folder}/2; then exec sleep 600; fi 2> /dev/null"
        python = pool.script(folder / "python", f'{stall}\nexec "{sys.executable}" "$@"')
        settings = "".join(f"{name} = {json.dumps(value)}\n" for name, value in MODELS[model].items())
        text = f'model = "{model}"\nworkers = 1\n[settings]\n{settings}[pool]\npython = "{python}"\nmemory = "1GB"\n'
        (folder / "run.toml").write_text(text)

        def meddle():
            for marker, action in (("1", "condor_vacate_job"), ("2", "condor_rm")):
                until((folder / marker).exists, 500)
                assert condor(action, jobs(folder, RUNNING)[0]["id"]).returncode == 0

        with pool.meanwhile(meddle):
            command = ["dag"] if mode == "dag" else ["solve", "--backend", mode]
            gridsolve = [sys.executable, "-m", "gridsolve", *command, "run.toml", "--out", "run"]
            subprocess.run(gridsolve, cwd=folder, check=True, timeout=550)
            if mode == "dag":
                assert condor("condor_submit_dag", folder / "run" / "run.dag").returncode == 0
        until(lambda: not jobs(folder), 550)
        assert RunDirectory.open(folder / "run").status()["state"] == "solved"
        return digest(folder / "run")


@pytest.fixture(scope="module")
def outcomes(local):
    """The runs go side by side, since they mostly wait."""
    with ThreadPoolExecutor(len(CASES)) as threads:
        yield {case: threads.submit(solve_with_meddling, *case) for case in CASES}


@pytest.mark.parametrize(("model", "mode"), CASES)
def test_a_model_ends_in_the_same_bits_though_jobs_are_vacated_and_removed(model, mode, local, outcomes):
    assert outcomes[model, mode].result() == local[model]


def test_a_worker_with_only_the_packed_environment_gives_the_same_bits_and_compiles_nothing(local, folder):
    # On this machine, each job sees empty folders in place of the submit side's Python, packages, source and cache.
    repository = Path(__file__).parents[1]
    hidden = [sysconfig.get_path("purelib"), sysconfig.get_path("stdlib"), cache_folder(), repository]
    script = [
        *(f'mount -t tmpfs none "{path}" || exit' for path in hidden),
        f'"{sys.executable}" -c pass 2> /dev/null && exit',
        'tar -tzf gridsolve-*.tar.gz > shipped; touch began; "$@"',
        f'find env -type f -newer began -name "*.nb?" >> {folder}/compiled',
        f"(cd env && find cache -type f | grep -vxFf ../shipped >> {folder}/compiled); true",
    ]
    inside = pool.script(folder / "hide", "\n".join(script))
    wrapper = pool.script(folder / "wrapper", f'exec unshare --map-root-user --mount {inside} "$@"')
    with pool.machines(folder, {"USER_JOB_WRAPPER": wrapper}) as (_, lines):
        backend = gs.HTCondor(1, submit_lines=lines)
        gs.solve("growth", folder / "run", settings=MODELS["growth"], backend=backend, progress=False)
        until(lambda: not jobs(folder))
    assert digest(folder / "run") == local["growth"]
    assert (folder / "compiled").read_text() == ""
