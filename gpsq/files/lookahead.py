"""Let quick code take runs of lines from a stream that is otherwise read line by line."""

import re
from collections.abc import Callable
from typing import TextIO

_CHUNK_CHARACTERS = 2**17
_LINE = re.compile(rb"[^\r\n]*(?:\r\n?|\n)?")
# From UTF-8 and a position in it: where the lines that were taken end, their number, and columns.
Split = Callable[[bytes, int], tuple[int, int, list[str]]]


class Lookahead:
    """``count`` is the number of lines that were read or taken."""

    def __init__(self, stream: TextIO, longest_line: int) -> None:
        self._stream, self._longest_line = stream, longest_line
        self._chunk, self._position, self.count = b"", 0, 0

    def seek(self, position: int) -> None:
        self._stream.seek(position)
        self._chunk, self._position, self.count = b"", 0, 0

    def readline(self, limit: int) -> str:
        self.count += 1
        if self._position == len(self._chunk):
            return self._stream.readline(limit)
        line = _LINE.match(self._chunk, self._position)
        assert line
        self._position = line.end()
        return line[0].decode("utf-8", "surrogatepass")

    def take(self, split: Split) -> tuple[int, int, list[str]]:
        """The first line's number, how many lines ``split`` took, and their columns."""
        if self._position == len(self._chunk):
            text = self._stream.read(_CHUNK_CHARACTERS)
            text += self._stream.readline(self._longest_line + 1)
            self._chunk, self._position = text.encode("utf-8", "surrogatepass"), 0
        self._position, count, columns = split(self._chunk, self._position)
        self.count += count
        return self.count - count + 1, count, columns
