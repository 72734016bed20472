"""When doubles do not suffice for a parameter set, and what then stands in for the kernel."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from .arrivals import Arrivals
from .errors import PACKAGE
from .kernel import Kernel
from .results import Array
from .status import Status

# These two are as in native/block.h, which gives their reasons.
DOUBT_FACTOR = 4.0
HOPELESS = 0.01
# What the rounding in a formula may add to a result that has no error of its own, such as a rate.
PLAIN_TOLERANCE = 1e-9
# The rounding in a formula may take this share of a tolerance, and leaves the rest to the solver.
SHARE_OF_TOLERANCE = 0.05


class Refined(Protocol):
    """One parameter set, computed with more digits. ``doubt`` is the relative error left."""

    status: Status
    detail: str
    doubt: float

    @property
    def arrivals(self) -> Arrivals: ...

    def moments(self, end: int) -> list[float]:
        """The rows that a kernel's ``moments`` fills."""

    def series(self, about: int) -> Array:
        """The coefficients, as [queue, m]."""


# An exported package has no mpmath. It stays with doubles, and counts their rounding as error.
HAS_MORE_DIGITS = PACKAGE == "gpsq"
# By kind of model.
REFINERS: dict[str, Callable[[Kernel, Array, float], Refined]] = {}


def doubt_of_means(doubt: Array, load: Array) -> Array:
    """The relative error that a formula's rounding gives a mean."""
    idle = np.where(doubt > 0, 1 - load, 1)
    with np.errstate(all="ignore"):
        return np.where(doubt < HOPELESS * idle, DOUBT_FACTOR * doubt / idle, np.inf)
