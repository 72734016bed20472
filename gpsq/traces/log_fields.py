"""Offer a log's columns by their own names, and by the names that a capture's fields have."""

import re
from collections.abc import Callable
from functools import partial

import numpy as np

from ..files.table import heading_key
from .cells import Cells, relabelled
from .records import Column

# The headings that Wireshark, tshark and logs have for each field, the best first.
_HEADINGS = {
    "dscp": "ipdsfielddscp ipv6tclassdscp dscp ipdscp dscpvalue differentiatedservicescodepoint",
    "protocol": "ipproto ipv6nxt protocol proto wscolprotocol",
    "sport": "tcpsrcport udpsrcport sctpsrcport sport srcport sourceport",
    "dport": "tcpdstport udpdstport sctpdstport dport dstport destport destinationport",
    "src": "ipsrc ipv6src src srcip srcaddr source sourceip sourceaddress wscolsource client",
    "dst": "ipdst ipv6dst dst dstip dstaddr destination destinationip destinationaddress "
    "wscoldestination",
}


def fields_of(cells: Cells, names: list[str]) -> dict[str, Callable[[], Column]]:
    fields: dict[str, Callable[[], Column]] = {name: partial(cells.column, name) for name in names}
    keys = {heading_key(name): name for name in names}
    for field, headings in _HEADINGS.items():
        if found := [keys[key] for key in headings.split() if key in keys]:
            fields[field] = partial(_first_value, cells, found)
    return fields


def _first_value(cells: Cells, names: list[str]) -> Column:
    """A packet has a TCP port or a UDP port, and tshark gives each a column."""
    codes, labels = relabelled(cells.column(names[0]), _outermost)
    for name in names[1:]:
        other = relabelled(cells.column(name), _outermost)
        empty = np.array([not label for label in labels])[codes]
        codes, labels = np.where(empty, other.codes + len(labels), codes), labels + other.labels
    used, codes = np.unique(codes, return_inverse=True)
    return relabelled(Column(codes, [labels[code] for code in used]), str)


def _outermost(label: str) -> str:
    """tshark lists a value for each header of a tunnel, and writes some numbers in hexadecimal."""
    label = label.partition(",")[0].strip()
    return str(int(label, 16)) if re.fullmatch(r"0x[0-9a-fA-F]{1,8}", label) else label
