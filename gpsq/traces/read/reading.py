"""From files of any kind to a Trace."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...runtime.errors import InputError, warn
from ...runtime.results import Array
from ..records import Records
from ..trace import Trace
from .capture import FIELDS, is_capture, read_capture
from .classes import classify, filtered
from .fields import find_field
from .logs import read_log
from .opening import open_bytes
from .summary import contents, summary

File = str | os.PathLike[str]
FOR_LOGS = ("time", "size", "time_unit", "gaps", "date_order")


def read_trace(
    path: File | Sequence[File] | Mapping[str, File],
    *,
    by: str | None = None,
    classes: Mapping[str, Any] | None = None,
    filter: Mapping[str, Any] | None = None,
    time: str | None = None,
    size: str | Sequence[str] | None = None,
    time_unit: str | None = None,
    gaps: bool | None = None,
    date_order: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Trace:
    """Read a pcap or pcapng capture, or a CSV or JSON Lines log. Any of them may be gzipped.

    ``by`` is the field that decides the class: dscp, protocol, port, sport, dport, address, src,
    dst, size, vlan, interface, direction, or a log's column. ``classes`` maps each name to its
    values, or to "rest", as in ``{"voice": [46], "data": "rest"}``; the first class that matches
    takes a record. Without it, each label is a class. A list of files as ``path``, or a mapping
    from names to files, is one file for each class. ``filter`` maps fields to values, and keeps the
    records that match them all, such as one direction of a link.

    For a log, ``time`` names the column of times, and ``size`` that of sizes, or a sum "a+b".
    ``time_unit`` is the unit of bare numbers, such as "ms", and ``gaps`` says whether they count
    from the record before. ``date_order`` settles day and month. ``encoding`` and ``decimal`` are
    those of the text.
    """
    layout = {"time": time, "size": size, "time_unit": time_unit, "gaps": gaps}
    layout |= {"date_order": date_order, "encoding": encoding, "decimal": decimal}
    for name, given in {"classes": classes, "filter": filter}.items():
        if given is not None and not isinstance(given, Mapping):
            raise InputError(f"{name} must be a mapping, such as a dict, not {given!r}")
    if isinstance(path, list | tuple) and len(path) == 1 and (by or classes):
        path = path[0]
    if not isinstance(path, str | os.PathLike):
        named = _named(path)
        if by is not None or classes is not None:
            raise InputError("with one file for each class, leave out --by and --class")
        return _merged(named, filter or {}, layout)
    records, kept = _read(path, FIELDS if by is None else [by], filter or {}, layout)
    if by is None:
        raise InputError(
            "say which field decides the class, with --by (by= in Python). "
            f"There are {summary(records, kept, None)}"
        )
    numbers, rules = classify(records, kept, find_field(records, by), classes)
    times, sizes, resolution = records.times, records.sizes, records.resolution
    del records  # its columns take as much memory as the trace
    if not kept.all():
        times, numbers, sizes = times[kept], numbers[kept], None if sizes is None else sizes[kept]
    trace = Trace(times, numbers, sizes, names=list(rules))
    trace._rules, trace._resolution = tuple(rules.values()), resolution
    return trace


def describe(
    path: File, by: str | None, filter: Mapping[str, Any], **layout: Any
) -> dict[str, Any]:
    records, kept = _read(path, FIELDS if by is None else [by], filter, layout)
    return contents(records, kept, None if by is None else find_field(records, by))


def _read(
    path: File, needed: Sequence[str], wanted: Mapping[str, Any], layout: dict[str, Any]
) -> tuple[Records, Array]:
    """The records, with at least the ``needed`` fields, and which of them pass the filter."""
    with open_bytes(path := Path(path)) as stream:
        captured = is_capture(stream.read(4))
        stream.seek(0)
        if captured:
            if given := [name for name in FOR_LOGS if layout[name] is not None]:
                option = given[0].replace("_", "-")
                raise InputError(f"{path} is a capture, and --{option} is only for logs")
            records = read_capture(stream, str(path), [str(x) for x in (*needed, *wanted)])
        else:
            records = read_log(path, stream, **layout)
    return records, filtered(records, wanted)


def class_name(path: File) -> str:
    return Path(Path(path).name.removesuffix(".gz")).stem


def _named(paths: Any) -> dict[str, File]:
    files = list(paths.values()) if isinstance(paths, Mapping) else paths
    listed = isinstance(files, Sequence) and all(isinstance(x, str | os.PathLike) for x in files)
    if not listed or not files:
        raise InputError(f"path must be a file's name, or a list or mapping of them, not {paths!r}")
    names = map(str, paths) if isinstance(paths, Mapping) else map(class_name, files)
    if len(named := dict(zip(names, files, strict=True))) < len(files):
        raise InputError("two files have the same name: name their classes, as in NAME=FILE")
    return named


def _merged(paths: dict[str, File], wanted: Mapping[str, Any], layout: dict[str, Any]) -> Trace:
    """One file for each class, on the clock that they share."""
    parts = []
    for path in paths.values():
        records, kept = _read(path, (), wanted, layout)
        held = None if records.sizes is None else records.sizes[kept]
        parts.append(records._replace(times=records.times[kept], sizes=held, fields={}))
    sizes = [part.sizes for part in parts if part.sizes is not None]
    if 0 < len(sizes) < len(parts):
        raise InputError("some of the files have sizes and some have none: give --size")
    origin = min(part.origin for part in parts)
    times = [part.times + (part.origin - origin) / 1e9 for part in parts]
    if max(x.min() for x in times) > min(x.max() for x in times):
        warn("the files do not all overlap in time: are they on one clock?", UserWarning)
    numbers = np.repeat(np.arange(1, len(parts) + 1, dtype=np.int16), [len(x) for x in times])
    trace = Trace(
        np.concatenate(times), numbers, np.concatenate(sizes) if sizes else None, names=list(paths)
    )
    trace._resolution = max(part.resolution for part in parts)
    return trace
