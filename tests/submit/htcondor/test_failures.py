"""The failures that users of pools meet, caused on a real one. test_job_queue.py has those that need a fake schedd.

Each ends in the same bits as a run in this process, or in a message and a run that resumes. The `folder` fixture
checks that no job is left. Awkward paths are in the back ends' contract suite.
"""

import errno
import io
import json
import os
import secrets
import signal
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pool
import pytest
from pool import HELD, RUNNING, condor, jobs, meanwhile, options, until
from toy import Toy

import gridsolve as gs
from gridsolve.formats.bundle import Result
from gridsolve.formats.record import Record
from gridsolve.master.display import Display
from gridsolve.master.run_directory import RunDirectory

pytestmark = pytest.mark.pool
folder = pool.folder
both = pytest.mark.parametrize("Backend", [gs.HTCondor, gs.Pilots])


def stuck_toy(folder, **settings):
    """A toy whose second step hangs the first time, so that there is a job to meddle with, and the wait for that."""
    toy = Toy(tasks=2, steps=2, fault="hang", once=str(folder / "hung"), **settings)
    return toy, lambda: until((folder / "hung").exists)


_GATED = """
import pathlib, runpy, sys, time, toy
plain = toy.handle
def handle(work, inputs):
    while (work.meta["step"], work.meta["task"]) == (1, 0) and not pathlib.Path({gate!r}).exists():
        pathlib.Path({waiting!r}).touch()
        time.sleep(0.1)
    return plain(work, inputs)
toy.handle = handle
del sys.argv[:2]
runpy.run_module(sys.argv[0], run_name="__main__")
"""


def gated_python(folder):
    """An interpreter whose job touches `waiting` in the second step, and then waits for the file `gate`."""
    (folder / "gated.py").write_text(_GATED.format(gate=str(folder / "gate"), waiting=str(folder / "waiting")))
    return str(pool.script(folder / "python", f'exec "{sys.executable}" {folder}/gated.py "$@"'))


def status(run):
    return RunDirectory.open(run).status()


def resumes(toy, run):
    return toy.solve(run, gs.Mock(faults=0)) == toy.answer


def shown():
    stream = io.StringIO()
    return stream, Display(True, stream)


@contextmanager
def master(run, toy, Backend, **given):
    """A master in a process of its own."""
    script = (
        "import json, sys, toy, gridsolve as gs; run, name, settings, options = json.loads(sys.argv[1]);"
        "toy.Toy(**settings).solve(run, getattr(gs, name)(**options))"
    )
    arguments = json.dumps([str(run), Backend.__name__, toy.model.meta["settings"], options(**given)])
    process = subprocess.Popen([sys.executable, "-c", script, arguments], cwd=pool.TESTS, stderr=subprocess.DEVNULL)
    try:
        yield process
    finally:
        process.kill()
        process.wait()


@both
def test_jobs_are_evicted_held_and_removed(Backend, folder):
    toy, hung = stuck_toy(folder)
    run, marker = folder / "run", folder / "hung"

    def meddle():
        for action in ("condor_vacate_job", "condor_hold", "condor_vacate_job", "condor_rm"):
            hung()
            if action != "condor_rm":
                marker.unlink()  # The next try hangs too.
            assert condor(action, "-constraint", pool.inside(folder)).returncode == 0
            if action == "condor_hold":
                until(lambda: "condor_release" in status(run)["message"])
                assert condor("condor_rm", jobs(folder, HELD)[0]["id"]).returncode == 0

    with meanwhile(meddle):
        assert toy.solve(run, Backend(**options(workers=1))) == toy.answer
    assert status(run)["jobs"]["evictions"] >= 3
    assert status(run)["tasks"]["resubmitted"] >= 1


def test_a_job_that_stays_held_stops_the_run(folder):
    toy = Toy(steps=1)
    with pytest.raises(gs.SolveError, match=r"(?s)No job has run for 1 s.*submitted on hold.*condor_release"):
        toy.solve(folder / "run", gs.HTCondor(**options(patience=1, submit_lines={"hold": True})))
    assert resumes(toy, folder / "run")


def test_a_job_held_for_memory_gets_more(folder):
    lines = {"periodic_hold": "RequestMemory < 2000", "periodic_hold_reason": '"Memory usage is over the request"'}
    toy, (stream, display) = Toy(tasks=1, steps=1, sleep=3), shown()
    assert toy.solve(folder / "run", gs.HTCondor(**options(submit_lines=lines)), display=display) == toy.answer
    assert "ran out of memory, so jobs now ask for 2048MB" in stream.getvalue()


@both
def test_a_job_ends_with_no_result(Backend, folder):
    toy = Toy(tasks=2, steps=2, fault="die", once=str(folder / "died"))
    assert toy.solve(folder / "run", Backend(**options())) == toy.answer
    assert status(folder / "run")["jobs"]["failed"] == 1


def test_a_result_is_truncated_or_from_another_run(folder):
    (folder / "foreign").write_bytes(Result(run="another", job="job").encode())
    spoil = (
        f"if mkdir {folder}/1; then truncate -s 100 result; elif mkdir {folder}/2; then cp {folder}/foreign result; fi"
    )
    toy, python = Toy(tasks=1, steps=1), pool.script(folder / "python", f'"{sys.executable}" "$@"\n{spoil}')
    assert toy.solve(folder / "run", gs.HTCondor(**options(python=python))) == toy.answer
    assert status(folder / "run")["jobs"]["failed"] == 2


@both
def test_the_workers_python_cannot_import_gridsolve(Backend, folder):
    toy, python = Toy(tasks=1, steps=1), pool.script(folder / "bare 'python'", f'exec "{sys.executable}" -I -S "$@"')
    with pytest.raises(gs.SolveError, match="No module named 'gridsolve'"):
        toy.solve(folder / "run", Backend(**options(python=python, patience=30)))
    assert resumes(toy, folder / "run")


def test_the_worker_has_another_version(folder):
    (folder / "sitecustomize.py").write_text("import gridsolve; gridsolve.__version__ = '0.0.1'")
    toy, lines = Toy(tasks=1, steps=1), {"environment": f"PYTHONPATH={folder}"}
    with pytest.raises(gs.SolveError, match=r"The worker has gridsolve 0\.0\.1 .* but the master has"):
        toy.solve(folder / "run", gs.Pilots(**options(submit_lines=lines)))
    assert resumes(toy, folder / "run")


def test_one_machine_fails_every_job(folder):
    # The sound machine waits until the other is found out, so that every retry can only go there.
    sound = pool.script(folder / "wrapper", f'until [ -e {folder}/found ]; do sleep 0.2; done; exec "$@"')
    with pool.machines(folder, {"USER_JOB_WRAPPER": "/bin/false"}, {"USER_JOB_WRAPPER": sound}) as (names, lines):
        for Backend in (gs.HTCondor, gs.Pilots):
            toy, (stream, display) = Toy(tasks=2, steps=2), shown()
            (folder / "found").unlink(missing_ok=True)

            def notice(stream=stream):
                until(lambda: f"Avoiding the machine {names[0]}" in stream.getvalue())
                (folder / "found").touch()

            with meanwhile(notice):
                backend = Backend(**options(submit_lines=lines))
                assert toy.solve(folder / Backend.name, backend, display=display) == toy.answer
        until(lambda: not jobs(folder))


@both
def test_a_task_hangs(Backend, folder):
    toy, _ = stuck_toy(folder)
    assert toy.solve(folder / "run", Backend(**options(job_seconds=2))) == toy.answer
    assert (folder / "hung").exists() and status(folder / "run")["tasks"]["duplicated"] >= 1


def test_a_remote_schedd_dies_and_comes_back(folder):
    name, run = f"s{secrets.token_hex(4)}@localhost", folder / "a b, 'é';="
    toy = Toy(tasks=2, steps=2, large=True)
    stream, display = shown()
    with ExitStack() as daemons:
        # A machine of its own, since a schedd that ends leaves its claims behind.
        _, lines = daemons.enter_context(pool.machines(folder, {"NUM_CPUS": 4}))
        first = daemons.enter_context(pool.schedd(folder, name))

        def restart():
            until((folder / "waiting").exists)
            first.terminate()
            until(lambda: "The schedd does not answer" in stream.getvalue() and first.poll() is not None)
            daemons.enter_context(pool.schedd(folder, name))
            (folder / "gate").touch()

        with meanwhile(restart):
            backend = gs.Pilots(**options(schedd=name, submit_lines=lines, python=gated_python(folder)))
            assert toy.solve(run, backend, display=display) == toy.answer
        assert status(run)["jobs"]["failed"] == 0
        until(lambda: not jobs(folder, schedd=("-name", name)))
    assert "Chirp cannot reach the run directory from a remote schedd" in stream.getvalue()


def test_an_unknown_schedd_is_not_taken_for_the_local_one(folder):
    with pytest.raises(gs.InputError, match="The schedd `typo@localhost` does not answer"):
        Toy().solve(folder / "run", gs.HTCondor(**options(schedd="typo@localhost")))


@pytest.mark.parametrize(
    ("Backend", "given", "why"),
    [
        (gs.HTCondor, {"memory": "900GB"}, r"TARGET.Memory >= RequestMemory`, where RequestMemory = 921600"),
        (gs.Pilots, {"submit_lines": {"requirements": 'Arch != "a && (" && HasTea'}}, "`HasTea`"),
        (gs.HTCondor, {"container": "osdf:///pool/has/no/apptainer.sif"}, "Has"),
    ],
)
def test_jobs_match_no_machine(Backend, given, why, folder):
    toy = Toy(steps=1)
    with pytest.raises(gs.SolveError, match=f"no machine meets .*{why}"):
        toy.solve(folder / "run", Backend(**options(patience=1, **given)))
    assert resumes(toy, folder / "run")


@both
def test_a_master_outlives_its_terminal_and_a_new_one_adopts_its_jobs(Backend, folder):
    run, log, gate = folder / "run", folder / "log", folder / "gate"
    toy = Toy(tasks=2, steps=2, log=str(log))
    with master(run, toy, Backend, python=gated_python(folder)) as process:
        until((folder / "waiting").exists)
        process.send_signal(signal.SIGHUP)
        with pytest.raises(subprocess.TimeoutExpired):
            process.wait(0.5)
    assert status(run)["state"] == "interrupted" and jobs(folder, RUNNING)

    stream, display = shown()
    with meanwhile(lambda: until(lambda: "Adopted" in stream.getvalue()) and gate.touch()):
        assert toy.solve(run, Backend(**options(job_seconds=3600)), display=display) == toy.answer
    assert sorted(line.split()[:2] for line in log.read_text().splitlines()) == [
        list(a) for a in ("00", "01", "10", "11")
    ]


@both
def test_ctrl_c_removes_a_runs_own_jobs_only_and_a_second_master_is_refused(Backend, folder):
    toys = [Toy(tasks=1, steps=2, fault="hang", once=str(folder / f"hung{n}")) for n in range(2)]
    with master(folder / "a", toys[0], Backend) as a, master(folder / "b", toys[1], Backend) as b:
        until(lambda: (folder / "hung0").exists() and (folder / "hung1").exists())
        with pytest.raises(gs.InputError, match="Another master"):
            toys[1].solve(folder / "b", Backend(**options()))
        a.send_signal(signal.SIGINT)
        a.wait(120)
        until(lambda: {Path(job["Iwd"]).parent.name for job in jobs(folder)} == {"b"})
        assert b.poll() is None and jobs(folder, RUNNING)
        b.terminate()
        b.wait(120)
    assert all(resumes(toy, folder / name) for toy, name in zip(toys, "ab", strict=True))


def test_busy_and_idle_pilots_leave_when_their_master_is_gone(folder):
    toy, hung = stuck_toy(folder)
    with master(folder / "run", toy, gs.Pilots, patience=4):
        hung()
    assert jobs(folder)
    until(lambda: not jobs(folder))
    assert resumes(toy, folder / "run")


def test_pilots_retire_before_their_time_is_up(folder):
    toy = Toy(tasks=1, steps=3, sleep=0.5, log=str(folder / "log"))
    assert toy.solve(folder / "run", gs.Pilots(**options(lifetime=1))) == toy.answer
    assert len({line.split()[2] for line in (folder / "log").read_text().splitlines()}) == 3
    assert status(folder / "run")["jobs"]["failed"] == 0


def test_a_pilot_reaches_the_sites_time_limit(folder):
    toy, _ = stuck_toy(folder)
    backend = gs.Pilots(**options(workers=1, submit_lines={"allowed_job_duration": 8}))
    assert toy.solve(folder / "run", backend) == toy.answer
    assert status(folder / "run")["tasks"]["resubmitted"] >= 1


def test_the_disk_fills_during_a_checkpoint(folder, monkeypatch):
    def full(self, state):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    toy = Toy(steps=2)
    toy.create(folder / "run")
    with monkeypatch.context() as patch, pytest.raises(gs.SolveError, match=r"No space left.*Free some space"):
        patch.setattr(RunDirectory, "checkpoint", full)
        toy.solve(folder / "run", gs.Pilots(**options()))
    assert resumes(toy, folder / "run")


def test_pilots_give_way_to_plain_jobs_where_chirp_is_off_and_some_workers_get_gpus(folder):
    toy, (stream, display) = Toy(tasks=2, steps=1), shown()
    toy.model = Record({**toy.model.meta, "options": {"device": "cuda"}})
    python = f'echo "$GRIDSOLVE_DEVICE $_CONDOR_AssignedGPUs" >> {folder}/$2; exec "{sys.executable}" "$@"'
    settings = {"ENABLE_CHIRP_IO": False, "MACHINE_RESOURCE_GPUs": "GPU-pretend"}
    with pool.machines(folder, settings) as (_, lines):
        backend = gs.Pilots(**options(submit_lines=lines, gpu_workers=1, python=pool.script(folder / "python", python)))
        assert toy.solve(folder / "run", backend, display=display) == toy.answer
        until(lambda: not jobs(folder))
    assert "Chirp does not work on this pool" in stream.getvalue()
    devices = sorted(line.split() for line in (folder / "gridsolve.worker").read_text().splitlines())
    assert [words[0] for words in devices] == ["cpu", "cuda"] and devices[1][1] == "GPU-pretend"
