"""What the projection is asked, and what that may cost: the same for one point as for a batch."""

from math import inf
from typing import NamedTuple

from ..runtime.buffers import LEAST_LOSS
from ..runtime.gradient import GRADIENT_RTOL
from ..runtime.results import Array
from .tolerances import (
    DELAY_ACCURACY,
    MOST_SECONDS,
    USUAL_SECONDS,
    Accuracy,
    default_rtol,
    loss_rtol,
    tail_error,
)

# The projection's share of a budget, where a simulation could follow.
PROJECTION_SHARE = 0.6
# With no more classes than this, and no looser rtol, a simulation is never the quicker.
FEW_CLASSES, TIGHT_RTOL = 4, 1e-3
# A projection that is forecast to take less has no rival: at a loose rtol, and at a tight one.
QUICK_SECONDS = 0.05, 1.0
# What native/traffic.h calls the measures, and what native/gradient.h calls them.
ORDERS = {"tail": 0, "quantile": 0, "variance": 2, "delay": 3, "loss": 4}
GRADIENTS = {"queue gradient": 0, "delay gradient": 1, "loss gradient": 4}


class Aim(NamedTuple):
    """The ``measure`` is "mean", "variance" or "length", or a delay's "tail" or "quantile".

    With buffers it may be the mean "delay" or the "loss". For derivatives it is in GRADIENTS.
    The ``rtol`` of a length's tail is absolute. That of a delay is 0 for the default.
    """

    measure: str
    rtol: float
    classes: int
    method: str = "auto"

    @property
    def is_gradient(self) -> bool:
        return self.measure.endswith("gradient")

    @property
    def order(self) -> int:
        """Of the moment that is asked. A delay's distribution has none, and 0."""
        return ORDERS.get(self.measure, 1)

    @property
    def forecast_order(self) -> int:
        """Of the moment whose forecast serves."""
        return 2 if self.measure == "variance" else 1

    @property
    def what(self) -> int:
        return GRADIENTS.get(self.measure, 0)

    @property
    def smallest(self) -> float:
        """An error is relative to its value, or to this if that is more."""
        return {"tail": self._accuracy.smallest, "loss": LEAST_LOSS}.get(self.measure, 0)

    @property
    def is_tighter_than_usual(self) -> bool:
        if self.is_gradient:
            return self.rtol < GRADIENT_RTOL
        if not self.order:
            return 0 < self.rtol < self._accuracy.rtol
        if self.measure == "loss":
            return self.rtol < loss_rtol(self.classes)
        return self.rtol < (tail_error if self.measure == "length" else default_rtol)(self.classes)

    def seconds(self, usual: float = USUAL_SECONDS) -> float:
        """For the whole question."""
        return usual * (MOST_SECONDS / USUAL_SECONDS if self.is_tighter_than_usual else 1)

    @property
    def share(self) -> float:
        """Of those seconds, for the projection."""
        is_alone = self.method == "projection" or (self.classes == 2 and not self.order)
        return 1.0 if is_alone or self.is_gradient else PROJECTION_SHARE

    @property
    def quick(self) -> float:
        """The forecast seconds up to which it is projected. With infinity it needs no forecast."""
        is_tight = self.rtol <= TIGHT_RTOL
        is_routine = self.classes <= FEW_CLASSES and is_tight and not self.is_tighter_than_usual
        if not self.order or self.is_gradient or (is_routine and self.method == "auto"):
            return inf
        return QUICK_SECONDS[is_tight]

    def short(self, value: Array, error: Array) -> Array:
        """Which answers miss it. NaN in both, for an invalid point or an idle class, does not."""
        if self.is_gradient:
            # Their scale is a mean. The projection knows it, and is cramped only if it fell short.
            return error > 0
        if self.measure == "length":
            return error > self.rtol
        return error > Accuracy(self.rtol or self._accuracy.rtol, self.smallest).allowed(value)

    @property
    def _accuracy(self) -> Accuracy:
        return DELAY_ACCURACY[min(self.classes, max(DELAY_ACCURACY))]
