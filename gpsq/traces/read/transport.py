"""Tell which traffic is TCP or QUIC, whose senders speed up until a queue is full."""

import numpy as np

from ...runtime.results import Array
from ..records import Records
from .fields import PROTOCOLS

# QUIC is encrypted, and is known only by its port.
QUIC_PORT = 443
LABELS = {"6", "tcp", "quic"}


def tcp_rows(rows: Array) -> Array:
    """From the capture parser's rows, whose fields hold their value plus one."""
    protocol = rows["protocol"].copy()
    found: Array = protocol == PROTOCOLS["TCP"] + 1
    at_port = (rows["sport"] == QUIC_PORT + 1) | (rows["dport"] == QUIC_PORT + 1)
    found |= at_port & (protocol == PROTOCOLS["UDP"] + 1)
    return found


def tcp_records(records: Records) -> Array:
    """A log tells by a column of protocols, if it has one."""
    if records.tcp is not None:
        return records.tcp
    if "protocol" not in records.fields:
        return np.zeros(len(records.times), bool)
    codes, labels = records.fields["protocol"]()
    named = [x.lower() in LABELS or x.lower().startswith("tls") for x in labels]
    return np.asarray(np.array(named, bool)[codes])


def mostly_tcp(tcp: Array, sizes: Array | None, own: Array) -> bool:
    """Whether more than half the size of the ``own`` records is TCP or QUIC."""
    if not (marked := tcp & own).any():
        return False
    if sizes is None:
        return bool(2 * np.count_nonzero(marked) > np.count_nonzero(own))
    return bool(2 * np.einsum("i,i", sizes, marked) > np.einsum("i,i", sizes, own))
