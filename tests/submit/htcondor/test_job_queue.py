"""Failures that a real pool will not show on demand, on a fake schedd that writes no event log."""

import re
import sys
import time

import pytest
from toy import Toy

import gridsolve as gs
from gridsolve.master.run_directory import RunDirectory
from gridsolve.submit.htcondor import schedd
from gridsolve.submit.htcondor.event_log import EventLog
from gridsolve.worker.job import run_job

htcondor = pytest.importorskip("htcondor2")


class FakeSchedd:
    """Does a job as it is submitted, unless `fates` has another fate for it: a hold, "vanish", or attributes."""

    def __init__(self):
        self.fates, self.errors, self.ads, self.submitted, self.memory = [], [], {}, [], []
        self._runs = {}

    def _fail(self, call):
        if self.errors and self.errors[0] == call:
            self.errors.pop(0)
            raise htcondor.HTCondorException(f"{call} timed out")

    def submit(self, description, itemdata, spool):
        self._fail("submit")
        cluster, folder = len(self.submitted) + 1, self.folder
        for process, row in enumerate(itemdata):
            line = {key: re.sub(r"\$\((\w+)\)", lambda m, row=row: row[m[1]], v) for key, v in description.items()}
            name, memory = line["MY.GridsolveJob"].strip('"'), int(line["request_memory"].removesuffix("MB"))
            bundle = folder / line["transfer_input_files"].split(",")[2]
            self.submitted.append(name)
            self.lines = line
            ad = {"ClusterId": cluster, "ProcId": process, "GridsolveJob": name, "GridsolveKind": "jobs"}
            ad |= {"JobStatus": 1, "RequestMemory": memory, "RequestDisk": 2 << 20}
            self.ads[f"{cluster}.{process}"], self._runs[f"{cluster}.{process}"] = ad, bundle
        self._fail("reply")
        return type("SubmitResult", (), {"cluster": lambda _: cluster})()

    def query(self, constraint, projection=()):
        self._fail("query")
        ads = [htcondor.classad.ClassAd(ad) for ad in self.ads.values()]
        for job, ad in list(self.ads.items()):
            if ad["JobStatus"] == 1:
                self._start(job, ad, self.fates.pop(0) if self.fates else "run")
        return ads

    def _start(self, job, ad, fate):
        self.memory.append((ad["RequestMemory"], ad["RequestDisk"] >> 10))
        if isinstance(fate, tuple):
            ad |= {"JobStatus": 5, "HoldReasonCode": fate[0], "HoldReasonSubCode": fate[1], "HoldReason": "Because"}
            return
        if isinstance(fate, dict):
            ad |= fate
            return
        if fate == "run":
            run_job(self._runs[job], self._runs[job].with_suffix(".result"), self.folder)
        del self.ads[job]

    def edit(self, job, attribute, value):
        self.ads[job][attribute] = int(value)

    def act(self, action, jobs, reason=None):
        if action == htcondor.JobAction.Release:
            self.ads[jobs]["JobStatus"] = 1
        else:
            self.ads = {job: ad for job, ad in self.ads.items() if isinstance(jobs, list) and job not in jobs}


@pytest.fixture
def fake(monkeypatch, tmp_path):
    fake = FakeSchedd()
    fake.folder = tmp_path / "backend"
    monkeypatch.setattr(schedd, "locate", lambda options: fake)
    monkeypatch.setattr(schedd, "machines", lambda options, jobs: {"host"})
    monkeypatch.setattr(schedd, "turn_to_commands", lambda options: False)
    monkeypatch.setattr(schedd, "mismatch", lambda options, job: "")
    monkeypatch.setattr("gridsolve.submit.htcondor.job_queue.QUERY_SECONDS", 0.01)
    monkeypatch.setattr("gridsolve.submit.htcondor.job_queue.SHORTEST_PAUSE", 0.02)
    yield fake
    assert not fake.ads, "jobs were left behind"


def solve(folder, **options):
    toy = Toy(tasks=4, steps=1)
    assert toy.solve(folder, gs.HTCondor(1, python=sys.executable, **options)) == toy.answer
    return RunDirectory.open(folder).status()


@pytest.mark.parametrize("fate", ["vanish", (12, 2), (13, 2), (16, 0), (46, 0), (47, 0), (999, 0)], ids=str)
def test_a_job_that_vanishes_or_is_held_by_mishap_is_split_and_tried_again(fate, fake, tmp_path):
    fake.fates = [fate]
    assert solve(tmp_path)["tasks"] == {"done": 4, "resubmitted": 2, "duplicated": 0}
    assert [name.split("-")[1:3] for name in fake.submitted[:3]] == [["0", "2"], ["0", "1"], ["1", "2"]]


def test_a_job_out_of_resources_gets_twice_as_much_and_so_do_later_jobs(fake, tmp_path):
    fake.fates = [(34, 102), (34, 104), (34, 102)]
    assert solve(tmp_path)["tasks"]["resubmitted"] == 0
    assert fake.memory[:4] == [(2048, 2048), (4096, 2048), (4096, 4096), (8192, 4096)]
    assert fake.memory[-1][0] == 8192 and len(fake.submitted) > 1


@pytest.mark.parametrize(
    ("fates", "message"),
    [
        ([(6, 8)], "was held: Because. Submitting it again cannot help"),
        ([(34, 102)] * 9, "Even 32768MB was too little. Raise the option `memory` from 2GB"),
        ([(13, 2)] * 40, "keep failing.\nJob .* was held: Because"),
    ],
)
def test_a_hold_that_nothing_cures_stops_the_run(fates, message, fake, tmp_path):
    fake.fates = list(fates)
    with pytest.raises(gs.SolveError, match=message):
        solve(tmp_path)
    fake.fates = []
    solve(tmp_path)


@pytest.mark.parametrize("errors", [["submit"], ["reply"], ["reply", "query", "query"]], ids=str)
def test_a_submit_that_raises_queues_each_job_once(errors, fake, tmp_path):
    fake.errors = list(errors)
    assert solve(tmp_path)["tasks"]["resubmitted"] == 0
    assert not fake.errors and len(fake.submitted) == len(set(fake.submitted))


@pytest.mark.parametrize(
    ("errors", "patience", "message"),
    [
        (["submit"] * 9, 60, "HTCondor refuses the jobs: submit timed out"),
        (["reply"] + ["query"] * 99, 1, r"The schedd has not answered for \d+ s \(query timed out\)"),
    ],
)
def test_a_schedd_that_refuses_or_stays_away_stops_the_run(errors, patience, message, fake, tmp_path):
    fake.errors = list(errors)
    with pytest.raises(gs.SolveError, match=message):
        solve(tmp_path, patience=patience)
    fake.errors = []
    solve(tmp_path)


@pytest.mark.parametrize(
    ("fate", "reason"),
    [
        ({"VacateReasonCode": 45, "VacateReason": "Error from slot1@host: Singularity test failed"}, "Singularity"),
        ({"NumShadowStarts": 5, "LastRemoteHost": "slot1@host"}, "StarterLog"),
    ],
)
def test_a_job_that_is_evicted_since_it_cannot_start_stops_the_run_after_three_tries(fate, reason, fake, tmp_path):
    fake.fates = [fate] * 40
    with pytest.raises(gs.SolveError, match=f"keep failing to start, last on host.\n.*{reason}"):
        solve(tmp_path)
    assert len(fake.submitted) == 3


@pytest.mark.parametrize(
    ("release", "asked", "kept"), [("23.9.6", None, "10"), ("25.14.1", None, None), ("25.14.1", 10, "0")]
)
def test_claims_are_kept_only_where_the_schedd_reuses_them(release, asked, kept, fake, tmp_path, monkeypatch):
    monkeypatch.setattr(schedd, "release", lambda options: release)
    solve(tmp_path, submit_lines={"keep_claim_idle": asked} if asked else {})
    assert fake.lines.get("keep_claim_idle") == kept


def test_the_event_log_tells_a_failed_start_from_an_eviction(tmp_path):
    usage = "".join(f"\t\tUsr 0 00:00:00, Sys 0 00:00:00  -  Run {side} Usage\n" for side in ("Remote", "Local"))
    usage += "".join(f"\t0  -  Run Bytes {way} By Job\n" for way in ("Sent", "Received"))
    event = "004 (007.000.000) 2026-01-01 00:00:00 Job was evicted. Code {} Subcode 0\n"
    event += "\t(0) CPU times\n{}\tReason: Why\n...\n"
    log = EventLog(tmp_path / "log")
    log.path.write_text("".join(event.format(code, usage) for code in (45, 1011, 1023)))
    assert list(log.read()) == [("7.0", "not_started", "Why"), ("7.0", "evicted", "")]
    log.delete()


def test_the_event_log_is_read_without_ever_waiting(tmp_path):
    # The bindings wait until a deadline by Python's clock, which may be a tick ahead of their own.
    log = EventLog(tmp_path / "log")
    log.path.write_text("009 (007.001.000) 2026-01-01 00:00:00 Job was aborted.\n\tby hand\n...\n")
    assert list(log.read()) == [("7.1", "removed", "by hand")]
    assert log._reader._deadline < int(time.time())
    log.delete()
