"""Per-slot counts of the two classes, and their empirical pgf."""

from datetime import UTC, date, datetime, timedelta
from fractions import Fraction
from typing import Any

import numpy as np

from ..runtime.arrays import real_array, real_number, whole_array
from ..runtime.errors import InputError, warn
from ..runtime.results import Array

# Each pair of counts is a term of the pgf, which must be derived and compiled.
MAX_PAIRS = 1500
# A count is a power in the pgf. A larger one points to a wrong column or slot length.
MAX_COUNT = 10_000
# The table of counts takes 800 MB at this length.
MAX_SLOTS = 5 * 10**7
# Times rounded to more than this part of a slot move arrivals between slots in earnest.
MAX_TICK_IN_SLOTS = 0.1
_SECONDS = {"W": Fraction(604_800), "D": Fraction(86_400), "h": Fraction(3600), "m": Fraction(60)}
_SECONDS |= {unit: Fraction(1, 1000**i) for i, unit in enumerate(["s", "ms", "us", "ns", "ps"])}


def trace_counts(first: Any, second: Any = None, slot: Any = None) -> Array:
    """[slot, class], from the arguments of Model.from_counts."""
    if slot is not None:
        counts = _counts_from_times(first, second, slot)
    elif second is None:
        counts = whole_array("each count", first)
    else:
        columns = whole_array("each count", first), whole_array("each count", second)
        if columns[0].shape != columns[1].shape or columns[0].ndim != 1:
            raise InputError(
                "the two classes need one count for each slot, in lists of equal length"
            )
        counts = np.column_stack(columns)
    if counts.ndim != 2 or counts.shape[1] != 2 or not counts.size:
        raise InputError(
            f"counts must have a row for each slot and two columns, not {counts.shape}"
        )
    if counts.max() > MAX_COUNT:
        raise InputError(f"a count of {counts.max()} is past the limit of {MAX_COUNT} a slot")
    return counts


def counts_from_slots(slots: Array, second: Array) -> Array:
    """Counts from the slot of each arrival, and whether it is of class 2."""
    slots = slots - slots.min()
    if (length := int(slots.max()) + 1) > MAX_SLOTS:
        raise InputError(f"the trace spans {length} slots, past the limit of {MAX_SLOTS}")
    index = slots.astype(np.int64)
    return np.column_stack(
        [np.bincount(index[chosen], minlength=length) for chosen in (~second, second)]
    )


def _counts_from_times(times: Any, classes: Any, slot: Any) -> Array:
    """Counts from timestamps, and class labels 1 and 2."""
    (stamps, length), labels = _clock(times, slot), np.asarray(classes)
    if stamps.ndim != 1 or stamps.shape != labels.shape or not stamps.size:
        raise InputError("times and classes must be lists of equal length")
    if not np.isfinite(stamps).all() or not np.isin(labels, (1, 2)).all():
        raise InputError("times must be finite, and each class must be 1 or 2")
    if stamps.dtype.kind in "iu":
        # Python's integers, because neither doubles nor 64 bits hold these products.
        slots = stamps.astype(object) * length.denominator // length.numerator
        return counts_from_slots(slots, labels == 2)
    if (step := float(np.spacing(np.abs(stamps).max()))) > length * MAX_TICK_IN_SLOTS:
        warn(
            f"floating point holds these times only to {step:g}, and a slot is {float(length):g}: "
            "give them as integers or as datetime64"
        )
    # A time on a slot's edge, such as 0.3 with slots of 0.1, must not round into the slot before.
    with np.errstate(over="ignore", invalid="ignore"):
        position = stamps.astype(float) / float(length)
        slots = np.floor(position + 2 * np.spacing(np.abs(position)))
    if not np.isfinite(slots).all():
        raise InputError(f"the times are too large for slots of {float(length):g}")
    return counts_from_slots(slots, labels == 2)


def _clock(times: Any, slot: Any) -> tuple[Array, Fraction]:
    """The times with none of their digits lost, and the slot's length in their unit."""
    stamps = _stamps(times)
    if isinstance(slot, timedelta | np.timedelta64):
        if stamps.dtype.kind not in "mM":
            raise InputError("the times are plain numbers, so give slot as a number in their unit")
        ticks, unit = _ticks(np.asarray(_numpy_time(slot)))
        if (length := int(ticks) * unit) <= 0:
            raise InputError(f"slot must be above 0, not {slot}")
    else:
        length = Fraction(repr(real_number("slot", slot, 0, np.inf)))
    if stamps.dtype.kind in "mM":
        ticks, unit = _ticks(stamps)
        return ticks, length / unit
    return stamps, length


def _stamps(times: Any) -> Array:
    try:
        stamps = np.asarray(times)
        if stamps.dtype.kind == "O" and all(isinstance(x, date | timedelta) for x in stamps.flat):
            stamps = np.array([_numpy_time(x) for x in stamps.flat]).reshape(stamps.shape)
    except (TypeError, ValueError):
        return real_array("times", times)
    exact = stamps.dtype.kind in "iufmM" and not np.ma.is_masked(times)
    return stamps if exact else real_array("times", times)


def _numpy_time(value: Any) -> Any:
    if hasattr(value, "to_numpy"):  # pandas keeps nanoseconds, which datetime drops
        return value.to_numpy()
    if isinstance(value, datetime) and value.tzinfo:
        value = value.astimezone(UTC).replace(tzinfo=None)
    return np.datetime64(value) if isinstance(value, date) else np.timedelta64(value)


def _ticks(times: Array) -> tuple[Array, Fraction]:
    """Dates or durations as whole numbers, and the seconds in one."""
    unit, count = np.datetime_data(times.dtype)
    if unit not in _SECONDS or np.isnat(times).any():
        raise InputError("times and slot need a unit from weeks to picoseconds, and no NaT")
    return times.astype(np.int64), count * _SECONDS[unit]


def empirical_pgf(counts: Array) -> str:
    keys, times = np.unique(counts @ [MAX_COUNT + 1, 1], return_counts=True)
    if not keys.any():
        raise InputError("the trace has no arrivals")
    if keys.size > MAX_PAIRS:
        raise InputError(
            f"the trace has {keys.size} different pairs of counts, past the limit of {MAX_PAIRS}: "
            "use shorter slots"
        )
    terms = []
    for key, count in zip(keys.tolist(), times.tolist(), strict=True):
        powers = zip(("z1", "z2"), divmod(key, MAX_COUNT + 1), strict=True)
        terms.append("*".join([str(count), *(z if k == 1 else f"{z}^{k}" for z, k in powers if k)]))
    return f"({' + '.join(terms)})/{len(counts)}"
