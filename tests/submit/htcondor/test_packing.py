"""Archives and what goes in them. tests/test_models_on_the_pool.py solves a model in the whole packed environment."""

import _ctypes
import os
import random
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from pool import script

from gridsolve.errors import InputError
from gridsolve.submit.backend import Job
from gridsolve.submit.htcondor import archives, environment, launcher
from gridsolve.submit.htcondor.jobs import spool_notice
from gridsolve.submit.htcondor.options import PoolOptions

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux is packed")
needs_zstd = pytest.mark.skipif(not shutil.which("zstd"), reason="needs zstd")

DATA = random.Random(0).randbytes(1 << 20)


def only(folder, *tools):
    """A folder for the PATH of a machine with no other programs."""
    folder.mkdir()
    for tool in tools:
        (folder / tool).symlink_to(shutil.which(tool))
    return str(folder)


def unpack(folder, *names):
    (folder / "env").mkdir()
    lines = "".join(archives.unpack_line(name, "env") for name in names) + "echo done"
    path = only(folder / "bin", "tar", "gzip", "rm")
    return subprocess.run(["/bin/sh", "-c", lines], cwd=folder, env={"PATH": path}, capture_output=True).stdout


@pytest.fixture
def packed(tmp_path):
    (tmp_path / "data").write_bytes(DATA)
    archives.write(tmp_path / "first.tar.gz", archives.decoder())
    archives.write(tmp_path / "second.tar.zst", {"a/data": tmp_path / "data", "vanished": tmp_path / "vanished"})
    return tmp_path / "second.tar.zst"


@needs_zstd
def test_a_machine_without_zstd_unpacks_it(packed, tmp_path):
    assert unpack(tmp_path, "first.tar.gz", packed.name) == b"done\n"
    assert (tmp_path / "env/a/data").read_bytes() == DATA and not list(tmp_path.glob("*.tar.*"))


@needs_zstd
@pytest.mark.parametrize("damage", [lambda data: data[:-5000], lambda data: data[:9999] + b"flip" + data[10003:]])
def test_a_damaged_archive_ends_the_job(packed, tmp_path, damage):
    packed.write_bytes(damage(packed.read_bytes()))
    assert unpack(tmp_path, "first.tar.gz", packed.name) == b""


@pytest.mark.parametrize("a_script", [False, True])
def test_without_a_zstd_that_can_travel_python_is_packed_with_gzip(a_script, tmp_path, monkeypatch):
    monkeypatch.setenv("GRIDSOLVE_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(environment, "_with_requirements", lambda names: set())
    monkeypatch.setattr(environment, "_tree", lambda root, place: {})
    monkeypatch.setattr(environment, "_exercise", lambda contents, scratch: ({}, {}))
    monkeypatch.setattr(environment, "_try_out", lambda archive, contents: None)
    with monkeypatch.context() as patch:
        patch.setenv("PATH", only(tmp_path / "here", "ldd"))
        if a_script:
            script(tmp_path / "here" / "zstd", "exit 1")
        archive = environment.pack_python([])
    assert archive.name.endswith(".tar.gz") and unpack(archive.parent, archive.name) == b"done\n"
    assert (archive.parent / "env/bin/python").exists()


def test_a_python_that_does_not_work_once_packed_is_refused_and_not_kept(tmp_path, monkeypatch):
    monkeypatch.setenv("GRIDSOLVE_CACHE", str(tmp_path))
    monkeypatch.setattr(environment, "_with_requirements", lambda names: set())
    monkeypatch.setattr(environment, "_tree", lambda root, place: {})
    monkeypatch.setattr(environment, "_exercise", lambda contents, scratch: ({}, {}))
    with pytest.raises(InputError, match=r"(?s)does not work once it is packed.*encodings.*the option `python`"):
        environment.pack_python([])
    assert not list((tmp_path / "environments").iterdir())


def test_libraries_that_open_at_run_time_are_packed_and_mkls_for_every_processor(tmp_path, monkeypatch):
    for name in ("core.so.2", "avx2.so.2", "vml_def.so.2", "scalapack_lp64.so.2"):
        shutil.copy(_ctypes.__file__, tmp_path / f"libmkl_{name}")
    opening = f"import ctypes; ctypes.CDLL('{tmp_path}/libmkl_core.so.2'); print(open('/proc/self/maps').read())"
    monkeypatch.setattr(environment, "_EXERCISE", opening)
    _, opened = environment._exercise({}, tmp_path / "scratch")
    assert {name for name in opened if "mkl" in name} == {
        f"lib/libmkl_{name}.so.2" for name in ("core", "avx2", "vml_def")
    }


@pytest.mark.skipif(not (shutil.which("patchelf") and shutil.which("g++")), reason="needs patchelf and g++")
def test_a_library_that_is_named_by_its_path_as_in_uvs_pythons_is_packed(tmp_path):
    library, program = tmp_path / "lib/libpython3.99.so.1.0", tmp_path / "bin/python"
    for path in (library, program):
        path.parent.mkdir()
    subprocess.run(["g++", "-shared", "-x", "c++", os.devnull, "-o", library], check=True)
    shutil.copy("/bin/true", program)
    subprocess.run(["patchelf", "--add-needed", f"$ORIGIN/../lib/{library.name}", program], check=True)
    assert archives.system_libraries({"bin/python": program})[f"lib/{library.name}"].samefile(library)


def test_the_size_of_what_goes_to_a_spool_is_told(tmp_path):
    (tmp_path / "archive").write_bytes(bytes(2_000_000))
    told = spool_notice(PoolOptions(50, schedd="far"), [tmp_path / "archive"])
    assert "uploads 2.0 MB" in told and "100 MB there" in told
    assert not spool_notice(PoolOptions(50), [tmp_path / "archive"])


def test_a_failure_to_compress_is_an_error_and_leaves_no_archive(tmp_path, monkeypatch):
    (tmp_path / "data").write_bytes(DATA)
    monkeypatch.setenv("PATH", only(tmp_path / "bin"))
    script(tmp_path / "bin" / "zstd", "echo No space left >&2; exit 1")
    with pytest.raises(OSError, match="No space left"):
        archives.write(tmp_path / "a.tar.zst", {"data": tmp_path / "data"})
    assert not list(tmp_path.glob("*.tar.*"))


def test_a_stripped_library_is_smaller_and_still_loads(tmp_path):
    from numpy.random import _sfc64

    library, text = Path(_sfc64.__file__), Path(__file__)
    archives.write(tmp_path / "a.tar.gz", {library.name: library, "text.so": text}, {library.name, "text.so"})
    unpack(tmp_path, "a.tar.gz")
    stripped = tmp_path / "env" / library.name
    assert stripped.stat().st_size < library.stat().st_size
    assert _ctypes.dlsym(_ctypes.dlopen(str(stripped)), "PyInit__sfc64")
    assert (tmp_path / "env/text.so").read_bytes() == text.read_bytes()


def install(site, name, files=(), requires=()):
    info = site / f"{name.replace('-', '_')}-1.dist-info"
    info.mkdir()
    requirements = "".join(f"Requires-Dist: {line}\n" for line in requires)
    (info / "METADATA").write_text(f"Name: {name}\nVersion: 1\n{requirements}")
    (info / "RECORD").write_text("".join(f"{file},,\n" for file in files))
    for file in files:
        (site / file).parent.mkdir(parents=True, exist_ok=True)
        (site / file).touch()


@pytest.mark.parametrize(("suffix", "folder"), [("-cu12", "{}"), ("", "cu13")])
def test_the_cuda_libraries_that_cupy_needs_for_our_calls_are_packed_and_no_others(
    suffix, folder, tmp_path, monkeypatch
):
    needed = {"cuda-nvrtc", "cuda-runtime", "cublas", "cusolver", "cusparse", "nvjitlink"}
    spare = {"cuda-nvrtc": ["libnvrtc.alt.so.12"], "cusolver": ["libcusolverMg.so.11"]}
    for name in (*needed, "cufft", "curand"):
        files = [f"nvidia/{folder.format(name)}/lib/{file}" for file in (name, *spare.get(name, ()))]
        install(tmp_path, f"nvidia-{name}{suffix}", files)
    with monkeypatch.context() as patch:
        patch.setattr(sys, "path", [str(tmp_path)])
        cupy, *libraries = environment.gpu_packages()
        packed = {path.name for name in libraries for path in environment.files_of(name).values()}
    assert (cupy, packed) == ("cupy", needed)


def test_a_requirements_extra_is_followed(tmp_path, monkeypatch):
    install(tmp_path, "top", requires=["middle[wanted]"])
    install(tmp_path, "middle", requires=['yes; extra == "wanted"', 'no; extra == "other"', "top"])
    monkeypatch.syspath_prepend(tmp_path)
    assert environment._with_requirements(["top"]) == {"top", "middle", "yes"}


@pytest.mark.parametrize("home", [True, False])
def test_a_job_with_no_home_gives_cupy_a_cache_folder(home, tmp_path):
    python = script(tmp_path / "python", 'printf %s "$CUPY_CACHE_DIR"')
    launcher.prepare(PoolOptions(python=str(python)), tmp_path, Job("job", tmp_path, (), tmp_path))
    variables = {"HOME": str(tmp_path)} if home else {}
    done = subprocess.run(["/bin/sh", launcher.LAUNCHER, "cuda"], cwd=tmp_path, env=variables, capture_output=True)
    assert os.fsdecode(done.stdout) == ("" if home else str(tmp_path / "cupy"))
