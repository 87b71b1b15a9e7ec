"""How library kernels are compiled: by Numba, on first use, and cached on disk wherever that is possible.

The cache builds on parts of Numba that are not public, which is why pyproject.toml bounds its version.
"""

import hashlib
import pickle
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba import njit
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.ccallback import CFunc
from numba.core.dispatcher import Dispatcher
from numba.core.runtime import rtsys
from numba.core.typing import Signature

# Arithmetic gives infinities and NaNs in place of exceptions, which also keeps branches out of the loops.
_OPTIONS = {"error_model": "numpy"}


def kernel(function: Callable[..., object]) -> Callable:
    """As `njit(cache=True)`, but no fault of the cache costs more than a compilation."""
    # Numba's cache has no lock, so closures that shared files could be given each other's code by two processes.
    function.__qualname__ += "".join(f"_{cell.cell_contents}" for cell in function.__closure__ or ())
    options: dict[str, Any] = {**_OPTIONS, "no_cfunc_wrapper": True}
    compiled = njit(**options)(function)
    with suppress(RuntimeError):  # No cache folder can be written.
        compiled._cache = _Cache(function)
    return compiled


def c_function(function: Callable[..., None], signature: Signature) -> CFunc:
    """Compiled now, and cached likewise. Other machine code can call it at its `address`."""
    compiled = CFunc(function, (signature.args, signature.return_type), {}, dict(_OPTIONS))
    with suppress(RuntimeError):
        vars(compiled)["_cache"] = _Cache(function)
    compiled.compile()
    return compiled


class _Cache(FunctionCache):
    """Numba's own goes stale only with the function's file, though a kernel holds code and constants from others."""

    def __init__(self, function: Callable[..., object]) -> None:
        super().__init__(function)
        callees = [value.py_func for value in function.__globals__.values() if isinstance(value, Dispatcher)]
        folders = {Path(each.__code__.co_filename).parent for each in (function, *callees)}
        stamp = sorted(map(_hash_of_sources, folders))
        self._cache_file = _CheckedFiles(self._cache_path, self._impl.filename_base, stamp)

    def load_overload(self, signature: object, context: object) -> object:
        # Numba would set up its whole compiler first, which is much of a small solve. Machine code needs only this.
        rtsys.initialize(context)
        try:
            return self._load_overload(signature, context)
        except Exception:  # A damaged pickle can raise anything.
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: object, compiled: object) -> None:
        with suppress(Exception):  # The disk may be full, or a damaged index read-only.
            self._save_overload(signature, compiled)


class _CheckedFiles(IndexDataCacheFile):
    """Machine code is kept with a checksum, since damaged code would run."""

    def save(self, key: object, data: object) -> None:
        pickled = self._dump(data)
        super().save(key, (hashlib.sha256(pickled).digest(), pickled))

    def load(self, key: object) -> object:
        checksum, pickled = super().load(key) or (b"", b"")
        return pickle.loads(pickled) if hashlib.sha256(pickled).digest() == checksum else None


@cache
def _hash_of_sources(folder: Path) -> str:
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(folder.glob("*.py")))).hexdigest()
