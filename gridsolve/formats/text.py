"""Text in and out: files as editors and spreadsheets save them, names as people type them, and figures in messages."""

import codecs
import gzip
import io
import os
import re
import sys
import unicodedata
import zlib
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TextIO

from gridsolve.errors import InputError

UNREADABLE = "\ufffd"
"""Stands for a byte of a legacy code page, which is harmless in a title or a comment."""

_INVISIBLE = "\ufeff\u200b\u200c\u200d\u200e\u200f\u2060\x00\x1a"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_GZIP = b"\x1f\x8b"
_NOT_TEXT = {
    (b"PK\x03\x04",): "a workbook or a zip archive",
    (b"\xd0\xcf\x11\xe0",): "an Excel workbook",
    (b"BZh9", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd", b"7z\xbc\xaf", b"Rar!", _GZIP): "compressed",
    (b"PAR1",): "a Parquet file",
    (b"ARROW1", b"FEA1"): "a Feather file",
    (b"<stata_dta>",): "a Stata file",
    (b"RDX2\n", b"RDX3\n", b"X\n\x00\x00"): "an R data file",
    (b"MATLAB 5", b"MATLAB 7"): "a MATLAB file",
    (b"\x89HDF",): "an HDF5 file",
    (b"\x93NUMPY",): "a NumPy file",
    (b"%PDF",): "a PDF file",
    (b"{\\rtf",): "rich text",
}
_HEAD = 256
"""The bytes by which a file's kind and encoding are told."""

_MOST_CONTROL_CHARACTERS = 2
"""A file with more in its head is taken to be binary."""


@contextmanager
def open_text(path: str | os.PathLike[str]) -> Iterator[TextIO]:
    """The file, or standard input for "-", in the encoding that its first bytes show and with any line ending.

    It may be compressed with gzip.
    """
    try:
        raw: Any = open(sys.stdin.fileno(), "rb", closefd=False) if path == "-" else Path(path).expanduser().open("rb")  # noqa: SIM115
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    with raw, io.BufferedReader(gzip.GzipFile(fileobj=raw)) if raw.peek(2).startswith(_GZIP) else raw as data:
        try:
            head = data.peek(_HEAD)[:_HEAD]
            what = next((what for magic, what in _NOT_TEXT.items() if head.startswith(magic)), None)
            controls = re.findall("[\x00-\x08\x0e-\x19]", head.decode(_encoding(head), "replace").rstrip("\0"))
            if what or len(controls) > _MOST_CONTROL_CHARACTERS:
                raise InputError(f"{path} is {what or 'a binary file'}. Save it as plain text: a table as CSV.")
            yield io.TextIOWrapper(data, _encoding(head), errors="replace")
        except (EOFError, gzip.BadGzipFile, zlib.error) as error:
            raise InputError(f"{path} is a damaged gzip file: {error}. Copy it again.") from None


def _encoding(head: bytes) -> str:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if head.count(0) > len(head) / 4:  # Every other byte of ASCII in UTF-16 is zero.
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return "utf-8-sig"


def trimmed(text: str) -> str:
    """Without the spaces around it, and the invisible characters that pasting and joining files leave."""
    return text.strip().strip(_INVISIBLE).strip()


def meant(typed: str, names: Collection[str]) -> str | None:
    """The one name that `typed` is, apart from letter case, spaces, dots, hyphens and underscores."""
    typed = trimmed(typed)
    if typed in names:
        return typed
    for fold in (_joined, lambda name: _joined(name).casefold()):
        if len(found := [name for name in names if fold(name) == fold(typed)]) == 1:
            return found[0]
    return None


def _joined(name: str) -> str:
    return re.sub(r"[\s._-]", "", unicodedata.normalize("NFKC", name))


def aligned(rows: Sequence[Sequence[str]], indent: str = "") -> str:
    """Rows of cells as lines whose columns line up."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(indent + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def rough(error: float) -> str:
    """As in 3e-4, or 57% for a large one."""
    if error >= 0.095 or not error:
        return f"{error:,.0%}" if error else "0"
    return f"{error:.1e}".replace("e-0", "e-").replace(".0e", "e")


def accuracy_text(accuracy: Mapping[str, float]) -> str:
    """As in "3e-4, within the target of 1e-3"."""
    side = "within" if accuracy["met"] else "above"
    return f"{rough(accuracy['estimate'])}, {side} the target of {rough(accuracy['target'])}"
