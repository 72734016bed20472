"""Read a text log, in which each row is one arrival."""

from collections.abc import Sequence
from pathlib import Path

from ..runtime.errors import InputError
from .records import Records


def read_log(
    path: str | Path,
    *,
    time: str | None = None,
    size: str | Sequence[str] | None = None,
    time_unit: str | None = None,
    gaps: bool | None = None,
    date_order: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Records:
    """``date_order`` is "dmy" or "mdy"."""
    raise InputError(f"{path} is not a capture, and text logs cannot be read yet")
