from typing import Any

import numpy as np

from ...runtime.results import Array

LINKS: frozenset[int]
NO_TIME: int
ROW: np.dtype[Any]

class Damage(Exception): ...

class Parser:
    big: bool
    count: int
    position: int
    untimed: int
    no_header: int
    no_ports: int
    rows: Array
    addresses: dict[bytes, int] | None
    def __init__(self, room: int, with_addresses: bool) -> None: ...
    def start_section(self, big: bool) -> None: ...
    def add_interface(self, link: int, snap: int, ticks: int, offset: int) -> None: ...
    def pcap(self, data: bytes, header: int) -> None: ...
    def pcapng(self, data: bytes) -> bool: ...
