import os
import platform
import subprocess
import sys
from pathlib import Path

import pytest

import gridsolve as gs
from gridsolve.submit.backends import resolve
from gridsolve.submit.htcondor import launcher
from gridsolve.submit.htcondor.options import wants_gpu
from gridsolve.submit.htcondor.schedd import _clauses
from gridsolve.submit.htcondor.submit_file import Request, describe

FOLDER = Path("/runs/a b, $(HOME)/backend")
REQUEST = Request("job", ("module",), (FOLDER / "launch.sh", FOLDER.parent / "work" / "x.bundle"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"memory": 2}, 'with its unit, such as "2GB"'),
        ({"disk": "2GB\nqueue"}, "with its unit"),
        ({"workers": 0}, "1 or more"),
        ({"gpu_workers": -1}, "0 or more"),
        ({"patience": "1h"}, "positive number of seconds"),
        ({"packages": "pandas"}, "list of names"),
        ({"packages": ["pandas"], "container": "docker://x"}, "which `python` and `container` replace"),
        ({"python": 3}, "a name or a path"),
        ({"memroy": "2GB"}, "Did you mean `memory`"),
        ({"submit_lines": "x = 1"}, "must map submit commands"),
        ({"submit_lines": {"RequestMemory": 1}}, "Use the option `memory`"),
        ({"submit_lines": {"max_idle": "2 * 5"}}, "max_idle in `submit_lines` must be a whole number"),
        ({"submit_lines": {"queue": 5}}, "Leave it out"),
        ({"submit_lines": {"a b": 1}}, "is not a submit command"),
        ({"submit_lines": {"rank": "1\nqueue 9"}}, "one line of text"),
        ({"submit_lines": {"rank": "1 \\"}}, "one line of text"),
    ],
)
@pytest.mark.parametrize("name", ["htcondor", "pilots"])
def test_a_bad_option_is_refused_at_once(name, options, message):
    with pytest.raises(gs.InputError, match=message):
        resolve(name, **options)


def test_options_can_be_stored_and_made_again():
    pilots = gs.Pilots(memory="3 GB", lifetime=60, python=Path("/bin/python"), submit_lines={"+Project": '"x"'})
    assert vars(gs.Pilots(**pilots.keywords())) == vars(pilots)


def test_a_users_path_appears_once_and_is_not_expanded():
    description = describe(REQUEST, gs.HTCondor(), FOLDER, {})
    assert description.pop("initialdir") == "/runs/a b, $(DOLLAR)(HOME)/backend"
    assert description["transfer_input_files"] == "launch.sh,../work/x.bundle"
    assert not any("runs" in value for value in description.values())


@pytest.mark.parametrize("name", ["a\nqueue", "a\\b", "a$$(Memory)"])
def test_a_path_that_cannot_be_escaped_is_refused(name):
    with pytest.raises(gs.InputError, match="Choose another name"):
        describe(REQUEST, gs.HTCondor(), Path("/", name, "backend"), {})


def test_a_users_lines_are_added_and_joined_to_ours():
    lines = {"Requirements": "A || B", "+JobFlavour": '"workday"', "request_cpus": 2, "transfer_input_files": "data"}
    request = Request("job", (), (FOLDER / "launch.sh",), gpu=True, avoid=('bad"\n.host', "worse"))
    description = describe(request, gs.HTCondor(submit_lines=lines), FOLDER, {})
    assert description["requirements"].endswith('!stringListIMember(TARGET.Machine, "bad.host,worse")) && (A || B)')
    assert description["transfer_input_files"] == "launch.sh,data"
    assert [description[key] for key in ("+JobFlavour", "request_cpus", "request_gpus")] == ['"workday"', "2", "1"]


@pytest.mark.skipif(platform.machine() != "x86_64", reason="the levels are those of x86-64")
def test_a_job_keeps_off_a_processor_that_is_too_old_for_its_libraries():
    classad = pytest.importorskip("classad2")
    needs = classad.ExprTree(describe(REQUEST, gs.HTCondor(), FOLDER, {})["requirements"])
    machines = [{"Microarch": "x86_64-v1"}, {"Microarch": "x86_64-v4"}, {}]
    assert [needs.eval(classad.ClassAd(), classad.ClassAd(ad)) for ad in machines] == [False, True, True]


def test_only_a_cuda_run_asks_for_gpus():
    assert [wants_gpu(gs.HTCondor(gpu_workers=2), "cuda", others) for others in range(3)] == [True, True, False]
    assert wants_gpu(gs.HTCondor(), "cuda", 999) and not wants_gpu(gs.HTCondor(gpu_workers=2), "cpu", 0)


def test_a_missing_container_or_package_is_refused_before_any_job():
    with pytest.raises(gs.InputError, match=r"nowhere\.sif does not exist"):
        launcher.check(gs.HTCondor(container="nowhere.sif"))
    with pytest.raises(gs.InputError, match="`no-such-package`, which is not installed here"):
        launcher.check(gs.HTCondor(packages=["no-such-package"]))


@pytest.mark.parametrize(
    ("expression", "clauses"),
    [
        ('((a) && (b == "x && (")) && f(c && d)', ["a", 'b == "x && ("', "f(c && d)"]),
        ("(a && b || c) && d =?= e", ["a && b || c", "d =?= e"]),
        ("a && b ? c : d", ["a && b ? c : d"]),
    ],
)
def test_requirements_are_split_into_what_must_all_hold(expression, clauses):
    assert _clauses(expression) == clauses


@pytest.mark.parametrize(
    ("setup", "message"),
    [("sys.modules['htcondor2'] = None", "bindings are missing"), ("", "No HTCondor schedd answers|are missing")],
)
def test_with_no_htcondor_the_error_is_clear(setup, message, tmp_path):
    script = f"import sys, pathlib, gridsolve as gs\n{setup}\ngs.Pilots().open('run', pathlib.Path())"
    variables = os.environ | {"CONDOR_CONFIG": os.devnull}
    done = subprocess.run([sys.executable, "-c", script], env=variables, cwd=tmp_path, capture_output=True, text=True)
    last = done.stderr.splitlines()[-1]
    assert "InputError" in last and "--backend local" in last and any(part in last for part in message.split("|"))
