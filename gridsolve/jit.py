"""How library kernels are compiled: by Numba, on first use, and cached on disk wherever that is possible."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from numba import cfunc, njit
from numba.core.caching import FunctionCache
from numba.core.ccallback import CFunc
from numba.core.typing import Signature

# Arithmetic gives infinities and NaNs in place of exceptions, which also keeps branches out of the loops.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Callable[..., object]) -> Callable:
    """`njit(cache=True)`, which alone would raise on import where no cache folder can be written."""
    # Numba's cache has no lock, so closures that shared files could be given each other's code by two processes.
    function.__qualname__ += "".join(f"_{cell.cell_contents}" for cell in function.__closure__ or ())
    try:
        compiled = njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        return njit(**_OPTIONS)(function)
    with suppress(AttributeError, ImportError):  # Another version of Numba may differ, and then loads in its own way.
        _load_without_the_compiler(compiled._cache)
    return compiled


def c_function(function: Callable[..., None], signature: Signature) -> CFunc:
    """Compiled now, and cached likewise. Other machine code can call it at its `address`."""
    try:
        return cfunc(signature, cache=True, error_model="numpy")(function)
    except RuntimeError:
        return cfunc(signature, error_model="numpy")(function)


def _load_without_the_compiler(cache: FunctionCache) -> None:
    """Numba sets up its whole compiler before it reads its cache, which is much of a small solve.

    Machine code needs only the runtime. On a miss, compiling sets up the rest.
    """
    from numba.core.runtime import rtsys

    initialize, load, guard = rtsys.initialize, cache._load_overload, cache._guard_against_spurious_io_errors

    def load_overload(signature: object, context: object) -> object:
        initialize(context)
        with guard():
            return load(signature, context)

    cache.load_overload = load_overload  # type: ignore[method-assign]
