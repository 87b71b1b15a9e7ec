"""Turns an exception in a user's model into a short message that shows the user's own line."""

import dis
import linecache
import os
import sys
import sysconfig
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

from gridsolve.errors import GridsolveError, InputError

LIBRARIES = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})


def is_ours(frame: FrameType) -> bool:
    module = frame.f_globals.get("__name__", "")
    is_built_in_model = module.startswith("gridsolve.models.")
    return module.partition(".")[0] in ("gridsolve", "numpy", "contextlib") and not is_built_in_model


def _line(frame: FrameType, number: int) -> str:
    file = frame.f_code.co_filename
    if file == "<dynamic-code>":  # what cloudpickle calls the code that it carried
        file = frame.f_globals.get("__file__", "the model")
    text = linecache.getline(file, number).strip()
    return f"{os.path.basename(file)}, line {number}" + (f": {text}" if text else "")  # noqa: PTH119  # PurePath is slow


def running_line() -> str:
    """The innermost line on the stack that is a model's."""
    frame = sys._getframe(1)
    while is_ours(frame) and frame.f_back:
        frame = frame.f_back
    return _line(frame, frame.f_lineno)


def failing_line(error: BaseException) -> str:
    """The innermost line of the model on the way to `error`, or nothing."""
    frames = [(frame, number) for frame, number in traceback.walk_tb(error.__traceback__) if not is_ours(frame)]
    own = [
        (frame, number) for frame, number in frames if not frame.f_code.co_filename.startswith((*LIBRARIES, "<frozen"))
    ]
    return _line(*(own[-1] if own else frames[0])) if frames else ""


def _at_caret(error: BaseException) -> bool:
    """Whether the operator ^ raised `error`."""
    link = error.__traceback__
    while link:
        if any(i.offset == link.tb_lasti and i.argrepr in ("^", "^=") for i in dis.Bytecode(link.tb_frame.f_code)):
            return True
        link = link.tb_next
    return False


@contextmanager
def blamed(what: str) -> Iterator[None]:
    """Inside, any exception becomes an InputError that says `what` failed, why and where."""
    try:
        yield
    except Exception as error:
        line = failing_line(error)
        if isinstance(error, GridsolveError):
            *_, (raiser, _) = traceback.walk_tb(error.__traceback__)
            # A model's own `raise` has the message in it, so that line would add nothing.
            raise InputError(f"{error}\n  in {line}" if line and is_ours(raiser) else str(error)) from None
        if isinstance(error, TypeError) and _at_caret(error):
            cause = "TypeError: in Python a power is a ** b, not a ^ b."
        else:
            cause = f"{type(error).__name__}: {error}"
        raise InputError(f"{what} failed with {cause}" + (f"\n  in {line}" if line else "")) from None
