"""The columns weight1, weight2, ... and tier1, tier2, ..., which stand in for a column of beta."""

from collections.abc import Collection, Mapping

import numpy as np

from ..runtime.errors import InputError
from ..runtime.kernel import Kernel
from ..runtime.results import Array
from ..runtime.weights import Weights


def names(classes: int) -> tuple[str, ...]:
    return tuple(f"{word}{j + 1}" for word in ("weight", "tier") for j in range(classes))


def among(kernel: Kernel, given: Collection[str]) -> list[str]:
    """Those of ``given`` that are weights or tiers. A model's own names keep their meaning."""
    own = {*kernel.parameters, *kernel.fixed}
    return [name for name in names(kernel.classes) if name in given and name not in own]


def require_complete(kernel: Kernel, found: Collection[str], no_beta: str = "") -> None:
    """Every class needs a weight. Tiers are given for all classes or for none.

    ``no_beta`` is what to say where nothing is given, and a beta would have done.
    """
    every, classes = names(kernel.classes), kernel.classes
    if not found and classes == 2:
        raise InputError(no_beta)
    needed = every if any(name in found for name in every[classes:]) else every[:classes]
    for name in needed:
        if name in kernel.parameters or name in kernel.fixed:
            raise InputError(f"the model has a parameter named {name}, which is a weight's column")
    if absent := [name for name in needed if name not in found]:
        raise InputError(f"missing {', '.join(absent)}: each class needs its column or its value")


def of_weights(weights: Weights, classes: int) -> dict[str, Array]:
    weights._require_classes(classes)
    return dict(zip(names(classes), [*weights.values, *weights.tiers], strict=True))


def as_weights(columns: Mapping[str, Array], classes: int) -> Weights:
    rows = np.array([columns[name] for name in names(classes) if name in columns])
    return Weights(rows[:classes], rows[classes:] if len(rows) > classes else None)
