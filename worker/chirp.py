"""A client for Chirp, by which a running job reaches files on the submit machine through HTCondor's own channel.

htchirp is not used, since it spins for ever on a closed connection and cannot fetch a large file.
"""

import errno
import os
import re
import socket
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")

_CHUNK = 1 << 23
_TIMEOUT = 1200.0  # the starter blocks while it reconnects to a restarted schedd
_PAUSES = (0.1, 1.0)

# The codes are those of HTCondor's chirp_protocol.h.
_ERRORS = {
    -1: errno.EACCES,
    -2: errno.EACCES,
    -3: errno.ENOENT,
    -5: errno.EFBIG,
    -6: errno.ENOSPC,
    -7: errno.ENOMEM,
    -8: errno.EINVAL,
    -9: errno.EMFILE,
    -10: errno.EBUSY,
    -11: errno.EAGAIN,
    -12: errno.EBADF,
}
_PASSING = (errno.EBUSY, errno.EAGAIN, errno.EBADF)  # A shadow that reconnects has none of the old one's descriptors.


class Chirp:
    """Paths are relative to the job's initial directory.

    Every failure is an `OSError`. The client can go on after any but a `ConnectionError`.
    """

    def __init__(self) -> None:
        host, port, cookie = Path(os.environ.get("_CONDOR_CHIRP_CONFIG", ".chirp.config")).read_text().split()
        self._socket = socket.create_connection((host, int(port)), _TIMEOUT)
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._replies = self._socket.makefile("rb")
        self._call("cookie", cookie)

    def read(self, path: str) -> bytes:
        def read_all(descriptor: int) -> bytes:
            chunks = []
            size = 1 << 16  # The starter and the shadow allocate all that is asked for, and most files are small.
            while count := self._call("read", descriptor, size):
                chunks.append(self._receive(count))
                size = _CHUNK if count == size else 1 << 16
            return b"".join(chunks)

        return self._with_file(path, "r", read_all)

    def write(self, path: str, data: bytes, draft: str) -> None:
        """Write `draft` and then rename it, so that no reader sees a part of `path`."""

        def write_all(descriptor: int) -> None:
            start = 0
            while chunk := data[start : start + _CHUNK]:
                if not (count := self._call("write", descriptor, len(chunk), payload=chunk)):
                    raise OSError(errno.EIO, "Chirp wrote nothing")
                start += count

        self._with_file(draft, "wct", write_all)
        self._call("rename", draft, path)

    def close(self) -> None:
        self._replies.close()
        self._socket.close()

    def _with_file(self, path: str, flags: str, use: Callable[[int], T]) -> T:
        """What `use` makes of the open file. After a passing fault, it starts again."""
        pauses = list(_PAUSES)
        while True:
            try:
                return self._once(path, flags, use)
            except OSError as error:
                if error.errno not in _PASSING or not pauses:
                    if error.errno:
                        error.filename = path
                    raise
                time.sleep(pauses.pop(0))

    def _once(self, path: str, flags: str, use: Callable[[int], T]) -> T:
        descriptor = self._call("open", path, flags, 0o644)
        self._receive()  # the file's status
        try:
            found = use(descriptor)
        except ConnectionError:
            raise
        except OSError:
            with suppress(OSError):
                self._call("close", descriptor)
            raise
        self._call("close", descriptor)
        return found

    def _call(self, *words: object, payload: bytes = b"") -> int:
        line = " ".join(re.sub(r"([\\\s])", r"\\\1", str(word)) for word in words)
        try:
            self._socket.sendall(f"{line}\n".encode() + payload)
            code = int(self._receive())
        except (OSError, ValueError) as error:
            raise ConnectionError(f"Chirp did not answer `{words[0]}`: {error}") from None
        if code < 0:
            number = _ERRORS.get(code, errno.EIO)
            raise OSError(number, f"{os.strerror(number)} on the submit machine (Chirp's error {code} in `{words[0]}`)")
        return code

    def _receive(self, count: int | None = None) -> bytes:
        """So many bytes, or else a line. After a timeout too, later answers could not be matched to their calls."""
        try:
            data = self._replies.readline() if count is None else self._replies.read(count)
        except OSError as error:
            raise ConnectionError(str(error)) from None
        if not (data.endswith(b"\n") if count is None else len(data) == count):
            raise ConnectionError("HTCondor closed the connection")
        return data
