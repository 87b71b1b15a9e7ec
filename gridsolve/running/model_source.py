"""Finds the model that a user names: a built-in one, or a class or object in a Python file."""

import hashlib
import linecache
import sys
import traceback
import types
from contextlib import suppress
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path

from gridsolve.errors import InputError, did_you_mean
from gridsolve.formats.text import meant, open_text
from gridsolve.modelling.model import Model
from gridsolve.modelling.settings import is_users
from gridsolve.modelling.user_code import blamed

Source = Model | type[Model]

_GUARD = 'Put its script under `if __name__ == "__main__":`.'

_added_folders: set[Path] = set()
"""The folders of model files, which were put on the import path."""


def built_in() -> dict[str, type[Model]]:
    from gridsolve.models import _BY_NAME

    return dict(_BY_NAME)


def find_model(name: str, folder: Path = Path()) -> Source:
    """`name` is a built-in model, `file.py` or `file.py:Class`, with the file relative to `folder`."""
    file, _, member = (name, "", "") if name.lower().endswith(".py") else name.rpartition(":")
    if file.lower().endswith(".py"):
        return _from_file(folder / Path(file).expanduser(), member)
    models = built_in()
    if found := meant(name, models):
        return models[found]
    if (folder / f"{name}.py").is_file():
        hint = f"Did you mean `{name}.py`?"
    elif (folder / name / "manifest.json").is_file():
        hint = "It is a run, which `resume` goes on with, and `--start-from` starts another from."
    else:
        hint = did_you_mean(name, models)
    raise InputError(f"`{name}` is not a built-in model, a .py file or a .toml file. {hint}")


def find_function(name: str, default: str) -> types.FunctionType:
    """`name` is `file.py:function`, or `file.py` for the function called `default`."""
    file, _, member = (name, "", default) if name.lower().endswith(".py") else name.rpartition(":")
    if not file.lower().endswith(".py"):
        raise InputError(
            f"Name the function `{default}` by its file, as in mine.py or mine.py:{default}, not `{name}`."
        )
    module = _execute(Path(file).expanduser())
    functions = {key: value for key, value in vars(module).items() if isinstance(value, types.FunctionType)}
    if member not in functions:
        raise InputError(f"{file} has no function `{member}`. {did_you_mean(member, functions)}")
    return functions[member]


def _from_file(path: Path, member: str) -> Source:
    module = _execute(path)
    models = {name: value for name, value in vars(module).items() if is_model(value)}
    if member:
        if member not in models:
            raise InputError(f"{path} has no model `{member}`. {did_you_mean(member, models)}")
        return models[member]
    # By identity, since one model may have two names, and a user's dataclass may have no hash.
    classes = {id(m): name for name, m in models.items() if isinstance(m, type) and m.__module__ == module.__name__}
    found = classes or {id(model): name for name, model in models.items() if not isinstance(model, type)}
    names = list(found.values())
    if not names:
        raise InputError(f"{path} defines no model: a class that derives from gs.Bellman, gs.Equilibrium or gs.HJB.")
    if len(names) > 1:
        raise InputError(f"{path} has several models: {', '.join(names)}. Name one, as in {path}:{names[-1]}.")
    return models[names[0]]


def is_model(value: object) -> bool:
    if isinstance(value, type):
        return issubclass(value, Model) and is_users(value)
    return isinstance(value, Model)


def _execute(path: Path) -> types.ModuleType:
    """Runs the file as an import would, under a name that no other module has."""
    with open_text(path) as file:
        source = file.read()
    location = str(path.absolute())
    module = types.ModuleType(f"model_{hashlib.sha256(path.name.encode()).hexdigest()[:8]}")
    module.__file__ = location
    linecache.cache[location] = (len(source), None, source.splitlines(keepends=True), location)
    try:
        code = compile(source, location, "exec", dont_inherit=True)
    except (SyntaxError, ValueError) as error:
        line = f", line {error.lineno}" if isinstance(error, SyntaxError) and error.lineno else ""
        text = (getattr(error, "text", "") or "").strip()
        raise InputError(f"{path}{line}: {getattr(error, 'msg', error)}." + f"\n  {text}" * bool(text)) from None
    sys.modules[module.__name__] = module
    _import_from(path.absolute().parent)
    try:
        with blamed(str(path)):
            exec(code, vars(module))
    except SystemExit:
        raise InputError(f"{path} exits when it is read. {_GUARD}") from None
    except InputError as error:
        frames = traceback.walk_tb(error.__context__.__traceback__ if error.__context__ else None)
        if any(frame.f_globals.get("__name__") == "gridsolve.solving" for frame, _ in frames):
            raise InputError(f"{path} starts a run of its own when it is read. {_GUARD} It failed:\n{error}") from None
        raise
    return module


def _import_from(folder: Path) -> None:
    """Lets a model import the modules beside it, in place of any with the same names beside an earlier model."""
    earlier = {other for other in _added_folders - {folder} if str(other) in sys.path}
    names: list[str] = []
    with suppress(OSError):
        names = [entry.name.removesuffix(".py") for entry in folder.iterdir()] if earlier else []
    clashing = [name for name in names if _folder_of(getattr(sys.modules.get(name), "__spec__", None)) in earlier]
    if str(folder) not in sys.path:
        sys.path.append(str(folder))  # After the libraries, so that a random.py beside the model hides nothing.
        _added_folders.add(folder)
    sys.path.sort(key=lambda entry: entry in map(str, earlier))
    stale = {name for name in clashing if _folder_of(PathFinder.find_spec(name)) == folder}
    for name in [name for name in sys.modules if name.partition(".")[0] in stale]:
        del sys.modules[name]


def _folder_of(spec: ModuleSpec | None) -> Path | None:
    """The folder on the import path in which a module or package was found."""
    place = spec and next(iter(spec.submodule_search_locations or ()), spec.origin)
    return Path(place).parent if place else None
