"""What a reader makes of a file, the rules that sort it into classes, and the sorted arrivals."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

from ..runtime.errors import InputError
from ..runtime.results import Array
from .units import BYTES, Unit


class NoRecordsError(InputError):
    """A file is empty, as one among rotated files may be."""


class Column(NamedTuple):
    """Record i has the text ``labels[codes[i]]``. An empty text means that it has no value."""

    codes: Array
    labels: list[str]


class Seen(NamedTuple):
    """What a reader saw beside the arrivals. findings/ judges it, and a reader stays silent.

    ``dropped`` packets are those that a capture records as lost. ``unopened`` counts, by
    what could not be opened, the packets that so have no IP header, and ``wrapped`` those whose IP
    header lies within PPPoE, MPLS or else a VLAN. ``repeated`` packets are copies of one just
    before, and ``short`` ones have an original length below the captured one. ``interfaces`` counts
    the packets of each. ``skipped`` rows could not be read; ``first_skipped`` says where and why.
    ``size_name`` names a log's sizes, as its columns do.
    ``size_unit`` is what they count, if that is known.
    """

    capture: bool = False
    dropped: int = 0
    unopened: Mapping[str, int] = {}
    wrapped: Mapping[str, int] = {}
    repeated: int = 0
    short: int = 0
    interfaces: Mapping[str, int] = {}
    skipped: int = 0
    first_skipped: str = ""
    size_name: str = ""
    size_unit: str = BYTES
    # If any packet is repeated: for each record, the index of its first copy, or else its own.
    repeats: Array | None = None
    # The interfaces of each type of link, by its number in pcap.
    link_types: Mapping[int, int] = {}
    # The packets of each protocol that lies behind extension headers of IPv6.
    extended: Mapping[int, int] = {}
    # The places of the classes that are mostly TCP or QUIC, once there are classes.
    tcp_classes: tuple[int, ...] = ()


class Records(NamedTuple):
    """Arrivals in the order of the file.

    ``times`` are float seconds after ``origin``, a whole number of nanoseconds on the file's clock.
    ``sizes`` is None where the file has none. ``fields`` makes each Column on demand, by name.
    ``resolution`` is the tick of the clock in seconds, or 0 if that is not known.
    """

    times: Array
    origin: int
    sizes: Array | None
    fields: Mapping[str, Callable[[], Column]]
    resolution: float = 0.0
    seen: Seen = Seen()
    # Of a capture: whether each packet is TCP or QUIC.
    tcp: Array | None = None


class Rule(NamedTuple):
    """A class's records: those whose ``field`` has one of the ``values``. None is the rest.

    For ``dscp``, ``protocol``, ``port``, ``sport``, ``dport``, ``vlan`` and ``size``, a value is a
    pair of whole numbers, the first and last of a range. For ``address``, ``src`` and ``dst`` it is
    a network of the ipaddress module. A column that holds one of these, such as ``ip.src``, has the
    same values. For any other field it is text. The first class that matches takes a record.
    """

    field: str
    values: tuple[object, ...] | None

    @property
    def terms(self) -> tuple[tuple["Rule", ...], ...]:
        return ((self,),)


class Combination(NamedTuple):
    """A class of several Rules: the records that meet every rule of any one of the ``terms``."""

    terms: tuple[tuple[Rule, ...], ...]


class TraceArrivals(NamedTuple):
    """The checked arrays of a Trace, and whether it was given sizes. The rest is as in Records."""

    times: Array
    classes: Array
    sizes: Array
    names: tuple[str, ...]
    resolution: float
    seen: Seen
    sized: bool
    unit: Unit = Unit()

    @property
    def duration(self) -> float:
        return float(self.times[-1])
