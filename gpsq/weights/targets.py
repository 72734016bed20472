"""The targets that a user states, checked and in the shape of the batch."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..runtime.arrays import common_shape, real_array, require, whole_array
from ..runtime.batch import Batch
from ..runtime.errors import InputError
from ..runtime.results import Array
from ..runtime.series import check_measure
from .largest_load import rescaled


@dataclass(frozen=True, eq=False)
class Targets:
    """Each is [queue, point], but for the user's ``rtol``. An infinite target asks for nothing."""

    delay: Array | None
    overflow: Array | None
    buffer: Array | None
    percentile: Array | None
    within: Array | None
    loss: Array | None
    rtol: float | None

    @property
    def has_tails(self) -> bool:
        return self.overflow is not None or self.within is not None


def read_targets(batch: Batch, given: dict[str, Any], rtol: float | None) -> tuple[Batch, Targets]:
    """``given`` holds the fields of Targets, as stated. The batch takes their shape."""
    stated = {name for name, value in given.items() if value is not None}
    if len(stated & {"overflow", "buffer"}) == 1:
        raise InputError("overflow and buffer go together: P(u_j > buffer[j]) <= overflow[j]")
    if len(stated & {"percentile", "within"}) == 1:
        raise InputError("percentile and within go together: P(delay <= within) >= percentile")
    if not stated:
        raise InputError(
            "give delay=(d1, d2), or overflow=(p1, p2) with buffer=(k1, k2), "
            "or percentile=q with within=(t1, t2), or for a model with buffers loss=(p1, p2)"
        )
    if "within" in stated:
        check_measure(batch, "delay")
    classes = batch.kernel.classes
    pairs = {name: _each(name, x, classes) for name, x in given.items() if x is not None}
    shapes = {f"{name}[{j}]": x.shape for name, pair in pairs.items() for j, x in enumerate(pair)}
    shape = common_shape({"the parameters": batch.shape, **shapes})
    flat = {n: np.array([np.broadcast_to(x, shape).ravel() for x in p]) for n, p in pairs.items()}
    if "buffer" in flat:
        flat["overflow"][[x is None for x in given["buffer"]]] = np.inf
    if "within" in flat:
        flat["within"][np.isinf(flat["percentile"])] = np.inf
    targets = Targets(**{name: flat.get(name) for name in given}, rtol=rtol)
    return rescaled(batch, shape, (), 1.0, batch.lenient), targets


def _each(name: str, value: Any, classes: int) -> list[Array]:
    if name in ("percentile", "within") and not np.iterable(value):
        value = [value] * classes
    if isinstance(value, str) or not hasattr(value, "__len__") or len(value) != classes:
        count = "a pair" if classes == 2 else f"{classes} targets"
        raise InputError(f"{name} must be {count}, one for each class; None leaves a class free")
    if name == "buffer":
        return [whole_array(name, 0 if x is None else x) for x in value]
    arrays = [real_array(name, np.inf if x is None else x) for x in value]
    for x in arrays:
        if name == "percentile":
            require(name, x, (x > 0) & ((x < 1) | np.isinf(x)), "in (0, 1), such as 0.99")
        elif name in ("overflow", "loss"):
            require(name, x, (x > 0) & ((x <= 1) | np.isinf(x)), "in (0, 1]")
        else:
            require(name, x, x > 0, "positive")
    return arrays
