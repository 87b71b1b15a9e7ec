"""Arithmetic on one thread, since a sum that BLAS splits over threads depends on their number."""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import lru_cache

from threadpoolctl import ThreadpoolController

ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
"""The environment in which a library starts with one thread."""

_guard = threading.Lock()
_limits = ExitStack()
_users = 0


@contextmanager
def one_thread() -> Iterator[None]:
    """Limit the libraries that are loaded, and those that load meanwhile. Blocks may nest and overlap."""
    global _users
    with _guard:
        if _users == 0:
            _limits.enter_context(_limited())
        _users += 1
    try:
        yield
    finally:
        with _guard:
            _users -= 1
            if _users == 0:
                _limits.close()


@lru_cache(maxsize=1)
def _libraries(modules: int) -> ThreadpoolController:
    """The scan takes milliseconds, so it is made again only when an import may have loaded a library."""
    return ThreadpoolController()


@contextmanager
def _limited() -> Iterator[None]:
    environment = {name: os.environ.get(name) for name in ONE_THREAD}
    threads = {library.filepath: library.num_threads for library in _libraries(len(sys.modules)).lib_controllers}
    os.environ.update(ONE_THREAD)
    for library in _libraries(len(sys.modules)).lib_controllers:
        library.set_num_threads(1)
    try:
        yield
    finally:
        for name, value in environment.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value
        # A library that loaded meanwhile, such as SciPy's BLAS, gets as many threads as the others had.
        for library in _libraries(len(sys.modules)).lib_controllers:
            library.set_num_threads(threads.get(library.filepath) or max(threads.values(), default=1))
