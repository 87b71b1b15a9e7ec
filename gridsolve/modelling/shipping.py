"""Packs a model that cannot be traced for a worker: its object, and the modules and data files beside it."""

import atexit
import io
import os
import pickle
import shutil
import sys
import sysconfig
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, partial
from pathlib import Path, PurePath
from types import ModuleType

import numpy as np

from gridsolve.arrays import Array
from gridsolve.errors import InputError
from gridsolve.formats.record import Record

_opened: ContextVar[set[str] | None] = ContextVar("opened", default=None)
_MOST_BYTES = 200 * 2**20


@cache
def _listen() -> None:
    def hook(event: str, arguments: tuple[object, ...]) -> None:
        if event == "open" and (opened := _opened.get()) is not None and isinstance(arguments[0], str | PurePath):
            opened.add(os.path.abspath(arguments[0]))  # noqa: PTH100  # resolving would follow a link out of the folder

    sys.addaudithook(hook)


@contextmanager
def files_read() -> Iterator[set[str]]:
    """Collects the paths that Python opens inside the block."""
    _listen()
    opened: set[str] = set()
    token = _opened.set(opened)
    try:
        yield opened
    finally:
        _opened.reset(token)


def _module_of(model: object) -> ModuleType | None:
    """Where an object's class, or a function, was defined."""
    return sys.modules.get(getattr(model.func if isinstance(model, partial) else model, "__module__", ""))


def _folder(model: object) -> Path:
    source = getattr(_module_of(model), "__file__", None)
    return Path(source).absolute().parent if source else Path.cwd()


@cache
def _installed() -> tuple[str, ...]:
    return tuple(sysconfig.get_path(name) + os.sep for name in ("stdlib", "purelib", "platlib"))


def _is_users(path: Path, folder: Path) -> bool:
    return path.is_relative_to(folder) and not str(path).startswith(_installed())


def _modules(folder: Path) -> list[ModuleType]:
    files = {
        name: vars(module).get("__file__") for name, module in sys.modules.copy().items() if type(module) is ModuleType
    }
    return [
        sys.modules[name]
        for name, file in files.items()
        if file
        and not file.startswith(_installed())  # which spares thousands of slow comparisons of paths
        and file.endswith(".py")
        and name.partition(".")[0] not in ("gridsolve", "__main__")
        and _is_users(Path(file), folder)
    ]


def pack(model: object, opened: set[str], what: str = "The model cannot be traced, and") -> dict[str, Array]:
    """Arrays of bytes for the traced model. With a data file go its siblings of that type, as for a table by age."""
    import cloudpickle

    folder = _folder(model)
    modules = _modules(folder)
    read = [
        path
        for path in map(Path, opened)
        if _is_users(path, folder) and path.suffix not in (".py", ".pyc") and path.is_file()
    ]
    files = {*read, *(s for path in read if path.suffix for s in path.parent.glob(f"*{path.suffix}") if s.is_file())}
    sources = (getattr(module, "__file__", "") for module in (*modules, _module_of(model)))
    files |= {path for source in sources if (path := Path(source or "").absolute()).is_file()}
    if (size := sum(path.stat().st_size for path in files)) > _MOST_BYTES:
        raise InputError(
            f"The model reads data files while it runs, and those in {folder} have {size / 2**20:.0f} MB. "
            "Load what it needs at the top of its file, or give the data a folder of its own."
        )

    prefix = str(folder)

    class Pickler(cloudpickle.Pickler):
        def persistent_id(self, value: object) -> tuple[str, bool] | None:
            """A path into the model's folder is to point into the worker's copy."""
            if (type(value) is str or isinstance(value, Path)) and str(value).startswith(prefix):
                path = Path(value)
                if path.is_relative_to(folder) and (
                    path == folder or any(file.is_relative_to(path) for file in files) or path.suffix == ".py"
                ):
                    return (path.relative_to(folder).as_posix(), type(value) is str)
            return None

    stream = io.BytesIO()
    by_value = [module for module in modules if module.__name__ not in cloudpickle.list_registry_pickle_by_value()]
    try:
        for module in by_value:
            cloudpickle.register_pickle_by_value(module)
        Pickler(stream).dump(model)
    except Exception as error:
        raise InputError(f"{what} cannot be sent to workers: {error}.") from None
    finally:
        for module in by_value:
            cloudpickle.unregister_pickle_by_value(module)
    contents = {f"file:{path.relative_to(folder).as_posix()}": path.read_bytes() for path in sorted(files)}
    return {name: np.frombuffer(data, np.uint8) for name, data in {"pickle": stream.getvalue(), **contents}.items()}


def unpack(model: Record) -> tuple[object, Path | None]:
    """The user's object, and the folder in which to call it if it reads files."""
    folder = Path(tempfile.mkdtemp(prefix="gridsolve-model-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    files = {name.removeprefix("file:"): data for name, data in model.arrays.items() if name.startswith("file:")}
    for name, data in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(data.tobytes())
    sys.path.append(str(folder))  # for an import inside a method

    class Unpickler(pickle.Unpickler):
        def find_class(self, module: str, name: str) -> object:
            """In the process that packed a class, cloudpickle would overwrite the user's own with this frozen copy.

            It knows the class by the last argument but one of these two functions.
            """
            found = super().find_class(module, name)
            if module.startswith("cloudpickle") and name in ("_make_skeleton_class", "_make_skeleton_enum"):
                return lambda *arguments: found(*arguments[:-2], None, arguments[-1])
            return found

        def persistent_load(self, saved: tuple[str, bool]) -> str | Path:
            return str(folder / saved[0]) if saved[1] else folder / saved[0]

    has_data = any(not name.endswith(".py") for name in files)
    return Unpickler(io.BytesIO(model.arrays["pickle"].tobytes())).load(), folder if has_data else None
