"""Read pcap and pcapng in chunks, and keep only the fields that are wanted."""

import ipaddress
import struct
from collections import Counter
from collections.abc import Collection, Iterator
from functools import partial
from typing import IO

import numpy as np

from ...runtime.errors import InputError, warn
from ...runtime.results import Array
from ..records import Column, NoRecordsError, Records, Seen
from ._packets import NO_TIME, Damage, Parser
from .fields import EITHER
from .transport import tcp_rows

SECTION = b"\n\r\r\n"
# For each magic number: the ticks in a second, and the bytes of a packet's header.
PCAP = {0xA1B2C3D4: (10**6, 16), 0xA1B23C4D: (10**9, 16), 0xA1B2CD34: (10**6, 24)}
NUMBERED = ("dscp", "protocol", "sport", "dport", "vlan")
FIELDS = (*NUMBERED, "src", "dst", "direction", "interface")
# Both stay in the processor's cache.
CHUNK_BYTES, CHUNK_ROWS = 2**18, 2**14
NAME_OPTION, RESOLUTION_OPTION, OFFSET_OPTION = 2, 9, 14
# A coarse clock leaves at most this share of the times distinct. Unlike a periodic source's
# bursts, its ticks hold many different numbers of packets.
DISTINCT_SHARE, LEAST_COUNTS = 0.75, 5


def is_capture(start: bytes) -> bool:
    return start == SECTION or any(int.from_bytes(start, end) in PCAP for end in ("big", "little"))


def read_capture(stream: IO[bytes], name: str, wanted: Collection[str] = FIELDS) -> Records:
    """The fields that are not ``wanted`` are left out, unless one that is wanted is unknown."""
    asked = {end for field in wanted for end in EITHER.get(field.lower(), [field.lower()])}
    fields = [field for field in FIELDS if field in asked or asked - {*FIELDS, "size"}]
    reader = _Reader(name, fields)
    try:
        reader.read(stream)
    except Damage as damage:
        count = reader.parser.packets
        raise InputError(f"{name} is damaged after {count} packets: {damage}") from None
    return reader.records()


class _Reader:
    def __init__(self, name: str, fields: list[str]) -> None:
        self.name, self.fields = name, fields
        self.parser = Parser(CHUNK_ROWS, "src" in fields or "dst" in fields)
        self.link_types: Counter[int] = Counter()
        # A bytearray grows in place, so the columns are never held twice.
        self.columns = {field: bytearray() for field in ("time", "size", *fields)}
        self.tcp = bytearray()

    def read(self, stream: IO[bytes]) -> None:
        parser, data = self.parser, stream.read(24)
        header = 0 if data.startswith(SECTION) else self._pcap_header(data)
        while True:
            if header:
                parser.pcap(data, header)
            else:
                while parser.pcapng(data):
                    self._description(data)
            if parser.count == CHUNK_ROWS:
                self._keep_rows()
            elif more := stream.read(CHUNK_BYTES):
                data, parser.position = data[parser.position :] + more, 0
            else:
                break
        self._keep_rows()
        if left := data[parser.position :]:
            if not header and _holds_its_end(left, self._order):
                raise Damage("a block's length field reaches beyond the end of the file")
            if header and len(left) >= header and not parser.short_lengths:
                captured, size = struct.unpack_from(self._order + "8xII", left)
                if captured > size:
                    raise Damage("a packet's length field reaches beyond the end of the file")
            if count := parser.packets:
                warn(f"{self.name} was cut off: read its first {count} packets", UserWarning)

    @property
    def _order(self) -> str:
        return ">" if self.parser.big else "<"

    def _pcap_header(self, data: bytes) -> int:
        if len(data) < 24:
            raise Damage("it ends within its header")
        self.parser.start_section(data[0] == 0xA1)
        magic, snap, link = struct.unpack(self._order + "I12xII", data)
        ticks, header = PCAP[magic]
        self.parser.add_interface("", link & 0xFFFF, snap, ticks, 0)
        self.link_types[link & 0xFFFF] += 1
        self.parser.position = len(data)
        return header

    def _description(self, data: bytes) -> None:
        """The block of a section or of an interface."""
        start, order = self.parser.position, self._order
        (length,) = struct.unpack_from(order + "I", data, start + 4)
        body = data[start + 8 : start + length - 4]
        self.parser.position += length
        try:
            if data.startswith(SECTION, start):
                if (version := struct.unpack_from(order + "4xH10x", body)[0]) != 1:
                    raise InputError(f"{self.name} is pcapng of version {version}; only 1 is read")
                self.parser.start_section(self.parser.big)
                return
            link, snap = struct.unpack_from(order + "H2xI", body)
            options = dict(_options(body, order))
            (power,) = struct.unpack("B", options.get(RESOLUTION_OPTION, b"\6"))
            (offset,) = struct.unpack(order + "q", options.get(OFFSET_OPTION, bytes(8)))
        except struct.error:
            raise Damage("a description has a wrong length field") from None
        if (ticks := 2 ** (power - 128) if power >= 128 else 10**power) >= 2**64:
            raise Damage("an interface's clock is finer than its times can count")
        name = options.get(NAME_OPTION, b"").rstrip(b"\0").decode(errors="replace")
        self.parser.add_interface(name, link, snap, ticks, offset)
        self.link_types[link] += 1

    def _keep_rows(self) -> None:
        for field, column in self.columns.items():
            self.parser.append_column(field, column)
        self.tcp += tcp_rows(self.parser.rows[: self.parser.count]).tobytes()
        self.parser.count = 0

    def records(self) -> Records:
        if not self.parser.packets:
            raise NoRecordsError(f"{self.name} holds no whole packet")
        if self.parser.untimed == self.parser.packets:
            raise InputError(f"{self.name} has only simple packet blocks, which hold no times")
        arrays = {k: np.frombuffer(x, self.parser.rows.dtype[k]) for k, x in self.columns.items()}
        self.columns.clear()
        stamps = arrays.pop("time")
        if self.parser.untimed:
            stamps[stamps == NO_TIME] = stamps[np.argmax(stamps != NO_TIME)]
            warn(
                f"{self.parser.untimed} packets of {self.name} have no time, and get that of the "
                "packet before",
                UserWarning,
            )
        self._warn_of_short_packets()
        origin = int(stamps.min())
        tick = max(1e-9, 1 / self.parser.coarsest_ticks(), _true_tick(stamps[:CHUNK_ROWS]))
        times, sizes = stamps.view(float), arrays.pop("size").astype(float)
        for start in range(0, len(times), CHUNK_ROWS):  # in place, as fresh memory is slow
            part = slice(start, start + CHUNK_ROWS)
            times[part] = (stamps[part] - origin) / 1e9
        fields = {field: partial(self._column, field, codes) for field, codes in arrays.items()}
        tcp = np.frombuffer(self.tcp, bool)
        return Records(times, origin, sizes, fields, tick, self._seen(), tcp)

    def _seen(self) -> Seen:
        parser = self.parser
        wrapped = {"PPPoE": parser.in_pppoe, "MPLS": parser.in_mpls, "VLAN": parser.in_vlan}
        return Seen(
            capture=True,
            dropped=parser.dropped(),
            unopened=parser.unopened() if {*self.fields} - {"interface"} else {},
            wrapped={name: count for name, count in wrapped.items() if count},
            repeated=parser.repeats.copies,
            repeats=parser.repeats.firsts(parser.packets),
            short=parser.short_lengths,
            interfaces=parser.by_interface(),
            link_types=dict(self.link_types),
            extended=parser.extended(),
        )

    def _warn_of_short_packets(self) -> None:
        """They would pass for the rest, or fail a filter."""
        ports = bool({"sport", "dport"} & {*self.fields})
        header = ports or bool({"dscp", "protocol", "src", "dst"} & {*self.fields})
        if count := header * self.parser.no_header + ports * self.parser.no_ports:
            warn(
                f"too little was captured of {count} packets of {self.name} to read their "
                f"{'ports' if ports else 'IP header'}: use a snap length of 96 or more",
                UserWarning,
            )

    def _column(self, field: str, codes: Array) -> Column:
        if field == "interface":
            return Column(codes, list(self.parser.labels))
        if field == "direction":
            return Column(codes, ["", "in", "out"])
        if field in NUMBERED:
            return Column(codes, ["", *map(str, range(codes.max()))])
        addresses = map(ipaddress.ip_address, self.parser.addresses or ())
        return Column(codes, ["", *map(str, addresses)])


def _true_tick(stamps: Array) -> float:
    """The seconds that the times were rounded to, whatever the file states, or 0."""
    instants, counts = np.unique(stamps, return_counts=True)
    if len(instants) > DISTINCT_SHARE * len(stamps) or len(np.unique(counts)) < LEAST_COUNTS:
        return 0.0
    step = int(np.gcd.reduce(np.diff(instants)))
    return step / 1e9 if str(step).rstrip("0") == "1" else 0.0


def _options(body: bytes, order: str) -> Iterator[tuple[int, bytes]]:
    at = 8
    while at < len(body):
        code, length = struct.unpack_from(order + "HH", body, at)
        if not code:
            return
        yield code, struct.unpack_from(f"{length}s", body, at + 4)[0]
        at += 4 + length + -length % 4


def _holds_its_end(block: bytes, order: str) -> bool:
    """Whether a block that seems cut off has its closing length, so that its first is wrong."""
    words = np.frombuffer(block, order + "u4", len(block) // 4)
    first = 2
    if len(words) and words[0] in (2, 6):  # a packet, whose own bytes may be anything
        first = 7 + int(words[5]) // 4 if len(words) > 5 else len(words)
    return bool((words == 4 * np.arange(1, len(words) + 1))[first:].any())
