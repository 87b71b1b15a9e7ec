"""A run.toml: a model, its settings, and the back end with its options."""

import os
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from gridsolve.errors import InputError, did_you_mean
from gridsolve.formats.text import meant
from gridsolve.formats.toml import read_toml
from gridsolve.running import placement

KEYS: dict[str, tuple[type, str]] = {
    **dict.fromkeys(("model", "backend", "solver", "device"), (str, "text in quotes")),
    "workers": (int, "a whole number"),
    **dict.fromkeys(("settings", "pool"), (dict, "a table, under a line with its name in brackets")),
}


def read_standing(file: str | os.PathLike[str], default: str = "local") -> dict[str, Any]:
    """A run.toml's back end with its options. The model is left alone."""
    path = Path(file)
    document = read_document(path)
    pool = {key.strip().lower().replace("-", "_"): value for key, value in document.get("pool", {}).items()}
    if isinstance(name := pool.get("container"), str) and (image := path.expanduser().parent / name).exists():
        pool["container"] = str(image.absolute())
    return placement.from_file(document.get("backend", default).strip().lower(), document.get("workers"), pool)


def read_document(path: Path) -> dict[str, Any]:
    document = _respelt(read_toml(path), KEYS, path)
    for key, value in document.items():
        if key not in KEYS:
            hint = did_you_mean(key, KEYS)
            raise InputError(f"{path} has the unknown key `{key}`. {hint} A model's settings go under [settings].")
        if not isinstance(value, KEYS[key][0]):
            raise InputError(f"In {path}, `{key}` must be {KEYS[key][1]}.")
    return document


def read_settings(path: Path, names: Collection[str]) -> dict[str, Any]:
    """The table [settings], spelt as the model's `names` are."""
    settings = _respelt(read_document(path).get("settings", {}), names, path)
    if misplaced := [key for key in settings if key in KEYS and key not in names]:
        raise InputError(f"In {path}, move `{misplaced[0]}` above the line [settings].")
    return settings


def _respelt(table: Mapping[str, Any], names: Collection[str], path: Path) -> dict[str, Any]:
    respelt: dict[str, Any] = {}
    for key, value in table.items():
        if (name := meant(key, names) or key) in respelt:
            raise InputError(f"{path} gives `{name}` twice. Remove one.")
        respelt[name] = value
    return respelt
