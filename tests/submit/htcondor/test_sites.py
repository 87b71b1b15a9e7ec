"""Sites' own policies, each set on the real pool for the length of a test. The runs end in the local bits."""

import io
import os
import re
import secrets
import subprocess
import sys
import tomllib
from contextlib import contextmanager
from pathlib import Path

import pool
import pytest
from pool import RUNNING, condor, jobs, meanwhile, options, until
from toy import Toy, toy_for

import gridsolve as gs
from gridsolve.doctor import examine
from gridsolve.master.display import Display
from gridsolve.master.run_directory import RunDirectory
from gridsolve.submit.htcondor import schedd

pytestmark = pytest.mark.pool
folder = pool.folder


@contextmanager
def site(**settings):
    """The pool's configuration has these settings meanwhile, for daemons, commands and this process."""
    path = Path(condor("condor_config_val", "LOCAL_CONFIG_DIR").stdout.strip(), "site.conf")

    def apply(settings):
        mark = secrets.token_hex(4)
        path.write_text("".join(f"{name} = {value}\n" for name, value in (settings | {"SITE": mark}).items()))
        condor("condor_reconfig")
        schedd.bindings().reload_config()
        until(lambda: condor("condor_config_val", "-schedd", "SITE").stdout.strip() == mark)

    try:
        apply(settings)
        yield
    finally:
        apply({})
        path.unlink()


def must(name, expression):
    return {"SUBMIT_REQUIREMENT_NAMES": name, f"SUBMIT_REQUIREMENT_{name}": expression}


CREDENTIALS = {"SEC_CREDENTIAL_PRODUCER": "CREDENTIAL_ALREADY_STORED", **must("Credential", "SendCredential =?= true")}


def said_in(toy, run, backend, **more):
    stream = io.StringIO()
    assert toy.solve(run, backend, display=Display(True, stream), **more) == toy.answer
    return stream.getvalue()


def status(run):
    return RunDirectory.open(run).status()


def findings(backend):
    return "\n".join(" ".join(finding) for finding in examine(backend))


def others_jobs(folder, count):
    (folder / "held.sub").write_text(f"executable = /bin/true\ninitialdir = {folder}\nhold = true\nqueue {count}\n")
    assert condor("condor_submit", folder / "held.sub").returncode == 0


def test_jobs_bring_credentials_and_doctor_finds_the_policies(folder, monkeypatch):
    monkeypatch.chdir(folder)
    with site(**CREDENTIALS, MAX_JOBS_PER_OWNER=500, SYSTEM_PERIODIC_REMOVE="time() - QDate > 9999"):
        said_in(Toy(tasks=1, steps=1), folder / "run", backend := gs.HTCondor(**options()))
        assert not backend._by_commands
        found = findings(gs.HTCondor(**options()))
    for part in (
        "credentials ok",
        "MAX_JOBS_PER_OWNER is 500",
        "QDate > 9999`. Keep",
        "Chirp ok",
        "`--backend pilots`",
    ):
        assert part in found


def test_where_the_bindings_cannot_authenticate_the_sites_commands_serve(folder, monkeypatch):
    htcondor = schedd.bindings()

    def refuse(*_):
        raise htcondor.HTCondorException("AUTHENTICATE:1003:Failed to authenticate with any method")

    monkeypatch.setattr(htcondor.Schedd, "query", refuse)
    lines = {"periodic_hold": "RequestMemory < 2000", "periodic_hold_reason": '"Memory usage is over the request"'}
    backend = gs.HTCondor(**options(submit_lines=lines))
    assert "ran out of memory" in said_in(Toy(tasks=2, steps=1, sleep=2.5), folder / "a b, 'é'", backend)
    with monkeypatch.context() as patch, pytest.raises(gs.InputError, match="put its folder on the PATH"):
        patch.setenv("PATH", "/nowhere")
        Toy().solve(folder / "run", gs.HTCondor(**options()))


def test_a_user_with_no_token_is_known_by_the_file_system(folder):
    """A schedd of release 23 turns the bindings away then, and not its own commands."""
    script = (
        f"import toy, pool, gridsolve as gs; toy.Toy(1, 1).solve({str(folder / 'run')!r}, gs.Pilots(**pool.options()))"
    )
    variables = os.environ | {"_CONDOR_SEC_CLIENT_AUTHENTICATION_METHODS": "FS"}
    subprocess.run([sys.executable, "-c", script], cwd=pool.TESTS, env=variables, check=True)
    assert RunDirectory.open(folder / "run").state.digest == Toy(1, 1).answer


def test_a_refusal_is_explained_in_the_sites_own_words(folder):
    policy = must("Project", "false") | {"SUBMIT_REQUIREMENT_Project_REASON": '"Name your project."'}
    with site(**policy), pytest.raises(gs.SolveError, match="Name your project"):
        Toy().solve(folder / "run", gs.HTCondor(**options()))


def test_limits_on_jobs_are_kept_to_and_a_full_quota_is_waited_for(folder):
    with site(MAX_JOBS_PER_SUBMISSION=2, MAX_JOBS_PER_OWNER=3):
        others_jobs(folder, 2)
        others_jobs(folder, 1)
        with pytest.raises(gs.SolveError, match=r"`patience`.*MAX_JOBS_PER_OWNER"):
            Toy().solve(folder / "stopped", gs.HTCondor(**options(patience=1)))

        def leave():
            until(lambda: (folder / "run/status.json").exists() and "PER_OWNER" in status(folder / "run")["message"])
            condor("condor_rm", "-constraint", pool.inside(folder))

        with meanwhile(leave):
            said_in(Toy(tasks=4, steps=1), folder / "run", gs.HTCondor(**options(workers=4)))
    assert status(folder / "run")["jobs"]["failed"] == 0


def test_max_idle_is_kept_to_with_no_factory(folder):
    idle = []

    class Watched(gs.HTCondor):
        def poll(self, timeout):
            idle.append(sum(not entry.running for entry in self._workforce._queue.entries.values() if entry.id))
            assert "JobMaterializeLimit" not in condor("condor_q", "-factory", "-long").stdout
            return super().poll(timeout)

    said_in(Toy(tasks=3, steps=1), folder / "run", Watched(**options(workers=3, submit_lines={"max_idle": 1})))
    assert max(idle) == 1 and status(folder / "run")["jobs"]["failed"] == 0


def test_machines_in_a_pool_that_the_schedd_flocks_to_count(folder):
    port = int(condor("condor_config_val", "SHARED_PORT_PORT").stdout) + 100
    far, backend = f"127.0.0.1:{port}", gs.HTCondor()
    (folder / "ad").write_text(
        f'MyType = "Machine"\nName = "far"\nMachine = "far"\nMyAddress = "<{far}>"\nFar = true\n'
    )
    job = schedd.bindings().classad.ClassAd("[Requirements = TARGET.Far =?= true]")
    assert "no machine meets" in schedd.mismatch(backend, job)
    with pool.daemon("condor_collector", folder / "far", "-p", str(port), COLLECTOR_HOST=far), site(FLOCK_TO=far):
        until(lambda: condor("condor_advertise", "-pool", far, "UPDATE_STARTD_AD", folder / "ad").returncode == 0)
        until(lambda: "far" in condor("condor_status", "-pool", far, "-af", "Name").stdout)
        assert schedd.mismatch(backend, job) == ""
        job["Requirements"] = schedd.bindings().classad.ExprTree("TARGET.Further =?= true")
        assert "no machine meets" in schedd.mismatch(backend, job)


def test_after_a_removal_for_length_later_pilots_retire_in_time(folder):
    reason = '"Job removed by SYSTEM_PERIODIC_REMOVE due to wall time exceeded allowed max."'
    overrun = "JobStatus == 2 && time() - EnteredCurrentStatus > 5"
    toy = Toy(tasks=1, steps=2, fault="hang", once=str(folder / "hung"))
    python = pool.script(folder / "python", f'echo "$4" >> {folder}/lifetimes; exec "{sys.executable}" "$@"')
    with site(SYSTEM_PERIODIC_REMOVE=overrun, SYSTEM_PERIODIC_REMOVE_REASON=reason):
        assert "Avoiding" not in said_in(toy, folder / "run", gs.Pilots(**options(workers=1, python=python)))
    first, *later = map(float, (folder / "lifetimes").read_text().split())
    assert first == 14400 and later and max(later) < 60


def test_a_machine_without_chirp_among_good_ones_is_avoided(folder):
    with pool.machines(folder, {"ENABLE_CHIRP_IO": False}, {}) as (names, lines):
        backend = gs.Pilots(**options(workers=1, submit_lines=lines | {"rank": f'Machine == "{names[0]}"'}))
        said = said_in(Toy(tasks=1, steps=2), folder / "run", backend)
        until(lambda: not jobs(folder))
    assert f"Avoiding the machine {names[0]}, where Chirp" in said and "plain jobs" not in said


def test_a_job_goes_on_from_its_checkpoint_after_an_eviction_with_the_cores_of_its_slot(folder, monkeypatch):
    monkeypatch.setattr("gridsolve.submit.htcondor.submit_file.CHECKPOINT_SECONDS", 0.01)
    toy = Toy(tasks=4, steps=2, sleep=0.1, fault="hang", once=str(folder / "hung"), log=str(folder / "log"))

    def evict():
        until((folder / "hung").exists)
        assert condor("condor_vacate_job", jobs(folder, RUNNING)[0]["id"]).returncode == 0

    with meanwhile(evict):
        said_in(toy, folder / "run", gs.HTCondor(**options(submit_lines={"request_cpus": 2})), method_for=toy_for)
    first_step = [line.split() for line in (folder / "log").read_text().splitlines() if line.startswith("0")]
    assert len(first_step) == 4 and len({process for *_, process in first_step}) > 1
    assert (status(folder / "run")["jobs"]["submitted"], status(folder / "run")["jobs"]["evictions"]) == (1, 1)


def test_a_jobs_last_words_include_its_standard_output(folder, monkeypatch):
    monkeypatch.chdir(folder)
    python = pool.script(folder / "python", "echo 'INTEL MKL ERROR: no libmkl_def'; exit 2")
    assert "INTEL MKL ERROR" in findings(gs.HTCondor(**options(python=python)))


MANUAL = Path(__file__).parents[3].joinpath("docs/pool.md").read_text("utf-8")
SITES = {
    "OSPool": must("Project", 'ProjectName =!= undefined && member(JobDurationCategory, {"Medium", "Long"})')
    | {"MAX_JOBS_PER_OWNER": 10_000},
    "CHTC": must("Requests", 'RequestMemory > 0 && RequestDisk > 0 && ShouldTransferFiles == "YES"'),
    "CERN": CREDENTIALS
    | must("Credential", "SendCredential =?= true && JobFlavour =!= undefined")
    | {"MAX_JOBS_PER_SUBMISSION": 100, "MAX_JOBS_PER_OWNER": 500, "MAX_TRANSFER_INPUT_MB": 1024},
}


@pytest.fixture(scope="module")
def local_digest(tmp_path_factory):
    run = tmp_path_factory.mktemp("local")
    gs.solve("irbc", run, progress=False)
    return RunDirectory.open(run).state.digest


@pytest.mark.parametrize("name", SITES)
def test_the_manuals_run_file_for_a_site_solves_irbc_in_one_job_under_its_policies(name, folder, local_digest):
    text, commands = re.search(rf"### {name}\n.*?```toml\n(.*?)```.*?```sh\n(.*?)```", MANUAL, re.S).groups()
    text = text.replace("[pool]\n", f'[pool]\npython = "{sys.executable}"\n')
    if "schedd" in tomllib.loads(text)["pool"]:
        own = condor("condor_status", "-schedd", "-af", "Name").stdout.split()[0]
        text = re.sub(r'schedd = ".*?"', f'schedd = "{own}"', text)
    (folder / "run.toml").write_text(text)
    policies = dict(SITES[name])
    for key in [key for key in policies if key.startswith("SUBMIT_REQUIREMENT_") and not key.endswith("_NAMES")]:
        policies[key] = f"JobUniverse == 7 || ({policies[key]})"  # DAGMan itself is exempt.
    with site(**policies):
        variables = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
        done = subprocess.run(["sh", "-ec", commands], cwd=folder, env=variables, capture_output=True, text=True)
        assert done.returncode == 0 and "on the pool if it has machines free" in done.stderr, done.stderr
        until(lambda: not jobs(folder))
    run = RunDirectory.open(folder / "runs/irbc")
    assert run.state.digest == local_digest and run.status()["jobs"]["submitted"] == 1
