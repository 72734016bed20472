"""Open a trace's bytes, whether or not they are gzipped."""

import codecs
import gzip
import io
import re
import shutil
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

from ...runtime.errors import InputError, warn

# Traffic shrinks far less than this, as its times differ. Endless repeats shrink 400 to 1000 times.
MAX_EXPANSION = 300
# An archive that unpacks to less than this does no harm, however well it is packed.
HARMLESS_BYTES = 2**26
_BLOCK = 2**20
_OTHER_FORMATS = {
    rb"\xfd7zXZ\0": "packed with xz: unpack it first",
    rb"BZh[1-9]1AY&SY": "packed with bzip2: unpack it first",
    rb"\(\xb5/\xfd": "packed with zstd: unpack it first",
    rb'\x04"M\x18': "packed with lz4: unpack it first",
    rb"PK\x03\x04": "a zip archive or an Excel workbook: unpack it, or save it as CSV",
    rb"snoop\0|GMBU": "a capture of snoop or Network Monitor: convert it with editcap -F pcapng",
}


@contextmanager
def open_bytes(path: str | Path) -> Iterator[IO[bytes]]:
    """A buffered, seekable stream. Going back in an archive unpacks it again from its start."""
    with ExitStack() as stack:
        try:
            try:
                stream: IO[bytes] = stack.enter_context(Path(path).open("rb"))
            except ValueError:
                raise InputError(f"cannot read {str(path)!r}: no file can have that name") from None
            if not stream.seekable():
                shutil.copyfileobj(stream, stream := stack.enter_context(tempfile.TemporaryFile()))
                stream.seek(0)
            start = stream.read(10)
            stream.seek(0)
            for magic, remedy in _OTHER_FORMATS.items():
                if re.match(magic, start):
                    raise InputError(f"{path} is {remedy}")
            if start.startswith(b"\x1f\x8b"):
                stream = io.BufferedReader(_Unpacked(path, stream), _BLOCK)
            yield stream
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror or error}") from error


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

    def __init__(self, path: str | Path, packed: IO[bytes]) -> None:
        self._path, self._packed = path, packed
        self._archive = gzip.GzipFile(fileobj=packed, mode="rb")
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

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        if whence == io.SEEK_END:
            while self.read(_BLOCK):
                pass
        target = offset + (0 if whence == io.SEEK_SET else self._position)
        if target < self._position:
            self._position = self._archive.seek(0)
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
        except (gzip.BadGzipFile, zlib.error) as error:
            raise InputError(f"{self._path} is a damaged gzip archive: {error}") from None
        self._position += len(block)
        if self._position > max(HARMLESS_BYTES, MAX_EXPANSION * self._packed.tell()):
            raise InputError(
                f"{self._path} unpacks to more than {MAX_EXPANSION} times its size, as no measured "
                "traffic does. If it is a real trace, unpack it first"
            )
        buffer[: len(block)] = block
        return len(block)
