"""What users may rely on in a back end stays for good. Add to these lists with care, and never remove."""

import inspect
import json
from pathlib import Path

import numpy as np
import pytest

import gridsolve as gs
from gridsolve.submit.backends import resolve

POOL = {
    "workers": None,
    "memory": "2GB",
    "disk": "2GB",
    "python": None,
    "container": None,
    "packages": (),
    "gpu_workers": None,
    "schedd": None,
    "collector": None,
    "job_seconds": 600,
    "patience": 3600,
    "submit_lines": {},
}
OPTIONS = {
    "local": {"workers": None},
    "htcondor": POOL,
    "pilots": POOL | {"job_seconds": 20, "lifetime": 14400},
    "mock": {
        "workers": 4,
        "seed": 0,
        "faults": 0.02,
        "black_holes": 0,
        "task_seconds": 60,
        "job_seconds": 300,
        "match_seconds": 60,
    },
}
PROTOCOL = {"name", "workers", "job_seconds", "open", "submit", "poll", "cancel", "now", "close"}
"""What the master asks of every back end. Of a pool it also asks `keywords`, to store them for a resume."""

MEMBERS = {
    "local": {*PROTOCOL, "works_in_process"},
    "htcondor": {*PROTOCOL, *OPTIONS["htcondor"], "keywords", "step_seconds", "machines"},
    "pilots": {*PROTOCOL, *OPTIONS["pilots"], "keywords", "step_seconds", "machines"},
    "mock": {*PROTOCOL, "injected"},
}


@pytest.mark.parametrize("name", OPTIONS)
def test_the_options_and_their_defaults_and_that_only_workers_goes_by_position(name):
    backend = resolve(name)
    parameters = inspect.signature(type(backend)).parameters
    defaults = {option: parameter.default for option, parameter in parameters.items()}
    if "submit_lines" in defaults:  # Its default is made anew for each object.
        defaults["submit_lines"] = backend.submit_lines
    assert defaults == OPTIONS[name]
    assert [option for option, found in parameters.items() if found.kind is not found.KEYWORD_ONLY] == ["workers"]


@pytest.mark.parametrize("name", MEMBERS)
def test_nothing_else_shows(name):
    assert {member for member in dir(resolve(name)) if not member.startswith("_")} == MEMBERS[name]


@pytest.mark.parametrize(("name", "page"), [("pilots", "pool.md"), ("mock", "back-ends.md")])
def test_the_manual_has_every_option(name, page):
    text = (Path(__file__).parents[2] / "docs" / page).read_text("utf-8")
    assert [option for option in OPTIONS[name] if f"`{option}`" not in text] == []


def test_numpys_numbers_are_taken_and_can_be_stored():
    numbers = {"gpu_workers": np.int64(1), **dict.fromkeys(("job_seconds", "patience", "lifetime"), np.float32(30))}
    stored = json.loads(json.dumps(gs.Pilots(np.int64(2), **numbers).keywords()))
    assert {name: stored[name] for name in (*numbers, "workers")} == numbers | {"workers": 2}


def test_a_run_that_fell_back_to_plain_jobs_leaves_the_options_as_they_were(tmp_path, monkeypatch):
    monkeypatch.setattr("gridsolve.submit.htcondor.pilots.PlainJobs", lambda *given: gs.Mock())
    pilots = gs.Pilots(schedd="far")
    pilots._hire("run", tmp_path)
    assert pilots.job_seconds == 600
    pilots.close()
    assert pilots.keywords() == gs.Pilots(schedd="far").keywords()
