"""The targets that a user states, and the words for meeting or missing them."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..runtime.arrays import common_shape, real_array, require, whole_array
from ..runtime.batch import Batch
from ..runtime.errors import InputError
from ..runtime.results import Array
from ..runtime.series import check_measure
from .conservation import named
from .largest_load import rescaled


class Limit(NamedTuple):
    """``kind`` is a field of Targets. ``level`` is the length or time that a tail is above."""

    kind: str
    queue: int
    most: float
    level: float = 0.0

    @property
    def is_tail(self) -> bool:
        return self.kind in ("overflow", "within")

    def __str__(self) -> str:
        tail = f"P({'delay' if self.kind == 'within' else 'length'} > {self.level:g})"
        return {"delay": "mean delay", "loss": "loss"}.get(self.kind, tail)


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

    def limits(self, queue: int, index: int) -> list[Limit]:
        """Of one class at one point."""
        found, place = [], (queue, index)
        for kind, most in (("delay", self.delay), ("loss", self.loss)):
            if most is not None:
                found.append(Limit(kind, queue, most[place]))
        if self.overflow is not None and self.buffer is not None:
            found.append(Limit("overflow", queue, self.overflow[place], self.buffer[place]))
        if self.percentile is not None and self.within is not None and self.within[place] < np.inf:
            found.append(Limit("within", queue, 1 - self.percentile[place], self.within[place]))
        return found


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


def met_with(spare: float, what: str) -> str:
    return f"some weights meet the targets, with {100 * max(spare, 0):.3g}% to spare in {what}"


def refusal(opening: str, who: Array, why: str) -> str:
    verb = "ask" if who.size > 1 else "asks"
    return f"{opening} the targets: {named(who)} {verb} too much. {why}"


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
