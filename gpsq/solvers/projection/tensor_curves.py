"""The delay curves of three or more classes, on ever larger bases.

The error comes mostly from the axis of the customer's own queue, so the others are kept smaller.
"""

from collections.abc import Callable, Iterator
from itertools import islice, takewhile
from math import prod, sqrt

import numpy as np

from ...runtime.results import Array
from ...runtime.schedule import Schedule
from ...runtime.traffic import Traffic
from .arnoldi import reduced
from .chain import Chain, shape_of
from .iteration import iterate
from .kronecker import along
from .ladder import apart
from .sizes import Scale, scales
from .survival import Curve, Survival

# The first level of the customer's own axis, and those of the others with three classes and more.
OWN_LEVEL, BESIDE_TWO, BESIDE_MORE = 0, -2, -5
# Fewer levels than the first number give no error, and so are not begun.
LEAST_LEVELS, MOST_LEVELS = 3, 12
# Limits on one level, of a few seconds: the tensor's entries, and the arithmetic of one step.
MOST_ENTRIES, MOST_STEP_WORK = 3e5, 2e8
# Arnoldi's vectors number at most this, and their count squared times their length is its work.
# With MOST_ENTRIES they fill under 400 MB.
MOST_VECTORS, MOST_WORK = 600, 8e9
# GMRES aims at this share of the smallest error allowed, and Arnoldi's method at the second.
RESIDUAL_SHARE, KRYLOV_SHARE = 3e-3, 0.1
# What GMRES leaves moves a curve by up to this factor.
AMPLIFIED, MOST_STEPS = 20.0, 400


class TensorCurves:
    """``least_error`` is the smallest absolute error that a curve is asked for."""

    def __init__(
        self, traffic: Traffic, schedule: Schedule, least_error: float, pulse: Callable[[], object]
    ) -> None:
        self.traffic, self._schedule = apart(traffic), schedule
        self._least_error, self._pulse = least_error, pulse
        self._laws = [law for x in traffic.sources for phase in x.phases for law in phase]
        self._last: tuple[Chain, Array] | None = None

    def curves(self, queue: int) -> Iterator[Curve]:
        beside = BESIDE_TWO if self.traffic.classes == 3 else BESIDE_MORE
        axes = [
            _growing(scale, OWN_LEVEL if j == queue else beside)
            for j, scale in enumerate(scales(self.traffic, self._schedule))
        ]
        levels = list(takewhile(self._affordable, islice(zip(*axes, strict=True), MOST_LEVELS)))
        for gaps in levels if len(levels) >= LEAST_LEVELS else []:
            try:
                curve = self._curve(Chain(self.traffic, self._schedule, gaps), queue)
            except (np.linalg.LinAlgError, ArithmeticError):
                continue
            if curve is None:
                return
            yield curve

    def _affordable(self, gaps: tuple[Array, ...]) -> bool:
        sizes = [len(x) for x in gaps]
        shape = shape_of(self.traffic, sizes)
        # A joint law is a sum of products, with at most one for each line of its table.
        joint = (x.masses for x in self._laws if len(x.classes) > 1)
        products = sum(min(x.size // max(x.shape), np.count_nonzero(x)) for x in joint)
        axes = sum(p * m for p, m in zip(shape[:-1:2], shape[1::2], strict=True))
        work = prod(shape) * (axes + products * (sum(sizes) + shape[-1]))
        return bool(prod(shape) <= MOST_ENTRIES and work <= MOST_STEP_WORK)

    def _curve(self, chain: Chain, queue: int) -> Curve | None:
        """None if the stationary solve fails, as it then does on larger bases too."""
        aim = RESIDUAL_SHARE * self._least_error
        stationary, residual = iterate(chain, aim, MOST_STEPS, self._pulse, self._start(chain))
        if not residual <= KRYLOV_SHARE * self._least_error:
            return None
        self._last = chain, stationary
        entries = stationary.size / chain.shape[2 * queue + 1]
        most = min(MOST_VECTORS, int(sqrt(MOST_WORK / entries)))
        tolerance = KRYLOV_SHARE * self._least_error
        small = reduced(chain, queue, stationary, tolerance, most, self._pulse)
        survival = Survival(small)
        survival.error += small.error + AMPLIFIED * residual
        return Curve.checked(survival, chain, queue, stationary, residual)

    def _start(self, chain: Chain) -> Array | None:
        """The last solution, on the bases of ``chain``."""
        if self._last is None:
            return None
        before, start = self._last
        for j, basis in enumerate(chain.bases):
            start = along(basis.taken_from(before.bases[j]), start, 2 * j)
        return start


def _growing(scale: Scale, level: int) -> Iterator[Array]:
    """Each basis is larger than the last: an axis that stayed would hide its error."""
    size = 0
    while True:
        gaps = scale.gaps(level)
        if len(gaps) > size:
            size = len(gaps)
            yield gaps
        level += 1
