"""Which files of the running Python are packed for a Linux machine that has none.

The interpreter and the libraries are packed once, into the user's cache. gridsolve and its compiled kernels change
more often, and so have a small archive of their own.
"""

import hashlib
import os
import re
import subprocess
import sys
import sysconfig
import tempfile
from collections.abc import Iterable
from contextlib import suppress
from importlib import metadata, util
from pathlib import Path

from gridsolve.errors import InputError
from gridsolve.submit.htcondor import archives
from gridsolve.submit.htcondor.archives import Contents
from gridsolve.threads import ONE_THREAD

_STANDARD = f"{sys.platlibdir}/python{sysconfig.get_python_version()}"
SITE = f"{_STANDARD}/site-packages"

# CuPy looks for NVIDIA's libraries in the site folders. Debian's Python counts ours as one only if it is the user's.
RUN_PACKED = f"""\
export PYTHONHOME="$PWD/env" PYTHONUSERBASE="$PWD/env" PYTHONPATH="$PWD/env/{SITE}"
export PYTHONUTF8=1 GRIDSOLVE_CACHE="$PWD/env/cache"
exec env/loader --library-path "$PWD/env/lib${{LD_LIBRARY_PATH:+:$LD_LIBRARY_PATH}}" env/bin/python -m "$@"
"""
"""The shell's lines that run a module with the Python that is unpacked in `env`."""

_EXERCISE = """\
import importlib.util, numba, numpy, pyarrow, scipy.linalg, scipy.optimize, scipy.sparse.linalg, threadpoolctl
importlib.util.find_spec("cyipopt") and __import__("cyipopt")
numba.njit(lambda: 0)()
matrix = numpy.eye(64) + 1
scipy.linalg.solve(numpy.linalg.inv(matrix @ matrix), numpy.exp(matrix))
print(open("/proc/self/maps").read())
"""
"""Uses the libraries as a worker does, and lists the files that they have loaded."""

# MKL opens these by itself, according to the processor that it finds. The last is often a link to another's file.
_MKL_FOR_PROCESSORS = re.compile(r"libmkl_(vml_)?(def|cmpt|mc\d?|avx\d*)\.so\.\d+|libiomp5\.so")
_CURE = (
    "Give the workers their own Python with the option `python` or `container`, or install gridsolve with pip in a "
    "new `python3 -m venv`."
)

_NEEDED = ("cloudpickle", "numba", "numpy", "pyarrow", "scipy", "threadpoolctl")
_UNUSED_FOLDER = re.compile(r"(site|dist)-packages|test|tests|idlelib|tkinter|ensurepip|lib2to3|config-\d.*")
_UNUSED_FILE = re.compile(
    r"\.opt-\d\.pyc$|\.(a|pyi|pxd|pyx)$|/_tkinter\.|/pyarrow/(include/|.*flight|_s3fs\.|libarrow_s3\.)"
    r"|/nvidia/.*(\.alt\.so|libcusolverMg\.)"
)
# Another package's library might read its own file.
_STRIPPED = re.compile(r"(lib/libpython|.*/(lib-dynload|llvmlite|numba|numpy|pyarrow|scipy)(\.libs)?/).*\.so[.\d]*")
# CuPy compiles with NVRTC and the runtime's headers. It solves by cuBLAS, and beyond 256 unknowns by cuSOLVER, which
# links to cuSPARSE and nvJitLink.
_GPU_LIBRARIES = re.compile(r"nvidia.(cuda.nvrtc|cuda.runtime|cublas|cusolver|cusparse|nvjitlink)(.cu\d+)?")
_KEPT_ARCHIVES = 3


def pack_python(packages: Iterable[str]) -> Path:
    """The archive of the interpreter, the worker's libraries and `packages`, from the cache if it is there."""
    from gridsolve.worker.kernels.machine_code import cache_folder

    interpreter = Path(getattr(sys, "_base_executable", sys.executable)).resolve()
    contents = {"bin/python": interpreter, **_tree(Path(sysconfig.get_path("stdlib")), _STANDARD)}
    # A run pins its rescue solver, so the workers need Ipopt if the master has it.
    wanted = [*_NEEDED, *packages, *(["cyipopt"] if util.find_spec("cyipopt") else [])]
    for name in _with_requirements(wanted):
        contents |= files_of(name)
    folder = cache_folder() / "environments"
    archive = folder / f"python-{_fingerprint(contents)}{archives.ZSTD if archives.decoder() else archives.GZIP}"
    if archive.exists():
        archive.touch()
        return archive
    with suppress(OSError, ValueError):
        print("Packing Python and its libraries for the workers. Later runs use the same archive.", file=sys.stderr)
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder, prefix=".packing-") as name:
        scratch = Path(name).absolute()
        bytecode, opened = _exercise(contents, scratch / "bytecode")
        if "loader" not in (libraries := archives.system_libraries(contents | opened)):
            raise InputError(f"This Python cannot be packed, since it is not linked to glibc. {_CURE}")
        contents |= bytecode | opened | libraries
        archives.write(scratch / archive.name, contents, set(filter(_STRIPPED.fullmatch, contents)))
        _try_out(scratch / archive.name, contents)
        (scratch / archive.name).replace(archive)
    for old in sorted(folder.glob("python-*"), key=os.path.getmtime)[:-_KEPT_ARCHIVES]:
        old.unlink(missing_ok=True)
    return archive


def pack_gridsolve(folder: Path, kernels: Path) -> Path:
    """An archive in `folder` of gridsolve with Numba's caches, the models' compiled `kernels`, and the decoder."""
    contents = _tree(kernels, "cache") | archives.decoder()
    # An editable install keeps these apart.
    for name in ("gridsolve", "gridsolve.master", "gridsolve.models", "gridsolve.submit", "gridsolve.worker"):
        contents |= _importable(name)
    archive = folder / f"gridsolve-{_fingerprint(contents)}{archives.GZIP}"
    archives.write(archive, contents)
    return archive


def gpu_packages() -> list[str]:
    """CuPy, and those of the CUDA libraries that gridsolve uses which were installed as packages."""
    return ["cupy", *sorted({each.name for each in metadata.distributions() if _GPU_LIBRARIES.fullmatch(each.name)})]


def files_of(name: str) -> Contents:
    """The files of the distribution, or else the importable package, with this name."""
    with suppress(metadata.PackageNotFoundError, ValueError):
        distribution = metadata.distribution(name)
        if distribution.files and '"editable": true' not in (distribution.read_text("direct_url.json") or ""):
            root = Path(str(distribution.locate_file("")))
            contents: Contents = {}
            # NVIDIA's packages share one folder, which may hold gigabytes that no worker needs.
            tops = {str(file) if file.parts[0] == "nvidia" else file.parts[0] for file in distribution.files}
            for top in tops - {"..", "__pycache__"}:
                contents |= _tree(root / top, f"{SITE}/{top}")
            return contents
    return _importable(name)


def _importable(name: str) -> Contents:
    module = name.replace("-", "_")
    with suppress(ImportError, ValueError):
        if (spec := util.find_spec(module)) and spec.submodule_search_locations:
            return _tree(Path(next(iter(spec.submodule_search_locations))), f"{SITE}/{module.replace('.', '/')}")
        if spec and spec.origin:
            return _tree(Path(spec.origin), f"{SITE}/{Path(spec.origin).name}")
    raise InputError(f"The workers need `{name}`, which is not installed here and so cannot be packed. Install it.")


def _with_requirements(names: list[str]) -> set[str]:
    from packaging.requirements import Requirement

    found: set[tuple[str, str]] = set()
    waiting = [(owner, "") for name in names for owner in _owners(name)]
    while waiting:
        name, extra = waiting.pop()
        if (name, extra) not in found and name != "gridsolve":
            found.add((name, extra))
            with suppress(metadata.PackageNotFoundError):
                for requirement in map(Requirement, metadata.requires(name) or ()):
                    if not requirement.marker or requirement.marker.evaluate({"extra": extra}):
                        waiting += [(requirement.name, wanted) for wanted in ("", *requirement.extras)]
    return {name for name, _ in found}


def _owners(name: str) -> list[str]:
    """The distributions that a name may mean: `cupy` comes from cupy-cuda12x, and `sklearn` from scikit-learn."""
    try:
        metadata.distribution(name)
    except metadata.PackageNotFoundError:
        return metadata.packages_distributions().get(name, [name])
    return [name]


def _tree(root: Path, place: str) -> Contents:
    contents = {place: root}
    for folder, children, names in os.walk(root):
        children[:] = [child for child in children if not _UNUSED_FOLDER.fullmatch(child)]
        inside = f"{place}{folder.removeprefix(str(root))}"
        contents |= {f"{inside}/{name}": Path(folder, name) for name in names}
    return {name: path for name, path in contents.items() if not _UNUSED_FILE.search(name) and path.is_file()}


def _exercise(contents: Contents, scratch: Path) -> tuple[Contents, Contents]:
    """The modules that a worker imports, compiled, and the libraries that they open but `contents` lacks.

    Some installers leave compiling to first use, which is in every job. No binary names a library that it opens.
    """
    variables = os.environ | ONE_THREAD | {"PYTHONPYCACHEPREFIX": str(scratch), "PYTHONDONTWRITEBYTECODE": ""}
    script = f"import gridsolve.worker.job\n{_EXERCISE}"
    maps = subprocess.run([sys.executable, "-c", script], env=variables, capture_output=True).stdout
    linked = contents | archives.system_libraries(contents)
    opened = {f"lib/{path.name}": path for path in _not_among(linked, maps)}
    for folder in {path.parent for path in opened.values() if path.name.startswith("libmkl_")}:
        opened |= {f"lib/{path.name}": path for path in folder.iterdir() if _MKL_FOR_PROCESSORS.fullmatch(path.name)}
    compiled = {}
    for name, source in contents.items():
        file = f"{source.stem}.{sys.implementation.cache_tag}.pyc"
        if source.suffix == ".py" and (path := scratch.joinpath(*source.parent.parts[1:], file)).exists():
            compiled[str(Path(name).parent / "__pycache__" / file)] = path
    return compiled, opened


def _not_among(contents: Contents, maps: bytes) -> list[Path]:
    """The libraries in a process's memory `maps` that are not in `contents`."""
    loaded = {Path(path) for path in re.findall(r" (/.*\.so[.\d]*)$", os.fsdecode(maps), re.M)}
    present = {path.resolve() for name, path in contents.items() if name == "loader" or ".so" in name}
    return sorted(path for path in loaded - present if not archives.GPU_DRIVER.match(path.name))


def _try_out(archive: Path, contents: Contents) -> None:
    """Unpack the archive beside itself and use it as a worker would. It may take nothing from this machine."""
    folder = archive.parent.resolve()
    archives.unpack(archive, folder / "env")
    (folder / "exercise.py").write_text(_EXERCISE)
    done = subprocess.run(
        ["/bin/sh", "-c", RUN_PACKED, "sh", "exercise"], cwd=folder, env=ONE_THREAD, capture_output=True
    )
    if done.returncode:
        lines = os.fsdecode(done.stdout + done.stderr).strip().splitlines()
        said = [line for line in lines if "error" in line.lower()][-3:] or lines[-3:]
        raise InputError("\n".join(["This Python does not work once it is packed:", *said, _CURE]))
    if outside := [path for path in _not_among(contents, done.stdout) if not path.is_relative_to(folder)]:
        raise InputError(f"This Python cannot be packed, since it loads {outside[0]} from this machine. {_CURE}")


def _fingerprint(contents: Contents) -> str:
    """Changes with any file but bytecode, which appears as modules are used."""
    hashed = hashlib.sha256()
    for name in sorted(contents):
        if "__pycache__" not in name:
            status = contents[name].stat()
            hashed.update(repr((name, status.st_size, status.st_mtime_ns)).encode())
    return hashed.hexdigest()[:16]
