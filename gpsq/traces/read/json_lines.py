"""Read the cells of a log in JSON: an object on each line, or a list of objects."""

import json
import re
from collections.abc import Iterable, Iterator
from functools import lru_cache
from itertools import islice
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from ...files.records import MAX_ROW_CHARACTERS
from ...runtime.errors import InputError, warn
from ...runtime.results import Array
from ._rows import split_objects
from .cells import BLOCK_ROWS, MAX_ROWS_BETWEEN_TRIES, Cells

# Keys that are data themselves, such as request numbers, would take quadratic memory.
MAX_KEYS = 5000
# Far below the depth at which Python's recursion ends.
MAX_DEPTH = 100
# Numbers stay text, which keeps all their digits.
_AS_TEXT: dict[str, Any] = {"parse_float": str, "parse_int": str, "parse_constant": str}
_LAYERS = "frame|eth|vlan|ieee8021ad|ip|ipv6|tcp|udp|sctp|_ws"
_BETWEEN = re.compile(r"[\s,\[\]]*")
_KEY_AND_VALUE = re.compile(r'("(?:[^"\\]|\\.)*"\s*:\s*)("(?:[^"\\]|\\.)*"|[-+.\w]+)?')
_CHUNK_CHARACTERS = 2**16


def _first_of_each(pairs: Iterable[tuple[Any, Any]]) -> dict[str, Any]:
    """tshark repeats a key for each header of a tunnel or an ICMP error, the outermost first."""
    found: dict[str, Any] = {}
    for key, value in pairs:
        found.setdefault(key, value)
    return found


_DECODER = json.JSONDecoder(**_AS_TEXT)
_TSHARK_DECODER = json.JSONDecoder(**_AS_TEXT, object_pairs_hook=_first_of_each)


def is_json(head: str) -> bool:
    """Also below a comment, which is then refused with the right cause."""
    return re.match(r'(\s*(#|//|```).*\n)?\s*(\[\s*)?\{\s*["}]', head) is not None


class _Place:
    """The last object that was read is ``text[start:end]``, and begins on ``line``."""

    text, start, end, line = "", 0, 0, 1

    def take_alike(self, names: list[str]) -> tuple[Array, list[str]]:
        """The lines and columns of the next objects that differ from it only in their values."""
        source, gap = self.text[self.start : self.end], _BETWEEN.match(self.text, self.end)
        frame = _KEY_AND_VALUE.sub(lambda found: found[1] + "\0" * bool(found[2]), source)
        between = gap[0] if gap else ""
        # Only without lists and repeated keys does each value have a name of its own.
        plain = "[" not in frame and frame.count("\0") == len(names) > 0
        if not plain or ("\r" in between and "\n" not in between):
            return np.empty(0, int), []
        frame = between + frame
        chunk = self.text[self.end : self.end + _CHUNK_CHARACTERS].encode(errors="surrogatepass")
        pieces = frame.encode(errors="surrogatepass").split(b"\0")
        size, count, columns = split_objects(chunk, pieces)
        self.end += len(chunk[:size].decode(errors="surrogatepass"))
        return self.line + frame.count("\n") * np.arange(1, count + 1), columns


def read_json(path: Path, stream: TextIO) -> Cells:
    cells, place, wanted = Cells(path, named=True), _Place(), BLOCK_ROWS
    rows = _rows(path, stream, place)
    while block := list(islice(rows, wanted)):
        lines, flat = zip(*block, strict=True)
        names = dict.fromkeys(name for row in flat for name in row)
        if len(cells.names | names) > MAX_KEYS:
            raise InputError(f"{path} has more than {MAX_KEYS} different keys by line {lines[-1]}")
        cells.add(lines, {name: [row.get(name, "") for row in flat] for name in names})
        if len(block) < wanted:
            break
        alike, columns = place.take_alike(list(flat[-1]))
        if columns:
            cells.add_texts(alike, dict(zip(flat[-1], columns, strict=True)))
        wanted = 1 if len(alike) > 1 else min(2 * wanted, MAX_ROWS_BETWEEN_TRIES)
    if not cells.names:
        raise InputError(f"{path} has no arrivals")
    return cells


def _rows(path: Path, stream: TextIO, place: _Place) -> Iterator[tuple[int, dict[str, str]]]:
    for line, value in _values(path, stream, place):
        if not isinstance(value, dict):
            raise InputError(f"{path}, line {line}: an arrival must be a JSON object, in braces")
        if len(value) == 1 and isinstance(index := value.get("index"), dict) and "_index" in index:
            continue  # tshark -T ek writes this line before each packet
        source = value.get("_source", value)
        layers = source.get("layers") if isinstance(source, dict) else None
        row: dict[str, str] = {}
        try:
            _flatten(value, "", row, MAX_DEPTH)
        except RecursionError:
            raise InputError(f"{path}, line {line}: the JSON is nested too deeply") from None
        if isinstance(layers, dict):
            row = _first_of_each((field, x) for k, x in row.items() if (field := _tshark_name(k)))
        yield line, row


def _values(path: Path, stream: TextIO, place: _Place) -> Iterator[tuple[int, Any]]:
    """Each value at the top or in a list there, with its first line. It may span lines."""
    text, start, line, ended, decoder = "", 0, 1, False, _DECODER
    decoded = False
    while True:
        if not ended and len(text) - start <= MAX_ROW_CHARACTERS:
            more = stream.read(2 * MAX_ROW_CHARACTERS)
            text, start, ended = text[start:] + more, 0, not more
            if line == 1 and '"layers"' in text[:4096]:
                decoder = _TSHARK_DECODER
            continue
        gap = _BETWEEN.match(text, start)
        if gap and gap.end() > start:
            line, start = line + (gap[0].count("\n") or gap[0].count("\r")), gap.end()
            continue
        if start == len(text):
            return
        try:
            value, end = decoder.raw_decode(text, start)
        except json.JSONDecodeError as error:
            if ended and decoded and _is_cut(text[start:], error.pos - start, error.msg):
                warn(
                    f"{path} was cut off in the object of line {line}, which is left out",
                    UserWarning,
                )
                return
            raise InputError(f"{path}, line {line}: this is not valid JSON ({error.msg})") from None
        except RecursionError:
            raise InputError(f"{path}, line {line}: the JSON is nested too deeply") from None
        place.text, place.start, place.end, place.line = text, start, end, line
        yield line, value
        place.text = ""  # not to hold it beside the next
        line, start, decoded = line + text.count("\n", start, place.end), place.end, True


def _is_cut(rest: str, position: int, problem: str) -> bool:
    """Whether the text ends within an object. One on a whole line of its own is only damaged."""
    if rest.endswith("\n") and "\n" not in rest.strip() and rest.strip() != "{":
        return False
    if "\n{" in rest:  # another object follows
        return False
    return problem.startswith("Unterminated") or not rest[position:].strip()


def _flatten(value: dict[str, Any], prefix: str, row: dict[str, str], depth: int) -> None:
    if not depth:
        raise RecursionError
    for key, item in value.items():
        if type(item) is str:
            row[prefix + key] = item
        elif isinstance(item, dict):
            _flatten(item, f"{prefix}{key}.", row, depth - 1)
        elif isinstance(item, list):
            # tshark puts each value in a list. Longer lists are written as it writes them in CSV.
            if item and isinstance(item[0], dict):
                _flatten(item[0], f"{prefix}{key}.", row, depth - 1)
            else:
                row[prefix + key] = ",".join([part for part in item if type(part) is str])
        else:
            row[prefix + key] = "" if item is None else str(item).lower()


@lru_cache(maxsize=MAX_KEYS)
def _tshark_name(name: str) -> str | None:
    """Both layers.ip.ip.src and layers.ip.ip_ip_src are ip.src, the second with an underscore.

    Only the layers that sort packets are kept, as the others have keys without number.
    """
    name = name.partition("layers.")[2].rpartition("_tree.")[2]
    name = re.sub(r"^(\w+)\.(?:\1_)?(?=\1[._])", "", name)
    # An extension header is a level deeper.
    name = re.sub(r"^(ipv6[._][a-z]+)\.(?:\1_)?(?=\1[._])", "", name)
    return name if re.fullmatch(rf"({_LAYERS})[._][\w.]+", name) else None
