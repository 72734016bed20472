"""From files of any kind to a Trace."""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ...runtime.errors import InputError, listening, warn
from ...runtime.results import Array
from ..findings import announce
from ..findings.of_arrivals import of_arrivals
from ..findings.of_file import of_file
from ..records import NoRecordsError, Records
from ..trace import Trace
from .archives import SUFFIX
from .capture import FIELDS, is_capture, read_capture
from .classes import classify, fields_needed, filtered
from .fields import find_field
from .joining import joined, merged_seen
from .logs import read_log
from .opening import open_bytes
from .summary import contents
from .transport import mostly_tcp, tcp_records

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
    skip_bad_rows: bool = False,
    join: bool = False,
) -> Trace:
    """Read a pcap or pcapng capture, or a CSV or JSON Lines log.

    It may be packed with gzip, bzip2 or xz, and the path "-" is standard input. With ``join``, a
    list of rotated files, in any order, is read as one.

    ``by`` is the field that decides the class: dscp, protocol, port, sport, dport, address, src,
    dst, size, vlan, interface, direction, or a log's column. ``classes`` maps each name to its
    values, or to "rest", as in ``{"voice": [46], "data": "rest"}``; the first class that matches
    takes a record. A class may name its own fields: "dscp=EF or protocol=udp and port=53", a
    mapping from fields to values (and), or a list of such mappings (or).
    Without ``classes``, each label is a class. A list of files as ``path``, or a mapping
    from names to files, is one file for each class. ``filter`` maps fields to values, and keeps the
    records that match them all, such as one direction of a link.

    For a log, ``time`` names the column of times, and ``size`` that of sizes, or a sum "a+4*b".
    ``time_unit`` is the unit of bare numbers, such as "ms", and ``gaps`` says whether they count
    from the record before. ``date_order`` settles day and month. ``encoding`` and ``decimal`` are
    those of the text. ``skip_bad_rows`` passes over rows that cannot be read, and counts them.
    """
    layout = {"time": time, "size": size, "time_unit": time_unit, "gaps": gaps}
    layout |= {"date_order": date_order, "encoding": encoding, "decimal": decimal}
    layout["skip_bad_rows"] = skip_bad_rows
    for name, given in {"classes": classes, "filter": filter}.items():
        if given is not None and not isinstance(given, Mapping):
            raise InputError(f"{name} must be a mapping, such as a dict, not {given!r}")
    with listening() as heard:
        trace = _trace(path, by, classes, filter or {}, layout, join)
        announce(of_arrivals(trace._arrivals(), from_file=True))
    trace.findings = tuple(heard)
    return trace


def _trace(
    path: Any,
    by: str | None,
    classes: Mapping[str, Any] | None,
    wanted: Mapping[str, Any],
    layout: dict[str, Any],
    join: bool,
) -> Trace:
    if isinstance(path, list | tuple) and len(path) == 1 and (by or classes):
        path = path[0]
    if not join and not isinstance(path, str | os.PathLike):
        _files(path)
        if by is not None or classes is not None:
            raise InputError(
                "with one file for each class, leave out --by and --class. "
                "To read rotated files as one trace, add --join (join=True)"
            )
        return _merged(_named(path), wanted, layout)
    records, kept = _read(path, fields_needed(by, classes) or FIELDS, wanted, layout)
    numbers, rules = classify(records, kept, by, classes)
    times, sizes, resolution, seen = records.times, records.sizes, records.resolution, records.seen
    tcp = tcp_records(records) & kept
    marked = tuple(
        j for j in range(len(rules)) if mostly_tcp(tcp, sizes, kept & (numbers == j + 1))
    )
    del tcp, records  # its columns take as much memory as the trace
    if not kept.all():
        times, numbers, sizes = times[kept], numbers[kept], None if sizes is None else sizes[kept]
    trace = Trace(times, numbers, sizes, names=list(rules))
    trace._rules, trace._resolution = tuple(rules.values()), resolution
    trace._seen = seen._replace(tcp_classes=marked)
    return trace


def describe(
    path: File | Sequence[File], by: str | None, filter: Mapping[str, Any], **layout: Any
) -> dict[str, Any]:
    records, kept = _read(path, FIELDS if by is None else [by], filter, layout)
    return contents(records, kept, None if by is None else find_field(records, by))


def _read(
    path: File | Sequence[File],
    needed: Sequence[str],
    wanted: Mapping[str, Any],
    layout: dict[str, Any],
) -> tuple[Records, Array]:
    """The records, with at least the ``needed`` fields, and which of them pass the filter."""
    fields = [str(x) for x in (*needed, *wanted)]
    if isinstance(path, str | os.PathLike):
        records = _records(path, fields, layout)
    else:
        records = _rotated(path, fields, layout)
    kept, named = filtered(records, wanted), [] if needed is FIELDS else [*needed]
    announce(of_file(records, kept, [str(x).lower() for x in (*named, *wanted)]))
    return records, kept


def _records(path: File, fields: list[str], layout: dict[str, Any]) -> Records:
    with open_bytes(path := Path(path)) as stream:
        captured = is_capture(start := stream.read(4))
        stream.seek(0)
        if not start:
            raise NoRecordsError(f"{path} is empty")
        if captured:
            if given := [name for name in FOR_LOGS if layout[name] is not None]:
                option = given[0].replace("_", "-")
                raise InputError(f"{path} is a capture, and --{option} is only for logs")
            records = read_capture(stream, str(path), fields)
        else:
            records = read_log(path, stream, **layout)
    return records


def _rotated(paths: Sequence[File], fields: list[str], layout: dict[str, Any]) -> Records:
    if isinstance(paths, Mapping):
        raise InputError("--join makes one trace of all files, so they take no names")
    files = []
    for path in _files(paths):
        with suppress(NoRecordsError):
            files.append((str(path), _records(path, fields, layout)))
    if not files:
        raise InputError("all of the files are empty")
    return joined(files)


def class_name(path: File) -> str:
    return Path(SUFFIX.sub("", Path(path).name)).stem


def _files(paths: Any) -> list[File]:
    files = list(paths.values()) if isinstance(paths, Mapping) else paths
    listed = isinstance(files, Sequence) and all(isinstance(x, str | os.PathLike) for x in files)
    if not listed or not files:
        raise InputError(f"path must be a file's name, or a list or mapping of them, not {paths!r}")
    return list(files)


def _named(paths: Any) -> dict[str, File]:
    files = _files(paths)
    names = map(str, paths) if isinstance(paths, Mapping) else map(class_name, files)
    if len(named := dict(zip(names, files, strict=True))) < len(files):
        raise InputError("two files have the same name: name their classes, as in NAME=FILE")
    return named


def _merged(paths: dict[str, File], wanted: Mapping[str, Any], layout: dict[str, Any]) -> Trace:
    """One file for each class, on the clock that they share."""
    parts, marked = [], []
    for j, path in enumerate(paths.values()):
        records, kept = _read(path, (), wanted, layout)
        marked += [j] * mostly_tcp(tcp_records(records), records.sizes, kept)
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
    trace._seen = merged_seen([part.seen for part in parts])._replace(tcp_classes=tuple(marked))
    return trace
