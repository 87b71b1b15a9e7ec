import json
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from gridsolve import __version__
from gridsolve.formats.bundle import Result, unflatten
from gridsolve.formats.record import DamagedRecord, Record
from gridsolve.formats.task import Task
from gridsolve.master.bundler import Bundler
from gridsolve.worker.job import InputCache, run_job


def bundle_of(folder, *inputs, work=None):
    return Bundler(folder).pack("run", [Task("gridsolve.worker.probe:handle", work or Record(), inputs)])


def test_the_executable_runs_a_probe(tmp_path):
    bundle, _ = bundle_of(tmp_path, work=Record({"packages": ["numpy", "no_such_package"]}))
    (tmp_path / "in").write_bytes(replace(bundle, job="job").encode())
    subprocess.run([sys.executable, "-m", "gridsolve.worker", "in", "out", "--inputs", "."], cwd=tmp_path, check=True)
    result = Result.decode((tmp_path / "out").read_bytes())
    report = unflatten(result.results[0]).meta
    assert (result.run, result.job, result.cold) == ("run", "job", True)
    assert (report["gridsolve"], report["packages"]) == (__version__, {"numpy": np.__version__})
    assert list(report["lacks"]) == ["no_such_package"]


@pytest.mark.parametrize("content", [None, b"", Record().encode()])
def test_a_missing_or_damaged_bundle_still_gives_a_result(content, tmp_path):
    if content is not None:
        (tmp_path / "in").write_bytes(content)
    run_job(tmp_path / "in", tmp_path / "out", tmp_path)
    result = Result.decode((tmp_path / "out").read_bytes())
    assert result.failure == "worker" and ("damaged" in result.message or "FileNotFoundError" in result.message)


def test_inputs_are_decoded_once_and_forgotten_beyond_the_limit(tmp_path):
    small, *large = [Record({}, {"x": np.full(size, float(size))}) for size in (3, 20_000, 20_001, 20_002)]
    cache, fetched = InputCache(400_000), []

    def fetch(digest):
        fetched.append(digest)
        return (tmp_path / f"{digest}.arrow").read_bytes()

    loads = [cache.load(bundle_of(tmp_path, small, large[number])[0], fetch) for number in (0, 1, 0, 2, 0, 1)]
    assert fetched == [large[number].digest for number in (0, 1, 2, 1)]
    assert all(load[0] is loads[0][0] for load in loads) and loads[4][1] is loads[0][1]
    with pytest.raises(DamagedRecord, match="holds something else"):
        InputCache(0).load(bundle_of(tmp_path, large[0])[0], lambda digest: large[1].encode())


def test_a_blas_that_loads_in_mid_job_has_one_thread():
    script = """
import json, numpy
from threadpoolctl import threadpool_info, threadpool_limits
from gridsolve.threads import one_thread
threadpool_limits(2)
with one_thread():
    import scipy.linalg
    during = [library["num_threads"] for library in threadpool_info()]
print(json.dumps([during, [library["num_threads"] for library in threadpool_info()]]))
"""
    during, after = json.loads(subprocess.check_output([sys.executable, "-c", script]))
    assert (during, after) == ([1] * len(after), [2] * len(after))
