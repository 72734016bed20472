"""What a file holds, so that its user can choose classes."""

from typing import Any

import numpy as np

from ...runtime.results import Array
from ..records import Records
from ..units import BYTES, Unit, show_rate, show_time
from .fields import NAMED, columns_of, field_names

LIKELY_FIELDS = ("dscp", "protocol", "port", "src", "dst", "vlan", "interface", "direction", "size")
MOST_FIELDS = 8
# Rows for each field: of several at a glance, and of the one that was asked for.
FEW_ROWS, MANY_ROWS = 5, 20
SIZE_BANDS = 5


def contents(records: Records, kept: Array, by: str | None) -> dict[str, Any]:
    """The labels with the largest shares of the traffic, in the field ``by`` or the likely ones."""
    load = kept * (1.0 if records.sizes is None else records.sizes)
    total, known = float(load.sum()), field_names(records)
    fields = [name for name in LIKELY_FIELDS if name in known]
    if "dscp" not in known and "protocol" not in known:
        fields = [name for name in known if name not in fields][:MOST_FIELDS] + fields
    tables = {}
    for field in [by] if by else fields:
        labels, counts, loads = _shares(records, field, kept, load)
        banded = field == "size" and records.sizes is not None
        order = np.arange(len(loads)) if banded else np.argsort(-loads, kind="stable")
        order = order[counts[order] > 0]
        if not by and (len(order) < 2 or len(order) == kept.sum() > MANY_ROWS):
            continue  # it would not part the records, or it numbers them
        shown = order[: MANY_ROWS if by else FEW_ROWS]
        tables[field] = {
            "labels": [labels[i] for i in shown],
            "arrivals": counts[shown].astype(int).tolist(),
            "share": (loads[shown] / (total or 1)).tolist(),
            "more": len(order) - len(shown),
        }
    return {
        "arrivals": int(kept.sum()),
        "duration": float(np.ptp(records.times[kept])),
        "size": None if records.sizes is None else total,
        "unit": records.seen.size_unit,
        "fields": tables,
    }


def as_text(held: dict[str, Any]) -> str:
    size, duration = held["size"], held["duration"]
    unit = Unit(held["unit"])
    counted = "arrivals" if size is None or unit.name in ("", BYTES) else "requests"
    lines = [f"{held['arrivals']} {counted} in {show_time(duration)}"]
    if size is not None and duration:
        each_second = (show_rate if unit.name == BYTES else unit.size)(size / duration)
        lines[0] += f": {unit.size(size)}, or {each_second} a second"
    for field, table in held["fields"].items():
        rows = [("column " * field.isdecimal() + _shown(field, ""), counted, "share")]
        for label, count, share in zip(
            table["labels"], table["arrivals"], table["share"], strict=True
        ):
            rows.append((_shown(label, field), str(count), f"{share:.1%}"))
        width = max(len(row[0]) for row in rows)
        lines += ["", *(f"{a:<{width}}  {b:>9}  {c:>6}" for a, b, c in rows)]
        lines += [f"and {table['more']} more"] * (table["more"] > 0)
    return "\n".join(lines)


def summary(records: Records, kept: Array, by: str | None) -> str:
    return as_text(contents(records, kept, by))


def _shares(
    records: Records, field: str, kept: Array, load: Array
) -> tuple[list[str], Array, Array]:
    """A record counts for the labels of both its ends, but once if they are the same."""
    if field == "size" and records.sizes is not None:
        sizes = np.ceil(records.sizes)
        cuts = np.arange(1, SIZE_BANDS + 1) / SIZE_BANDS
        tops = np.unique(np.quantile(sizes[kept], cuts, method="lower"))
        bands = np.searchsorted(tops[:-1], sizes)
        labels = [f"{a + 1:.0f}-{b:.0f}" for a, b in zip([-1, *tops], tops, strict=False)]
        return labels, np.bincount(bands, kept), np.bincount(bands, load)
    columns = columns_of(records, field)
    labels = list(dict.fromkeys(label for column in columns for label in column.labels))
    place = {label: i for i, label in enumerate(labels)}
    counts, loads = np.zeros((2, len(labels)))
    before = np.array(-1)
    for column in columns:
        codes = np.array([place[label] for label in column.labels], np.int32)[column.codes]
        fresh, before = codes != before, codes
        counts += np.bincount(codes, kept & fresh, len(labels))
        loads += np.bincount(codes, load * fresh, len(labels))
    return labels, counts, loads


def _shown(label: str, field: str) -> str:
    names = NAMED.get(field, {})
    label += next((f" ({name})" for name, n in names.items() if str(n) == label), "")
    # A file's text must not steer the terminal.
    return (label if label.isprintable() else repr(label))[:60] or "(none)"
