"""The command line, a thin layer over the Python functions."""

import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import redirect_stdout
from pkgutil import resolve_name

from gridsolve.cli.console import Output, tell
from gridsolve.cli.parser import parse
from gridsolve.errors import GridsolveError, InputError


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns the exit status: 0 done, 2 bad input, 3 not converged or failed, 130 interrupted."""
    try:
        options, output = parse(sys.argv[1:] if arguments is None else arguments), Output(sys.stdout)
        with redirect_stdout(sys.stderr), warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: tell(f"Warning: {message}")
            return resolve_name(f"gridsolve.cli.{options.function}")(options, output) or 0
    except SystemExit as stop:  # argparse has printed the help or the version.
        return int(stop.code or 0)
    except GridsolveError as error:
        return _fail(str(error), 2 if isinstance(error, InputError) else 3)
    except KeyboardInterrupt:
        return 130
    except MemoryError:
        return _fail("Out of memory. Ask for less, or use a machine with more.", 3)
    except BrokenPipeError:  # The reader, such as `head`, has all that it wants.
        _drop_output()
        return 0
    except OSError as error:
        _drop_output()
        return _fail(f"{error.filename or 'Cannot write the output'}: {error.strerror or error}.", 3)


def _fail(message: str, status: int) -> int:
    tell(f"Error: {message}")
    return status


def _drop_output() -> None:
    """Python would try again to write what is buffered as it exits, and complain."""
    if (stream := sys.__stdout__) and stream is sys.stdout:
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
