"""The errors and warnings that gpsq raises on purpose."""

import sys
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from difflib import get_close_matches
from numbers import Integral
from types import FrameType
from typing import NamedTuple

import numpy as np

# This file is also copied into exported packages, which have names of their own.
PACKAGE = __name__.partition(".")[0]


class Error(Exception):
    """Base class of every error that gpsq raises on purpose."""


class InputError(Error, ValueError):
    """The caller's model, parameters, options or files are invalid."""


class BuildError(Error):
    """Generated code could not be compiled or loaded."""


class AccuracyWarning(UserWarning):
    """A result may be less accurate than was asked for."""


# Tracebacks and pickles then use the public names.
for _public in (Error, InputError, AccuracyWarning):
    _public.__module__ = PACKAGE


class Finding(NamedTuple):
    """A warning that a result keeps. Its ``kind`` is one word, and its ``message`` a sentence."""

    kind: str
    message: str


_HEARD: ContextVar[list[Finding] | None] = ContextVar("heard", default=None)


@contextmanager
def listening() -> Iterator[list[Finding]]:
    """Also list the warnings of this thread, whatever the filters do with them."""
    heard: list[Finding] = []
    token = _HEARD.set(heard)
    try:
        yield heard
    finally:
        _HEARD.reset(token)


def warn(message: str, category: type[Warning] = AccuracyWarning, kind: str = "other") -> None:
    """Warn at the first caller outside this package."""
    if (heard := _HEARD.get()) is not None:
        heard.append(Finding(kind, message))
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] == PACKAGE:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def suggestion(word: str, known: Collection[str]) -> str:
    close = [name for name in known if name.lower() == word.lower()]
    close = close or get_close_matches(word, list(known), n=1)
    return f" (did you mean {close[0]!r}?)" if close else ""


def yes_or_no(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, not {str(value)[:60]}")
    return bool(value)


def require_two(classes: int, wanted: str) -> None:
    if classes != 2:
        raise InputError(f"{wanted} exists only for two classes")


def one_of(name: str, value: object, options: Collection[object]) -> None:
    if type(value) is str and value in options:
        return  # the general test takes a microsecond
    if isinstance(value, bool) or not isinstance(value, str | Integral) or value not in options:
        listed = ", ".join(map(repr, options))
        raise InputError(f"{name} must be one of {listed}, not {value!r}")


def whole_number(name: str, value: object, low: int, high: int) -> int:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        raise InputError(f"{name} must be a whole number from {low} to {high}, not {value!r}")
    return int(value)
