"""The NAME=VALUE words of --set, --start, --vary and --free."""

from collections.abc import Sequence

from gridsolve.arrays import Json
from gridsolve.errors import InputError
from gridsolve.formats.toml import literal, split_values


def assignments(words: Sequence[str], flag: str = "--set") -> Json:
    """Of a name that is repeated, the last counts."""
    return {name: literal(text) for name, text in _pairs(words, flag).items()}


def variations(words: Sequence[str], flag: str = "--vary") -> dict[str, list[object]]:
    texts = _pairs(words, flag)
    if len(texts) < len(words):
        raise InputError(f"A setting is in two {flag}. Give all its values in one, as in {flag} beta=0.9,0.95.")
    return {name: [literal(value) for value in split_values(text) if value.strip()] for name, text in texts.items()}


def _pairs(words: Sequence[str], flag: str) -> dict[str, str]:
    found = {}
    for word in words:
        name, _, text = word.partition("=")
        if not name.strip() or not text.strip():
            raise InputError(f"{flag} takes NAME=VALUE with no space around the =, not `{word}`.")
        found[name.strip()] = text
    return found
