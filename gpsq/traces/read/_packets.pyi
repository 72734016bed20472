from typing import Any

import numpy as np

from ...runtime.results import Array

NO_TIME: int
ROW: np.dtype[Any]

class Damage(Exception): ...

class Repeats:
    copies: int
    def firsts(self, packets: int) -> Array | None: ...

class Parser:
    big: bool
    count: int
    position: int
    untimed: int
    no_header: int
    no_ports: int
    packets: int
    short_lengths: int
    in_pppoe: int
    in_mpls: int
    in_vlan: int
    extended: dict[int, int]
    labels: dict[str, int]
    repeats: Repeats
    rows: Array
    addresses: dict[bytes, int] | None
    def __init__(self, room: int, with_addresses: bool) -> None: ...
    def start_section(self, big: bool) -> None: ...
    def add_interface(self, name: str, link: int, snap: int, ticks: int, offset: int) -> None: ...
    def coarsest_ticks(self) -> int: ...
    def by_interface(self) -> dict[str, int]: ...
    def append_column(self, field: str, column: bytearray) -> None: ...
    def dropped(self) -> int: ...
    def unopened(self) -> dict[str, int]: ...
    def pcap(self, data: bytes, header: int) -> None: ...
    def pcapng(self, data: bytes) -> bool: ...
