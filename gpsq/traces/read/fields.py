"""The values of a record's fields: how people write them, and which records have them."""

import ipaddress
import re
from collections.abc import Iterable
from contextlib import suppress

import numpy as np

from ...runtime.errors import InputError, suggestion, warn
from ...runtime.results import Array
from ..records import Column, Records, Rule
from ..units import parse_size
from .cells import relabelled
from .headings import names_size
from .log_fields import meaning_of, outermost

DSCP = {f"CS{n}": 8 * n for n in range(8)} | {"LE": 1, "VA": 44, "EF": 46, "BE": 0, "DEFAULT": 0}
DSCP |= {f"AF{n}{drop}": 8 * n + 2 * drop for n in range(1, 5) for drop in range(1, 4)}
# Not socket.getprotobyname, whose answers depend on the machine.
PROTOCOLS = {"ICMP": 1, "IGMP": 2, "TCP": 6, "UDP": 17, "DCCP": 33, "GRE": 47, "ESP": 50, "AH": 51}
PROTOCOLS |= {"ICMPV6": 58, "OSPF": 89, "PIM": 103, "VRRP": 112, "SCTP": 132, "UDPLITE": 136}
NAMED = {"dscp": DSCP, "protocol": PROTOCOLS}
LARGEST_VALUES = {"dscp": 63, "protocol": 255, "vlan": 4095, "size": 2**53}
LARGEST_VALUES |= dict.fromkeys(("port", "sport", "dport"), 65535)
ADDRESSES = ("address", "src", "dst")
NETWORKS = ipaddress.IPv4Network | ipaddress.IPv6Network
EITHER = {"port": ("sport", "dport"), "address": ("src", "dst")}
LABEL = " label"  # ends the field of a rule that goes by text, where numbers are usual
_NUMBER = r"0[xX][0-9a-fA-F]{1,13}|[0-9]{1,16}"
# Wireshark's long names of DSCPs.
_SPELLED = {"EXPEDITED FORWARDING": "EF", "ASSURED FORWARDING ": "AF", "CLASS SELECTOR ": "CS"}
_SPELLED |= {" PHB": ""}
_EXAMPLES = {"dscp": "46, EF or 8-15", "protocol": "udp or 17", "size": "0-200, <=200 or >200"}
_EXAMPLES |= {"vlan": "10 or 10-20"}


def field_names(records: Records) -> list[str]:
    names = list(records.fields)
    names += [name for name, ends in EITHER.items() if any(end in names for end in ends)]
    return list(dict.fromkeys(names + ["size"] * (records.sizes is not None)))


def find_field(records: Records, wanted: object) -> str:
    known, wanted = field_names(records), str(wanted)
    # "Protocol" means the field protocol, with its names and numbers, where the file has both.
    for name in [wanted.lower()] * (wanted.lower() in (*LARGEST_VALUES, *ADDRESSES)) + [wanted]:
        if name in known:
            return name
    if len(close := [name for name in known if name.lower() == wanted.lower()]) == 1:
        return close[0]
    if "size" in known and names_size(wanted):  # the column of sizes, by its own heading
        return "size"
    listed = ", ".join(map(repr, known[:30])) or "none"
    raise InputError(f"there is no field {wanted!r}{suggestion(wanted, known)}; it has {listed}")


def columns_of(records: Records, field: str) -> list[Column]:
    """One column, or those of both ends for a port or an address."""
    if field == "size" and records.sizes is not None:
        sizes = np.unique(records.sizes)
        return [Column(np.searchsorted(sizes, records.sizes), [f"{x:.16g}" for x in sizes])]
    names = [field] if field in records.fields else EITHER[field]
    columns = [records.fields[name]() for name in names if name in records.fields]
    return columns if _meaning(field, columns[0]) == field else [relabelled(columns[0], outermost)]


def _meaning(field: str, column: Column) -> str:
    """The field that a column holds by its heading and its values: a "source" may be any text."""
    if (meaning := meaning_of(field)) != field:
        for label in map(outermost, column.labels):
            if meaning in LARGEST_VALUES and number_of(meaning, label) is not None:
                return meaning
            with suppress(ValueError):
                if meaning in ADDRESSES and ipaddress.ip_address(label):
                    return meaning
    return field


def is_typed(field: str, columns: list[Column]) -> bool:
    """Whether its values are numbers or addresses, and not any text."""
    return _meaning(field, columns[0]) in (*LARGEST_VALUES, *ADDRESSES)


def number_of(field: str, text: str) -> int | None:
    if re.fullmatch(_NUMBER, text):
        return int(text, 16 if text[:2].lower() == "0x" else 10)
    if re.fullmatch(r"[0-9]{1,16}\.0+", text):  # as pandas writes a column with blanks
        return int(text.partition(".")[0])
    if field == "size" and re.fullmatch(r"[1-9][0-9]{0,8}(\.[0-9]{1,3})? ?([kKMG]i?)?B", text):
        return round(parse_size(text))
    name = text.upper()
    for spelled, short in _SPELLED.items():
        name = name.replace(spelled, short)
    return NAMED.get(field, {}).get(name)


def select(
    records: Records, field: str, columns: list[Column], given: object
) -> tuple[Rule, Array]:
    """The rule that ``given`` states, and whether each record meets it."""
    if (meaning := _meaning(field, columns[0])) != field:
        # Such as udp.dstport: its values are ports, but a filter for dport would take TCP too.
        rule, chosen = select(records, meaning, columns, given)
        return Rule(field, rule.values), chosen
    labels = {label for column in columns for label in column.labels}
    texts = _texts(given, labels)
    typed = field in LARGEST_VALUES or field in ADDRESSES
    values = tuple(_value(field, text, labels) for text in texts) if typed else tuple(texts)
    chosen = np.zeros(len(records.times), bool)
    for codes, names in columns:
        chosen |= np.array([_matches(field, name, values) for name in names], bool)[codes]
    # Wireshark names the topmost protocol, such as DNS, which no header's number stands for.
    dissected = field == "protocol" and any(x and number_of(field, x) is None for x in labels)
    if typed and (dissected or any(isinstance(value, str) for value in values)):
        return Rule(field + LABEL, tuple(texts)), chosen
    if field in LARGEST_VALUES.keys() - {"size"}:
        words = [x for x in labels if x and number_of(field, x.partition(",")[0]) is None]
        if words:
            warn(f"the {field} {min(words)!r} is no number, and so matches none", UserWarning)
    return Rule(field, values), chosen


def _texts(given: object, labels: set[str]) -> list[str]:
    if isinstance(given, range) and given.step == 1 and len(given) > 64:
        return [f"{given[0]}-{given[-1]}"]
    if isinstance(given, str):
        items = [given] if given in labels else [part.strip() for part in given.split(",")]
    elif isinstance(given, NETWORKS):  # iterating would list every address in it
        items = [str(given)]
    else:
        items = list(given) if isinstance(given, Iterable) else [given]  # type: ignore[list-item]
    if not items:
        raise InputError("a class or a filter needs at least one value")
    return [f"{item:.16g}" if isinstance(item, float) else str(item) for item in items]


def _value(field: str, text: str, labels: set[str]) -> object:
    if field in ADDRESSES:
        with suppress(ValueError):
            return ipaddress.ip_network(text, strict=False)
    elif (span := _span(field, text)) is not None:
        if not 0 <= span[0] <= span[1] <= LARGEST_VALUES[field]:
            raise InputError(f"{field} {text!r} is not a range within 0 to {LARGEST_VALUES[field]}")
        return span
    if not text or text.casefold() in {label.casefold() for label in labels}:
        return text
    example = "10.0.0.0/8 or 2001:db8::1" if field in ADDRESSES else "443 or 5000-5100"
    raise InputError(
        f"{text!r} is no {field} of this file{suggestion(text, sorted(labels)[:1000])}: "
        f"write one such as {_EXAMPLES.get(field, example)}"
    )


def _span(field: str, text: str) -> tuple[int, int] | None:
    if match := re.fullmatch(r"([<>]=?)\s*(\w.*)", text):
        if (n := number_of(field, match[2])) is None:
            return None
        top = LARGEST_VALUES[field]
        return {"<": (0, n - 1), "<=": (0, n), ">": (n + 1, top), ">=": (n, top)}[match[1]]
    ends = [number_of(field, end.strip()) for end in text.split("-", 1)]
    return None if ends[0] is None or ends[-1] is None else (ends[0], ends[-1])


def _matches(field: str, label: str, values: tuple[object, ...]) -> bool:
    if field not in LARGEST_VALUES and field not in ADDRESSES:
        return label in values
    if any(isinstance(value, str) and value.casefold() == label.casefold() for value in values):
        return True
    outer = label.partition(",")[0]  # tshark lists a value for each header of a tunnel
    if field in ADDRESSES:
        try:
            address = ipaddress.ip_address(outer)
        except ValueError:
            return False
        return any(isinstance(value, NETWORKS) and address in value for value in values)
    number = number_of(field, outer)
    if number is None and field == "size":
        with suppress(ValueError, OverflowError):
            number = int(np.ceil(float(label)))
    spans = [value for value in values if isinstance(value, tuple)]
    return number is not None and any(first <= number <= last for first, last in spans)
