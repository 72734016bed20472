"""Open a text file in whatever encoding it was saved."""

import codecs
import io
import shutil
import tempfile
from pathlib import Path
from typing import IO, TextIO

from ..runtime.errors import InputError, warn

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "an Excel workbook or a zip archive: save it as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook: save it as CSV",
    b"\x1f\x8b": "compressed: unpack it first",
}


def open_text(path: Path, encoding: str | None = None) -> TextIO:
    """A seekable stream with line ends untouched, known to decode to its end."""
    return as_text(path, open_seekable(path), encoding)


def open_seekable(path: str | Path) -> IO[bytes]:
    """The file's bytes, or a copy of them if it is a pipe."""
    try:
        raw: IO[bytes] = Path(path).open("rb")  # noqa: SIM115
        if not raw.seekable():
            with raw as pipe:
                shutil.copyfileobj(pipe, raw := tempfile.TemporaryFile())  # noqa: SIM115
            raw.seek(0)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from error
    except ValueError:
        raise InputError(f"cannot read {str(path)!r}: no file can have that name") from None
    return raw


def as_text(path: Path, raw: IO[bytes], encoding: str | None) -> TextIO:
    """As ``open_text``, for a seekable stream of the file's bytes."""
    try:
        encoding = _encoding(path, raw, encoding)
    except BaseException:
        raw.close()
        raise
    raw.seek(0)
    return io.TextIOWrapper(raw, encoding=encoding, newline="")


def _encoding(path: Path, raw: IO[bytes], given: str | None) -> str:
    raw.seek(0)
    head = raw.read(4096)
    for mark, kind in _NOT_TEXT.items():
        if head.startswith(mark):
            raise InputError(f"{path} is {kind}")
    known = next((name for mark, name in _MARKS if head.startswith(mark)), given)
    if known is None and b"\0" in head:
        even, odd = head[::2].count(0), head[1::2].count(0)
        if abs(even - odd) < len(head) // 4:
            where = head.partition(b"\0")[0].count(b"\n") + 1
            raise InputError(f"{path} is not a text file: line {where} holds a NUL byte")
        known = "utf-16-be" if even > odd else "utf-16-le"
    if (line := _first_bad_line(raw, known or "utf-8")) is None:
        return known or "utf-8"
    if known or _first_bad_line(raw, "cp1252") is not None:
        raise InputError(
            f"{path} is not {known or 'UTF-8'} text near line {line}: "
            "name its encoding with --encoding, or save it as UTF-8"
        )
    warn(
        f"{path} is not UTF-8 (line {line}), so it was read as Windows-1252. Numbers are not "
        "affected; if letters look wrong, name the code page with --encoding",
        UnicodeWarning,
    )
    return "cp1252"


def _first_bad_line(raw: IO[bytes], encoding: str) -> int | None:
    try:
        "".encode(encoding)
        decoder = codecs.getincrementaldecoder(encoding)()
    except (LookupError, ValueError):
        raise InputError(f"unknown encoding {encoding!r}") from None
    raw.seek(0)
    line = 1
    try:
        while block := raw.read(2**20):
            line += decoder.decode(block).count("\n")
        decoder.decode(b"", final=True)
    except UnicodeError as error:
        return line + block[: getattr(error, "start", 0)].count(b"\n")
    return None
