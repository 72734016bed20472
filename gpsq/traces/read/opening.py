"""Open a trace's bytes, from a file or standard input, and packed or not."""

import codecs
import io
import re
import shutil
import sys
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from ...files.text import open_seekable
from ...runtime.errors import InputError, warn
from .archives import packing, unpacker

# Traffic shrinks far less than this, as its times differ. Endless repeats shrink 400 to 1000 times.
MAX_EXPANSION = 300
# An archive that unpacks to less than this does no harm, however well it is packed.
HARMLESS_BYTES = 2**26
_BLOCK = 2**20
_START = 1024
_TO_CSV = "write it as CSV, as with pandas.read_{}(FILE).to_csv('log.csv', index=False)"
_OTHER_FORMATS = {
    rb"\(\xb5/\xfd": "packed with zstd: unpack it first",
    rb'\x04"M\x18': "packed with lz4: unpack it first",
    rb"PK\x03\x04": "a zip archive or an Excel workbook: unpack it, or save it as CSV",
    rb"snoop\0|GMBU": "a capture of snoop or Network Monitor: convert it with editcap -F pcapng",
    rb"7z\xbc\xaf|Rar!\x1a|.{257}ustar(\0|  \0)": "a 7z, rar or tar archive: unpack it first",
    rb"\xd0\xcf\x11\xe0": "an Excel workbook: save it as CSV",
    rb"PAR[1E][\0-\x08\x15-\x1f]": f"a Parquet file: {_TO_CSV.format('parquet')}",
    rb"ARROW1\0|FEA1.{0,16}\0": f"an Arrow or Feather file: {_TO_CSV.format('feather')}",
    rb"\xff{4}..\0\0\x10\0\0\0": "an Arrow stream: write it as CSV, as with pyarrow.csv.write_csv",
    rb"ORC.{0,256}[\0-\x08]": f"an ORC file: {_TO_CSV.format('orc')}",
    rb"SQLite format 3\0": "an SQLite database: export its table, as with "
    "sqlite3 -csv -header FILE 'select * from TABLE'",
}
# Text for the eye, whose lines differ by protocol. Only some of it happens to have columns.
_PRINTOUTS = {
    rb"(?m)^ *([0-9]+ +)?([0-9-]{10} )?[0-9:]+\.[0-9]+ (\S+ +(In|Out|[BMP]) +)?"
    rb"(IP6? (\S+ > |\(tos |\(flowlabel |\(class |\(hlim )|ARP, |\S+ > \S+, ethertype )": (
        "tcpdump's text, whose lengths leave out the headers: "
        "give the capture itself, from tcpdump -w FILE"
    ),
    rb"(?m)^ *[0-9]+ +([0-9-]{10} )?[0-9:]+[.,][0-9]+ +\S+ +(\xe2\x86\x92|->) |\AFrame 1: ": (
        "tshark's text: give the capture itself, or export it with tshark -T fields -E header=y "
        "-e frame.time_epoch -e frame.len -e ip.dsfield.dscp"
    ),
}


@contextmanager
def open_bytes(path: str | Path) -> Iterator[IO[bytes]]:
    """A buffered, seekable stream. Going back in an archive unpacks it again from its start."""
    try:
        with _standard_input() if is_standard_input(path) else open_seekable(path) as stream:
            if kind := packing(_start(stream)):
                stream = io.BufferedReader(_Unpacked(path, stream, kind), _BLOCK)
            start = _start(stream)
            if kind and (inner := packing(start)):
                raise InputError(f"{path} is packed with {inner} and then {kind}: unpack it first")
            for magic, remedy in _OTHER_FORMATS.items():
                if re.match(magic, start, re.S):
                    raise InputError(f"{path} is {remedy}")
            with _naming_printouts(path, start):
                yield stream
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from error


def is_standard_input(path: str | Path) -> bool:
    return str(path) == "-" and not Path(path).is_file()


def _standard_input() -> IO[bytes]:
    source = getattr(sys.stdin, "buffer", None)
    if source is None or source.isatty():
        raise InputError("- is standard input, and nothing is piped to it")
    copy = tempfile.TemporaryFile()  # noqa: SIM115
    shutil.copyfileobj(source, copy)
    if not copy.tell():
        copy.close()
        raise InputError("- is standard input, which is empty or was read already")
    copy.seek(0)
    return copy


def _start(stream: IO[bytes]) -> bytes:
    start = stream.read(_START)
    stream.seek(0)
    return start


@contextmanager
def _naming_printouts(path: str | Path, start: bytes) -> Iterator[None]:
    """Such text is still read where it can be, as with named columns."""
    known = (words for pattern, words in _PRINTOUTS.items() if re.search(pattern, start))
    remedy = None if b"\0" in start else next(known, None)
    try:
        yield
    except InputError:
        if remedy is None:
            raise
        raise InputError(f"{path} is {remedy}") from None
    if remedy:
        warn(f"{path} is {remedy}", UserWarning)


def whole_lines(stream: IO[bytes]) -> IO[bytes]:
    """In place of a stream of open_bytes: one that ends at a line end, if it is a cut archive."""
    if not (isinstance(stream, io.BufferedReader) and isinstance(stream.raw, _Unpacked)):
        return stream
    unpacked = stream.raw
    stream.detach()  # what it has buffered may hold the broken line
    unpacked.drop_broken_line()
    return io.BufferedReader(unpacked, _BLOCK)


class _Unpacked(io.RawIOBase):
    """Ends where the archive is cut off, and refuses one that is damaged or endless."""

    def __init__(self, path: str | Path, packed: IO[bytes], kind: str) -> None:
        self._path, self._packed, self._kind = path, packed, kind
        self._archive = unpacker(kind, packed)
        self._position = 0
        self._cut: int | None = None

    def drop_broken_line(self) -> None:
        """The start of a number is a number too, and would be read as one."""
        self.seek(0)
        wide, end = self.read(2) == codecs.BOM_UTF16_LE, 0
        while block := self.read(_BLOCK):
            if (last := max(block.rfind(b"\n"), block.rfind(b"\r"))) >= 0:
                end = self._position - len(block) + last + 1 + wide
        if self._cut is not None:
            self._cut = min(end, self._cut)
        self.seek(0)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        if whence == io.SEEK_END:
            while self.read(_BLOCK):
                pass
        target = offset + (0 if whence == io.SEEK_SET else self._position)
        if target < self._position:
            self._position, self._archive = 0, unpacker(self._kind, self._packed)
        while self._position < target and self.read(min(_BLOCK, target - self._position)):
            pass
        return self._position

    def readinto(self, buffer: Any) -> int:
        room = _BLOCK if self._cut is None else self._cut - self._position
        if room <= 0:
            return 0
        try:
            block = self._archive.read1(min(len(buffer), room, _BLOCK))
        except EOFError:
            self._cut = self._position
            warn(f"{self._path} is an archive that was cut off: read up to the cut", UserWarning)
            return 0
        except (OSError, zlib.error) as error:
            raise InputError(f"{self._path} is a damaged {self._kind} archive: {error}") from None
        self._position += len(block)
        if self._position > max(HARMLESS_BYTES, MAX_EXPANSION * self._packed.tell()):
            raise InputError(
                f"{self._path} unpacks to more than {MAX_EXPANSION} times its size, as no measured "
                "traffic does. If it is a real trace, unpack it first"
            )
        buffer[: len(block)] = block
        return len(block)
