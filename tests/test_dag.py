"""DAGs of the toy method on the real pool. A round takes DAGMan some ten seconds, so they run side by side."""

import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pool
import pytest
from pool import condor, jobs, options, until
from toy import Toy

import gridsolve as gs
from gridsolve.dag import advance, write_dag
from gridsolve.formats.record import Record
from gridsolve.submit.htcondor import dagman, schedd
from gridsolve.submit.htcondor.dag_round import STALLED_ROUNDS

pytestmark = pytest.mark.pool

SITE = ["_CONDOR_DAGMAN_SUPPRESS_JOB_LOGS=True", "_CONDOR_DAGMAN_ALWAYS_RUN_POST=True"]
"""Settings of DAGMan that a site may have changed."""

_ROUND = f"""
import sys; sys.path.insert(0, {str(pool.TESTS)!r})
import pathlib, toy, gridsolve.dag as dag
import gridsolve.submit.htcondor.dag_round as dag_round
if pathlib.Path('../impatient').exists():
    dag_round.GRACE_SECONDS = 3
run = dag.RunDirectory.open(pathlib.Path("..").resolve())
sys.exit(dag.advance(run, toy.Toy(**run.model.meta["settings"])))
"""


def write(toy, path, **given):
    run = toy.create(path)
    dagman.write(gs.HTCondor(**options(**given)), run.path, [sys.executable, "-c", _ROUND])
    return run


def start(*command):
    done = condor(*command)
    assert done.returncode == 0, done.stdout + done.stderr


def ended(run, folder):
    until(lambda: not jobs(folder), 500)
    return run.status()


def starts_by_condor_submit_in_an_awkward_folder(folder):
    toy = Toy(tasks=2, steps=1, large=True)
    run = write(toy, folder / "a b, 'é' \"漢\" (x)")
    start("sh", "-c", 'cd / && condor_submit "$0"', run.path / "run.dag.condor.sub")
    assert ended(run, folder)["state"] == "solved"
    assert run.state.digest == toy.answer


def goes_on_from_a_rescue_file_after_condor_rm(folder):
    toy = Toy(tasks=2, steps=2, fault="hang", once=str(folder / "hung"))
    run = write(toy, folder / "run")
    start("condor_submit_dag", run.path / "run.dag")
    until((folder / "hung").exists)
    assert (run.status()["state"], run.status()["iterations"]) == ("running", 1)
    with pytest.raises(gs.InputError, match="DAG"):
        toy.solve(run.path, gs.Mock())
    start("condor_rm", "-constraint", f"{pool.inside(folder)} && DAGManJobId is undefined")
    assert ended(run, folder)["state"] == "interrupted" and (run.path / "run.dag.rescue002").exists()
    start("condor_submit_dag", run.path / "run.dag")
    assert ended(run, folder)["state"] == "solved"
    assert run.state.digest == toy.answer


def gives_more_memory_after_a_hold(folder):
    lines = {"periodic_hold": "RequestMemory < 2000", "periodic_hold_reason": '"Memory usage is over the request"'}
    toy = Toy(tasks=1, steps=1, sleep=3)
    run = write(toy, folder / "run", submit_lines=lines)
    start("env", *SITE, "condor_submit_dag", run.path / "run.dag")
    assert ended(run, folder)["state"] == "solved"
    assert json.loads((run.path / "dag" / "pool.json").read_text())["sizes"]["memory"] == 2048


def stops_with_the_reason_and_resumes(folder):
    toy = Toy(tasks=1, steps=1)
    run = write(toy, folder / "run", memory="900GB", patience=2)
    start("env", *SITE, "condor_submit_dag", run.path / "run.dag")
    status = ended(run, folder)
    assert status["state"] == "failed" and "no machine meets `TARGET.Memory >= RequestMemory`" in status["message"]
    assert toy.solve(run.path, gs.Mock(faults=0)) == toy.answer


def ends_a_round_whose_job_misses_its_deadline(folder):
    toy = Toy(tasks=2, steps=2, fault="hang", once=str(folder / "hung"))
    run = write(toy, folder / "run", workers=1)
    (run.path / "impatient").touch()
    start("condor_submit_dag", run.path / "run.dag")
    assert ended(run, folder)["state"] == "solved" and (folder / "hung").exists()
    assert run.state.digest == toy.answer


SCENARIOS = [
    ends_a_round_whose_job_misses_its_deadline,
    starts_by_condor_submit_in_an_awkward_folder,
    goes_on_from_a_rescue_file_after_condor_rm,
    gives_more_memory_after_a_hold,
    stops_with_the_reason_and_resumes,
]


@pytest.fixture(scope="module")
def outcomes():
    def play(scenario):
        with pool.scratch() as folder:
            scenario(folder)

    with ThreadPoolExecutor(len(SCENARIOS)) as threads:
        yield {scenario: threads.submit(play, scenario) for scenario in SCENARIOS}


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_a_dag(scenario, outcomes):
    outcomes[scenario].result()


@pytest.mark.parametrize(
    ("name", "given", "message"),
    [
        ("run", {"schedd": "far"}, "leave out the option `schedd`"),
        ("run", {"submit_lines": {"rank": "a &&"}}, "Parse error"),
        ("$(x)", {}, "Choose another folder"),
    ],
)
def test_what_dagman_would_refuse_is_refused_before_a_run_is_made(name, given, message, tmp_path):
    with pytest.raises(gs.InputError, match=message):
        write_dag(Record(), tmp_path / name, gs.HTCondor(**given))
    assert not (tmp_path / name).exists()


@pytest.mark.parametrize(
    "end",
    [
        "012 (003.000.000) 2026-01-01 00:04:00 Job was held.\n\tReason unspecified\n\tCode 0 Subcode 0",
        "009 (003.000.000) 2026-01-01 00:04:00 Job was aborted.\n\tThe job attribute PeriodicRemove expression",
    ],
)
def test_a_round_keeps_off_a_host_that_vanished_and_waits_for_room_under_a_limit(end, tmp_path, monkeypatch):
    monkeypatch.setattr(schedd, "machines", lambda options, jobs: {"gone", "sound"})
    toy = Toy(tasks=1, steps=1)
    run, folder = write(toy, tmp_path), tmp_path / "dag"
    (folder / "round.log").write_text(
        "001 (003.000.000) 2026-01-01 00:00:00 Job executing on host: <127.0.0.1:1>\n\tSlotName: slot1_1@gone\n...\n"
        f"{end}\n...\n"
    )
    assert advance(run, toy) == 0
    assert 'TARGET.Machine, "gone"' in (folder / "round-0/0.sub").read_text()
    for _ in range(2 * STALLED_ROUNDS):
        (folder / "round.dag.dagman.out").write_text("Number of submitted jobs would exceed MAX_JOBS_PER_OWNER")
        assert advance(run, toy) == 0
    assert "MAX_JOBS_PER_OWNER" in run.status()["message"] and "gone" not in (folder / "round-0/0.sub").read_text()


def test_a_round_gets_the_variables_that_dagman_drops(tmp_path, monkeypatch):
    monkeypatch.setenv("GRIDSOLVE_CACHE", "a 'cache' $HOME")
    monkeypatch.setenv("LD_LIBRARY_PATH", "/a/module/lib")
    monkeypatch.setenv("A_PASSWORD", "secret")
    dagman.write(gs.HTCondor(), tmp_path, ["env"])
    done = subprocess.run(["/bin/sh", "advance.sh"], cwd=tmp_path / "dag", env={}, capture_output=True, text=True)
    assert {"GRIDSOLVE_CACHE=a 'cache' $HOME", "LD_LIBRARY_PATH=/a/module/lib"} <= set(done.stdout.splitlines())
    assert "secret" not in done.stdout
