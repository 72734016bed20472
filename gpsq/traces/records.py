"""What a reader makes of a file, and the rules that sort its records into classes."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

from ..runtime.results import Array


class Column(NamedTuple):
    """Record i has the text ``labels[codes[i]]``. An empty text means that it has no value."""

    codes: Array
    labels: list[str]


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


class Rule(NamedTuple):
    """A class's records: those whose ``field`` has one of the ``values``. None is the rest.

    For ``dscp``, ``protocol``, ``port``, ``sport``, ``dport``, ``vlan`` and ``size``, a value is a
    pair of whole numbers, the first and last of a range. For ``address``, ``src`` and ``dst`` it is
    a network of the ipaddress module. A column that holds one of these, such as ``ip.src``, has the
    same values. For any other field it is text. The first class that matches takes a record.
    """

    field: str
    values: tuple[object, ...] | None
