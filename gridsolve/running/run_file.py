"""A run.toml: a model, its settings, and the back end with its options."""

import os
from collections.abc import Collection
from numbers import Real
from pathlib import Path

from gridsolve.arrays import Json
from gridsolve.errors import InputError, did_you_mean
from gridsolve.formats.text import meant
from gridsolve.formats.toml import read_toml
from gridsolve.running import placement

KEYS: dict[str, tuple[type, str]] = {
    **dict.fromkeys(("model", "backend", "solver", "device"), (str, "text in quotes")),
    **dict.fromkeys(("accuracy", "budget"), (Real, "a number")),
    "workers": (int, "a whole number"),
    **dict.fromkeys(("settings", "pool"), (dict, "a table, under a line with its name in brackets")),
}


class RunFile:
    """`entries` are its keys, spelt as in `KEYS`, with values of the right types."""

    def __init__(self, file: str | os.PathLike[str]) -> None:
        self.path = path = Path(file)
        self.entries = _respelt(read_toml(path), KEYS, path)
        for key, value in self.entries.items():
            if key not in KEYS:
                hint = did_you_mean(key, KEYS)
                raise InputError(f"{path} has the unknown key `{key}`. {hint} A model's settings go under [settings].")
            if not isinstance(value, KEYS[key][0]):
                raise InputError(f"In {path}, `{key}` must be {KEYS[key][1]}.")

    def standing(self, default: str = "local") -> placement.Standing:
        """The back end with its options."""
        entries = self.entries
        pool = {key.strip().lower().replace("-", "_"): value for key, value in entries.get("pool", {}).items()}
        if isinstance(name := pool.get("container"), str) and (image := self.path.expanduser().parent / name).exists():
            pool["container"] = str(image.absolute())
        return placement.from_file(entries.get("backend", default).strip().lower(), entries.get("workers"), pool)

    def settings(self, names: Collection[str]) -> Json:
        """The table [settings], spelt as the model's `names` are."""
        settings = _respelt(self.entries.get("settings", {}), names, self.path)
        if misplaced := [key for key in settings if key in KEYS and key not in names]:
            raise InputError(f"In {self.path}, move `{misplaced[0]}` above the line [settings].")
        return settings


def _respelt(table: Json, names: Collection[str], path: Path) -> Json:
    respelt: Json = {}
    for key, value in table.items():
        if (name := meant(key, names) or key) in respelt:
            raise InputError(f"{path} gives `{name}` twice. Remove one.")
        respelt[name] = value
    return respelt
