"""Standard output and error, which may be a full disk or a pipe that nobody reads."""

import io
import os
import sys
from contextlib import suppress
from typing import NoReturn, TextIO


def prepare() -> None:
    if isinstance(getattr(sys.stdout, "buffer", None), io.FileIO):
        # Under PYTHONUNBUFFERED, Python drops the rest of a write that only partly fits.
        sys.stdout = open(  # noqa: SIM115
            sys.stdout.fileno(), "w", buffering=1, encoding=sys.stdout.encoding, closefd=False
        )
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")


def leave(status: str | int | None) -> NoReturn:
    """As sys.exit, but output that could not be written is a failure with a plain cause."""
    if isinstance(error := _flush(sys.stdout), BrokenPipeError):
        status = status or 1
    elif error is not None:
        status = f"gpsq: error: cannot write to standard output: {error.strerror}"
    if isinstance(status, str) and sys.stderr is not None:
        with suppress(OSError):
            print(status, file=sys.stderr)
        status = 1
    _flush(sys.stderr)
    sys.exit(status)


def _flush(stream: TextIO | None) -> OSError | None:
    if stream is not None:
        try:
            stream.flush()
        except OSError as error:
            # Python flushes again on its way out, and would complain.
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
            return error
    return None
