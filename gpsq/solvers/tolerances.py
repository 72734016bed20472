"""The tolerance of each answer where the user names none. More classes cost more digits."""

from typing import NamedTuple

import numpy as np

from ..runtime.results import Array

MEANS_RTOL = {1: 1e-6, 2: 1e-6, 3: 1e-5, 4: 1e-4, 5: 1e-3, 6: 1e-2}
SIMULATED_RTOL = 2e-2
# A projection's second moments converge more slowly than its means.
VARIANCES_RTOL, SIMULATED_VARIANCES_RTOL = {2: 1e-6, 3: 1e-4, 4: 1e-3, 5: 1e-2, 6: 0.1}, 0.2
# The absolute error of a pair's tails: overflow targets go down to about this.
TAILS_ERROR = MEANS_RTOL | {2: 1e-9}
LOSS_RTOL = 1e-3
# A constant service time puts steps in the density of the work, and a mean's error stays near 1e-3.
CONSTANT_SIZES_RTOL = 5e-3
# The boundary value problem meets a pair's tolerances, at a cost of the cube of the joint phases.
MOST_PAIR_PHASES = 64
# The absolute error that tails aim at, where that is quick.
WISHED_TAIL_ERROR = 2e-10
# The counted work of one question: at the default tolerance, and at a tighter one.
USUAL_SECONDS, MOST_SECONDS = 20.0, 120.0


class Accuracy(NamedTuple):
    """A tail is good to ``rtol`` of its value, down to the probability ``smallest``."""

    rtol: float
    smallest: float

    def allowed(self, value: Array) -> Array:
        """The error that a tail probability may have."""
        return np.asarray(self.rtol * np.fmax(value, self.smallest))


# What native/projection.h aims at in a delay's tail, by the classes that a customer feels.
DELAY_ACCURACY = dict.fromkeys((1, 2, 3), Accuracy(1e-3, 1e-4)) | {4: Accuracy(1e-2, 1e-3)}
SIMULATED_DELAY_ACCURACY = Accuracy(0.25, 1e-2)


def default_rtol(classes: int, method: str = "auto") -> float:
    """The tolerance of a mean that is quick to meet on ordinary systems, up to a load of 0.9."""
    return SIMULATED_RTOL if method == "simulation" else MEANS_RTOL.get(classes, SIMULATED_RTOL)


def loss_rtol(classes: int, method: str = "auto") -> float:
    return max(LOSS_RTOL, default_rtol(classes, method))


def variance_rtol(classes: int) -> float:
    return VARIANCES_RTOL.get(classes, SIMULATED_VARIANCES_RTOL)


def tail_error(classes: int) -> float:
    """The absolute error of a queue's tail probabilities."""
    return TAILS_ERROR.get(classes, SIMULATED_RTOL)
