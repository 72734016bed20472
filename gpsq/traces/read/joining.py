"""Make one file's records of those of rotated files."""

from collections import Counter
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from ...runtime.errors import InputError, warn
from ...runtime.results import Array
from ..records import Column, Records, Seen
from .transport import tcp_records

# A server logs a request when it ends, so rotated logs may overlap by this share of the shorter.
MAX_OVERLAP_SHARE = 0.01


def joined(files: Sequence[tuple[str, Records]]) -> Records:
    """From each file's name and records, in any order. Only the fields of all files remain."""
    origin = min(part.origin for _, part in files)
    moved = [(name, part._replace(times=_times_after(origin, part))) for name, part in files]
    moved.sort(key=lambda file: (file[1].times.min(), file[1].times.max(), file[0]))
    _require_alike(moved)
    _warn_of_overlap(moved)
    parts = [part for _, part in moved]
    sizes = [part.sizes for part in parts if part.sizes is not None]
    shared = [field for field in parts[0].fields if all(field in x.fields for x in parts)]
    makers = {field: [part.fields[field] for part in parts] for field in shared}
    return Records(
        np.concatenate([part.times for part in parts]),
        origin,
        np.concatenate(sizes) if sizes else None,
        {field: partial(_column, own) for field, own in makers.items()},
        max(part.resolution for part in parts),
        merged_seen([part.seen for part in parts])._replace(repeats=_repeats(parts)),
        np.concatenate([tcp_records(part) for part in parts]),
    )


def _times_after(origin: int, part: Records) -> Array:
    """Whole nanoseconds are added as such, so that the times are those of one long file."""
    shift, nanoseconds = float(part.origin - origin), np.rint(part.times * 1e9)
    whole = nanoseconds / 1e9 == part.times
    return np.where(whole, (nanoseconds + shift) / 1e9, part.times + shift / 1e9)


def merged_seen(parts: Sequence[Seen]) -> Seen:
    parts = [part._replace(repeats=None) for part in parts]
    merged = Seen(*map(_merged, zip(*parts, strict=True)))
    units = {part.size_unit for part in parts}
    return merged._replace(size_unit=units.pop() if len(units) == 1 else "")


def _merged(values: Sequence[Any]) -> Any:
    """Counts add up. Of anything else, the first file that has it speaks for all."""
    if isinstance(values[0], Mapping):
        total: Counter[str] = Counter()
        for counts in values:
            total.update(counts)
        return dict(total)
    return sum(values) if type(values[0]) is int else next(filter(None, values), values[0])


def _repeats(parts: Sequence[Records]) -> Array | None:
    if all(part.seen.repeats is None for part in parts):
        return None
    starts = np.cumsum([0, *(len(part.times) for part in parts)])
    own = [np.arange(len(x.times)) if x.seen.repeats is None else x.seen.repeats for x in parts]
    return np.concatenate([places + start for places, start in zip(own, starts, strict=False)])


def _column(makers: Sequence[Any]) -> Column:
    places: dict[str, int] = {}
    codes = []
    for make in makers:
        column = make()
        own = [places.setdefault(label, len(places)) for label in column.labels]
        codes.append(np.array(own, np.int32)[column.codes])
    return Column(np.concatenate(codes), list(places))


def _require_alike(files: Sequence[tuple[str, Records]]) -> None:
    def kind(part: Records) -> str:
        if part.seen.capture:
            return "a capture"
        if part.sizes is None:
            return "a log without sizes"
        return f"a log of {part.seen.size_unit or 'sizes in no known unit'}"

    (first, model), *others = files
    for name, part in others:
        if kind(part) != kind(model):
            raise InputError(f"cannot join {first}, {kind(model)}, and {name}, {kind(part)}")


def _warn_of_overlap(files: Sequence[tuple[str, Records]]) -> None:
    latest, before = files[0]
    for name, part in files[1:]:
        overlap = min(before.times.max(), part.times.max()) - part.times.min()
        shorter = min(np.ptp(before.times), np.ptp(part.times))
        if overlap > max(MAX_OVERLAP_SHARE * shorter, 1.5 * part.resolution) or name == latest:
            warn(
                f"{latest} and {name} overlap by {overlap:.4g} s, as rotated files do not. Their "
                "traffic adds up, so what both hold counts twice: give each file once, from one "
                "link, with times on one clock",
                UserWarning,
            )
            return
        if part.times.max() >= before.times.max():
            latest, before = name, part
