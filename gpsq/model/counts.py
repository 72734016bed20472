"""Per-slot counts of the two classes, and their empirical pgf."""

from typing import Any

import numpy as np

from ..runtime.arrays import real_array, real_number, whole_array
from ..runtime.errors import InputError
from ..runtime.results import Array

# Each pair of counts is a term of the pgf, which must be derived and compiled.
MAX_PAIRS = 1500
# A count is a power in the pgf. A larger one points to a wrong column or slot length.
MAX_COUNT = 10_000
# The table of counts takes 800 MB at this length.
MAX_SLOTS = 5 * 10**7


def trace_counts(first: Any, second: Any = None, slot: float | None = None) -> Array:
    """[slot, class], from the arguments of Model.from_counts."""
    if slot is not None:
        counts = _counts_from_times(first, second, real_number("slot", slot, 0, np.inf))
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


def _counts_from_times(times: Any, classes: Any, slot: float) -> Array:
    """Counts from timestamps, and class labels 1 and 2."""
    stamps, labels = real_array("times", times), np.asarray(classes)
    if stamps.ndim != 1 or stamps.shape != labels.shape or not stamps.size:
        raise InputError("times and classes must be lists of equal length")
    if not np.isfinite(stamps).all() or not np.isin(labels, (1, 2)).all():
        raise InputError("times must be finite, and each class must be 1 or 2")
    # A time on a slot's edge, such as 0.3 with slots of 0.1, must not round into the slot before.
    position = stamps / slot
    return counts_from_slots(np.floor(position + 2 * np.spacing(np.abs(position))), labels == 2)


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
