import os
import subprocess
import sys

from gridsolve.approximation.sparse import walk


def test_kernels_that_differ_in_a_closure_share_no_cache_file():
    assert walk.sum_kernel(4)._cache._impl.filename_base != walk.sum_kernel(8)._cache._impl.filename_base


def test_a_stale_damaged_or_unwritable_cache_costs_only_a_compilation(tmp_path):
    def run():
        script = "from caller import f; print(f(1), len(f.stats.cache_hits))"
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "PYTHONDONTWRITEBYTECODE": "1"}
        done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=environment, capture_output=True)
        return done.stdout.decode().strip() or done.stderr.decode()

    (tmp_path / "constants.py").write_text("STEP = 1")
    (tmp_path / "caller.py").write_text(
        "from constants import STEP\nfrom gridsolve.jit import kernel\n@kernel\ndef f(x): return x + STEP"
    )
    assert run() == "2 0"
    (tmp_path / "constants.py").write_text("STEP = 2")
    assert run() == "3 0"
    [index], [code] = tmp_path.rglob("*.nbi"), tmp_path.rglob("*.nbc")
    index.write_bytes(b"")
    assert (run(), run()) == ("3 0", "3 1")
    code.write_bytes(code.read_bytes()[:1000] + bytes(8 * [255]) + code.read_bytes()[1008:])
    assert run() == "3 0"
    code.unlink()
    code.mkdir()
    assert run() == "3 0"
