"""A log's text with only its header and its rows, each on the line where the file has it."""

import io
import json
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, TextIO

from ...files.records import MAX_ROW_CHARACTERS
from .comments import Comments
from .delimited import WEB_START
from .headings import HEADER_ROWS, is_value, names_time
from .json_lines import is_json

HEAD_CHARACTERS = 2**18
_PIECE_CHARACTERS = 2**16
_MARKED = re.compile(r"(?m)^[ \t\ufeff]*[#;%][^\r\n]*")
_JSON_COMMENT = re.compile(r"(?m)^[ \t]*(?:[#;%]|//)[^\r\n]*")
_LINE = re.compile(r"[^\r\n]+")
_NAME = re.compile(r'[^\s,;|"#%\ufeff]+')
# Zeek's logs, and the W3C's format of IIS and CloudFront.
_FIELDS = re.compile(r"(?m)^#(?:fields[^\w\r\n:]|Fields: *)([^\r\n]+)")
_QUOTED_CELL = re.compile(r'(?<![^\s,;|])"[^"]*"(?![^\s,;|])')
_WEB_CELL = re.compile(r'"((?:[^"\\]|\\.|""|"(?! |$))*+)\\?"?|(\S+)')


class ChangedColumnsError(Exception):
    """Holds the line that declares other columns than the first did."""


class Tidy:
    """``faults`` has the lines that were emptied as unreadable, if the text is ``sifted``."""

    def __init__(self, path: Path, stream: TextIO) -> None:
        self._path, self._stream = path, stream
        head = stream.read(HEAD_CHARACTERS)
        self._returns_end_lines = "\n" not in head
        head = head.replace("\r", "\n") if self._returns_end_lines else head
        bare = _JSON_COMMENT.sub("", head)
        top = [line for line in _LINE.findall(bare)[:HEADER_ROWS] if line.strip()]
        self.json = is_json(bare.lstrip()[:4096])
        self.by_line = not self.json or 2 * sum(not _json_fault(x) for x in top) >= len(top) > 1
        self.faults: dict[int, str] = {}
        self.comments = Comments(path, _MARKED, head)
        declared = _FIELDS.search(head)
        self._fields = declared[1].strip() if declared else ""
        self.zeek = bool(declared and declared[0].startswith("#f") and "#separator" in head)
        self._separator = declared[0][len("#fields")] if declared and self.zeek else ""
        self._web = _web_prefix(top) if not self.json else 0
        self._header = next(filter(_is_header, top[:5]), "").strip()

    def text(self, sifted: bool = False) -> TextIO:
        raw = _Changed(self._stream, lambda: self._changer(sifted))
        return io.TextIOWrapper(io.BufferedReader(raw), encoding="utf-8", newline="")

    def _changer(self, sifted: bool) -> Callable[[str], str]:
        """For one pass over the text, in pieces of whole lines."""
        line, position, quoted, headed = 1, 0, False, False
        headers: set[str] = set()

        def comment(found: re.Match[str]) -> str:
            nonlocal headed, quoted, position
            if self._fields:
                if not (declared := _FIELDS.match(found[0])):
                    return "" if found[0].lstrip("\ufeff").startswith("#") else found[0]
                if declared[1].strip() != self._fields:
                    raise ChangedColumnsError(found[0])
                was_headed, headed = headed, True
                return "" if was_headed else self._fields
            quoted ^= found.string.count('"', position, found.start()) % 2 == 1
            position = found.start()
            if not quoted and self.comments.is_header(found[0]):
                repeated = found[0] in headers
                headers.add(found[0])
                return "" if repeated else found[0]
            if (quoted and not self._web and not sifted) or self.comments.keeps(found[0]):
                return found[0]
            for above in headers:
                _check_order(above, found[0])
            position = found.end()
            return ""

        def header(found: re.Match[str]) -> str:
            nonlocal headed
            was_headed, headed = headed, True
            return "" if was_headed else found[0]

        def change(text: str) -> str:
            nonlocal line, quoted, position
            text, position = text.replace("\r", "\n") if self._returns_end_lines else text, 0
            written = text
            if self.json:
                if _has_marked_line(text):
                    text = _JSON_COMMENT.sub("", text)
            else:
                if _has_marked_line(text):
                    text = _MARKED.sub(comment, text)
                quoted ^= '"' in written and written.count('"', position) % 2 == 1
                if self._header and not self._fields and self._header in text:
                    text = re.sub(
                        rf"(?m)^[ \ufeff]*{re.escape(self._header)} *(?=\r?$)", header, text
                    )
                if self._header and not self._fields:
                    _check_order(self._header, text)
                if self._web:
                    text = _irregular(self._web).sub(self._web_row, "\n" + text)[1:]
                if self.zeek and '"' in text:  # Zeek quotes nothing
                    between = re.escape(self._separator)
                    cell = rf'(?<![^\n{between}]) *"[^\r\n{between}]*'
                    text = re.sub(cell, lambda found: _quoted(found[0]), text)
            if sifted:
                text = "\n".join(self._sifted(*x) for x in enumerate(text.split("\n"), line))
                line += text.count("\n")
            return text

        return change

    def _sifted(self, line: int, text: str) -> str:
        fault = _json_fault(text) if self.json else _quote_fault(text)
        if fault:
            self.faults[line] = f"{self._path}, line {line}: {fault}"
        return "" if fault else text

    def _web_row(self, found: re.Match[str]) -> str:
        """The line with its quotation marks as in CSV, and one address for its client."""
        if not (start := WEB_START.match(found[1])):
            return found[0].replace('"', "")
        before = re.sub(r", *[^\s,]+", "", start[1]).split(None, self._web - 1)
        cells = [
            bare or _quoted(re.sub(r'\\(["\\])|"(")', r"\1\2", inner))
            for inner, bare in _WEB_CELL.findall(found[1][start.end() :].rstrip())
        ]
        return "\n" + " ".join([*(_quoted(x.strip().strip('"')) for x in before), start[2], *cells])


def _check_order(header: str, text: str) -> None:
    """Logs that were put end to end must not have the same columns in different orders."""
    names = _NAME.findall(header[:4096])
    if len(names) < 2 or max(names, key=len) not in text:
        return
    name = "|".join(map(re.escape, names))
    for line in re.findall(rf'\n([ "#;%\ufeff]*+(?:{name})[^\r\n]*)', "\n" + text):
        if (other := _NAME.findall(line)) != names and sorted(other) == sorted(names):
            raise ChangedColumnsError(line)


def _has_marked_line(text: str) -> bool:
    """A search that starts with a line end is many times quicker than one with ^."""
    if not any(mark in text for mark in "#;%/"):
        return False
    return re.search(r"\n[ \t\ufeff]*[#;%/]", "\n" + text) is not None


def _web_prefix(top: list[str]) -> int:
    """The number of cells before the date, if this is a web server's log."""
    starts = [found[1] for line in top if (found := WEB_START.match(line))]
    counts = [len(re.sub(r", *[^\s,]+", "", start).split()) for start in starts]
    usual = max(counts, key=counts.count) if 2 * len(counts) > len(top) else 0
    return usual if usual in (3, 4) else 0


def _irregular(prefix: int) -> re.Pattern[str]:
    plain = rf'(?:[^ ,"\n]++ ){{{prefix}}}\[[^"\n]*+(?:"[^"\\\n]*+"(?![^ \r\n])[^"\n]*+)++$'
    return re.compile(rf"(?m)\n(?!{plain})([^\r\n]+)")


def _quoted(cell: str) -> str:
    return '"' + cell.replace('"', '""') + '"'


def _is_header(line: str) -> bool:
    cells = re.split(r'[\s,;|"]+', line[:4096])
    return names_time(cells) and not any(map(is_value, cells))


def _quote_fault(line: str) -> str:
    if "\0" in line:
        return "a cell holds a NUL character"
    closed = _QUOTED_CELL.sub("", line.replace('""', ""))
    return "a quotation mark is never closed" if re.search(r'(?<![^\s,;|])"', closed) else ""


def _json_fault(line: str) -> str:
    """Of a line that should hold objects, perhaps as part of a list."""
    try:
        values = json.loads("[" + re.sub(r"}\s*{", "},{", line.strip("[], \t\r")) + "]")
    except (ValueError, RecursionError):
        return "this is not valid JSON"
    return "" if all(isinstance(x, dict) for x in values) else "this is not a JSON object"


class _Changed(io.RawIOBase):
    """A text after a change to its lines, in UTF-8. Going back starts a new pass."""

    def __init__(self, stream: TextIO, changer: Callable[[], Callable[[str], str]]) -> None:
        self._stream, self._changer = stream, changer
        self._restart()

    def _restart(self) -> None:
        self._stream.seek(0)
        self._change, self._position, self._held = self._changer(), 0, memoryview(b"")

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        target = offset + (0 if whence == io.SEEK_SET else self._position)
        if target < self._position:
            self._restart()
        while self._position < target and self.read(target - self._position):
            pass
        return self._position

    def readinto(self, buffer: Any) -> int:
        while not self._held and (text := self._stream.read(_PIECE_CHARACTERS)):
            text += self._stream.readline(MAX_ROW_CHARACTERS)
            self._held = memoryview(self._change(text).encode(errors="replace"))
        size = min(len(buffer), len(self._held))
        buffer[:size], self._held = self._held[:size], self._held[size:]
        self._position += size
        return size
