"""TOML: a whole file, and the single value of a setting."""

import datetime
import os
import re
import tomllib
from contextlib import suppress
from itertools import accumulate

from gridsolve.arrays import Json
from gridsolve.errors import InputError
from gridsolve.formats.text import UNREADABLE, open_text, trimmed

_DEEPEST = 50
_TOO_DEEP = f"has lists or tables nested more than {_DEEPEST} deep. Check its brackets."
_HINTS = (
    (r"[“”‘’„]", 'Use straight quotes, as in "text".'),
    (r'".*\\', "Write a path with forward slashes, or in 'single quotes'."),
    (r"=\s*-?\d+,\d", "Write a decimal point, as in 0.95, and a list in brackets, as in [1, 2]."),
    (r"=\s*-?(\.\d|\d+\.(?!\d))", "A number needs a digit on each side of its point, as in 0.95."),
    (r"=\s*(True|False|TRUE|FALSE)\b", "Write true or false in lower case."),
    (r"=\s*[^\W\d]", 'Put text in quotes, as in model = "growth".'),
    (r"^[^=\[]*$", "A line is `name = value` or `[table]`, and a title or comment starts with #."),
)


def read_toml(path: str | os.PathLike[str]) -> Json:
    with open_text(path) as file:
        lines = [trimmed(line).replace("\xa0", " ") for line in file]
    try:
        document = tomllib.loads("\n".join([*lines, ""]))
        _refuse_deep(document, path)
    except RecursionError:
        raise InputError(f"{path} {_TOO_DEEP}") from None
    except tomllib.TOMLDecodeError as error:
        cause, _, place = str(error).partition(" (at ")
        number = int(found[1]) if (found := re.match(r"line (\d+)", place)) else len(lines)
        line = lines[min(number, len(lines)) - 1]
        hints = [] if _is_toml(line) else [hint for form, hint in _HINTS if re.search(form, line)]
        raise InputError(" ".join([f"{path}, line {number}: {cause}.", *hints[:1]]) + f"\n  {line[:200]}") from None
    if UNREADABLE in repr(document):
        raise InputError(f"{path} has a name or value in an unknown encoding. Save it as UTF-8.")
    return document


def _refuse_deep(document: Json, source: object) -> None:
    level: list[object] = [document]
    for _ in range(_DEEPEST):
        nested = (part.values() if isinstance(part, dict) else part for part in level if isinstance(part, dict | list))
        if not (level := [entry for part in nested for entry in part]):
            return
    raise InputError(f"{source} {_TOO_DEEP}")


def _is_toml(line: str) -> bool:
    """A line that is sound by itself clashes with another, as when a key is given twice."""
    try:
        tomllib.loads(line)
    except (tomllib.TOMLDecodeError, RecursionError):
        return False
    return True


def literal(text: str) -> object:
    """A TOML value, a number or truth value as Python or a spreadsheet writes it, or else the bare word."""
    text = trimmed(text)
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    if max(accumulate((letter in "[{") - (letter in "]}") for letter in text), default=0) >= _DEEPEST:
        raise InputError(f"The value {text:.20}... {_TOO_DEEP}")
    with suppress(tomllib.TOMLDecodeError):
        document = tomllib.loads(f"value = {text}")
        _refuse_deep(document, f"The value {text:.20}...")
        if len(document) == 1 and not isinstance(document["value"], datetime.date | datetime.time):
            return document["value"]
    with suppress(ValueError):
        return float(text.replace("−", "-"))
    if text.startswith("[") and text.endswith("]"):
        return [literal(item) for item in split_values(text[1:-1])]
    return text


def split_values(text: str) -> list[str]:
    """The parts of `text` between the commas that are outside brackets and quotes."""
    parts, depth = [""], 0
    for token in re.findall(r"\"[^\"]*\"|'[^']*'|.", text, re.DOTALL):
        depth += (token in ("[", "{")) - (token in ("]", "}"))
        if token == "," and depth == 0:
            parts.append("")
        else:
            parts[-1] += token
    return parts
