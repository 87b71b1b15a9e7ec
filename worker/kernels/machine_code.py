"""Compiles LLVM source for this processor with Numba's code generator, and caches the result by content."""

import contextlib
import ctypes
import hashlib
import os
import tempfile
import threading
from collections.abc import Callable, Iterator
from pathlib import Path

import llvmlite.binding as llvm

from gridsolve.processor import name_and_features

CACHE_BYTES = 200 * 10**6
_COMPILER = threading.Lock()  # LLVM's context is not safe for threads, which an executor may use


def cache_folder() -> Path:
    if "GRIDSOLVE_CACHE" in os.environ:
        return Path(os.environ["GRIDSOLVE_CACHE"])
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "gridsolve")  # noqa: PTH111


def _machine() -> llvm.TargetMachine:
    name, features = name_and_features()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    relocation = "static" if target.name.startswith("x86") else "default"
    return target.create_target_machine(name, features, opt=2, reloc=relocation, codemodel="jitdefault", jit=True)


def _module(source: str) -> llvm.ModuleRef:
    module = llvm.parse_assembly(source)
    module.triple = llvm.get_process_triple()
    module.verify()
    return module


@contextlib.contextmanager
def _in_source_order() -> Iterator[None]:
    """Turns off LLVM's scheduler, which finishes a polynomial's value before its slopes, and spills all they share.

    The option holds for the whole process, so it is turned on again for Numba.
    """
    llvm.set_option("gridsolve", "-enable-misched=false")
    try:
        yield
    finally:
        llvm.set_option("gridsolve", "-enable-misched=true")


def assembly(source: str) -> str:
    with _COMPILER, _in_source_order():
        return _machine().emit_assembly(_module(source))


def load(source: str) -> Callable[[int], None]:
    """The function `run` of `source`."""
    with _COMPILER:
        # The key holds the processor, since one folder may serve a whole pool.
        target = llvm.get_process_triple(), name_and_features()
        key = hashlib.sha256(repr((source, target, llvm.llvm_version_info)).encode()).hexdigest()
        path = cache_folder() / "kernels" / key
        code = _read(path)
        if code is None:
            with _in_source_order():
                code = _machine().emit_object(_module(source))
            _write(path, code)
        engine = llvm.create_mcjit_compiler(_module(""), _machine())
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        engine.finalize_object()
        run = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(engine.get_function_address("run"))
    run.engine = engine  # type: ignore[attr-defined]  # the code lives as long as its engine
    return run


def _read(path: Path) -> bytes | None:
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    return stored[32:] if hashlib.sha256(stored[32:]).digest() == stored[:32] else None


def _write(path: Path, code: bytes) -> None:
    """A folder that cannot be written only costs the next process a compilation."""
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
            file.write(hashlib.sha256(code).digest() + code)
        Path(file.name).replace(path)
        if path.name.startswith("0"):  # One write in sixteen pays for a look through the folder.
            prune(path.parent)


def prune(folder: Path, limit: int = CACHE_BYTES) -> None:
    """Deletes the kernels that were used longest ago, until the rest fit in `limit` bytes."""
    for entry in sorted(os.scandir(folder), key=lambda entry: -entry.stat().st_mtime):
        if (limit := limit - entry.stat().st_size) < 0:
            Path(entry.path).unlink(missing_ok=True)
