"""Offer a log's columns by their own names, and by the names that a capture's fields have."""

import re
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ...files.table import heading_key
from ...runtime.results import Array
from ..records import Column
from .cells import Cells, relabelled

# The headings that Wireshark, tshark and logs have for each field, the best first.
_HEADINGS = {
    "dscp": "ipdsfielddscp ipv6tclassdscp dscp ipdscp dscpvalue differentiatedservicescodepoint",
    "protocol": "ipproto ipv6nxt protocol proto wscolprotocol",
    "sport": "tcpsrcport udpsrcport sctpsrcport sport srcport sourceport idorigp",
    "dport": "tcpdstport udpdstport sctpdstport dport dstport destport destinationport idrespp",
    "src": "ipsrc ipv6src src srcip srcaddr source sourceip sourceaddress wscolsource client "
    "idorigh cip",
    "dst": "ipdst ipv6dst dst dstip dstaddr destination destinationip destinationaddress "
    "wscoldestination idresph",
    "vlan": "ieee8021adid vlanid",
    "interface": "frameinterfacename frameinterfaceid",
}
# From 4.4, tshark names a column by its kind: unresolved, default or resolved.
_KINDS = ("unres", "def", "res")
for _field, _column in {"src": "src", "dst": "dst", "sport": "srcport", "dport": "dstport"}.items():
    _HEADINGS[_field] += "".join(f" wscol{x}{_column} wscol{x}net{_column}" for x in _KINDS)
# The IPv6 extension headers, in their usual order, and tshark's field for the header after each.
_EXTENSIONS = {"0": "ipv6hopoptsnxt", "60": "ipv6dstoptsnxt", "43": "ipv6routingnxt"}
_EXTENSIONS |= {"44": "ipv6fraghdrnxt"}
_TRANSPORTS = {"tcp": "6", "udp": "17", "sctp": "132"}


def fields_of(cells: Cells, names: list[str]) -> dict[str, Callable[[], Column]]:
    fields: dict[str, Callable[[], Column]] = {name: partial(cells.column, name) for name in names}
    keys = {heading_key(name): name for name in names}
    for field, headings in _HEADINGS.items():
        found = [key for key in headings.split() if key in keys]
        if found and not (field in ("vlan", "interface") and field in keys):
            fields[field] = partial(_first_value, cells, keys, found)
    return fields


def meaning_of(name: str) -> str:
    """The field that a column holds, such as src for ip.src, or else its own name."""
    key = heading_key(name)
    return next((field for field, keys in _HEADINGS.items() if key in keys.split()), name)


def _first_value(cells: Cells, keys: dict[str, str], found: Sequence[str]) -> Column:
    """A packet has a TCP port or a UDP port, and tshark gives each a column."""
    column, *others = (_outer_header(cells, keys, key) for key in found)
    for other in others:
        column = _replaced(column, _among(column, {""}), other)
    return column


def _outer_header(cells: Cells, keys: dict[str, str], key: str) -> Column:
    """A column with the values that the capture itself would give."""
    column = relabelled(cells.column(keys[key]), outermost)
    if key == "ipv6nxt":
        for number, following in _EXTENSIONS.items():
            if following in keys:
                after = _outer_header(cells, keys, following)
                column = _replaced(column, _among(column, {number}), after)
    transport = _TRANSPORTS.get(re.sub("(src|dst)port$", "", key))
    if transport and (numbered := [x for x in ("ipproto", "ipv6nxt") if x in keys]):
        # tshark also gives the ports inside a tunnel, and those that an ICMP error quotes.
        own = _among(_first_value(cells, keys, numbered), {transport, "", "51", *_EXTENSIONS})
        column = _replaced(column, ~own, Column(np.zeros_like(column.codes), [""]))
    return column


def _among(column: Column, labels: set[str]) -> Array:
    return np.asarray(np.array([label in labels for label in column.labels])[column.codes])


def _replaced(column: Column, where: Array, other: Column) -> Column:
    labels = column.labels + other.labels
    codes = np.where(where, other.codes + len(column.labels), column.codes)
    used, codes = np.unique(codes, return_inverse=True)
    return relabelled(Column(codes, [labels[code] for code in used]), str)


def outermost(label: str) -> str:
    """tshark lists a value for each header of a tunnel, and writes some numbers in hexadecimal."""
    label = label.partition(",")[0].strip()
    return str(int(label, 16)) if re.fullmatch(r"0x[0-9a-fA-F]{1,8}", label) else label
