"""Know an archive by its first bytes, and unpack bzip2 and xz."""

import gzip
import re
from typing import IO, Any

MAGIC = {"gzip": rb"\x1f\x8b", "bzip2": rb"BZh[1-9](1AY&SY|\x17rE8P\x90)", "xz": rb"\xfd7zXZ\0"}
SUFFIX = re.compile(r"\.(gz|bz2|xz)$")
# xz -9 needs 65 MiB, and a header may ask for gigabytes.
MAX_XZ_MEMORY = 2**28
_PACKED_BLOCK = 2**16


def packing(start: bytes) -> str | None:
    return next((kind for kind, magic in MAGIC.items() if re.match(magic, start)), None)


def unpacker(kind: str, packed: IO[bytes]) -> "gzip.GzipFile | _Streams":
    """From the start of the file. Its read1 raises EOFError at a cut, and OSError at damage."""
    packed.seek(0)
    return gzip.GzipFile(fileobj=packed, mode="rb") if kind == "gzip" else _Streams(kind, packed)


class _Streams:
    """BZ2File and LZMAFile end in silence at a damaged stream, if it is not the file's first."""

    def __init__(self, kind: str, packed: IO[bytes]) -> None:
        self._kind, self._packed = kind, packed
        self._begin()

    def _begin(self) -> None:
        # Python may be built without either library, and then still reads all other files.
        self._stream: Any
        self._damage: type[Exception] = OSError
        if self._kind == "bzip2":
            import bz2

            self._stream = bz2.BZ2Decompressor()
        else:
            import lzma

            self._stream = lzma.LZMADecompressor(lzma.FORMAT_XZ, MAX_XZ_MEMORY)
            self._damage = lzma.LZMAError

    def read1(self, size: int) -> bytes:
        while True:
            data = b""
            if self._stream.eof:
                data = self._stream.unused_data
                while not (data := data.lstrip(b"\0")):  # streams may be padded
                    if not (data := self._packed.read(_PACKED_BLOCK)):
                        return b""
                self._begin()
            elif self._stream.needs_input:
                data = self._packed.read(_PACKED_BLOCK)
            try:
                block: bytes = self._stream.decompress(data, size)
            except self._damage as error:
                raise OSError(str(error)) from None
            if block:
                return block
            if not data and not self._stream.eof and self._at_end():
                raise EOFError

    def _at_end(self) -> bool:
        if more := self._packed.read(1):
            self._packed.seek(-1, 1)
        return self._stream.needs_input and not more
