"""The objects that users hold for a priority queue fed by another node."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...compiled import Compiled, Parametrised
from ...runtime import series
from ...runtime.arrays import Grid, whole_array
from ...runtime.batch import Batch, merged
from ...runtime.errors import InputError, one_of, warn
from ...runtime.kernel import Kernel
from ...runtime.refined import REFINERS, Refined
from ...runtime.results import Array, Estimate, Moments, Total
from ...runtime.status import Status
from ...simulation import sampling
from ...simulation.plain_pair import packaged
from ...simulation.sampling import Simulation
from ...solvers.tails import Readings, Tail
from ...solvers.tolerances import tail_error
from ...system import probability
from . import chain

# A load this near 1 is 1 but for rounding, and so unstable.
LOAD_ROUNDING = 1e-14


def _precise(kernel: Kernel, params: Array, slack: float) -> Refined:
    from .precise import PreciseCorrelated

    return PreciseCorrelated(kernel, params, slack)


REFINERS["correlated"] = _precise


class _Unbuffered(Batch):
    could_have_buffers = False


class CorrelatedEvaluator(Compiled):
    """Call it with the external arrivals' parameters, and the internal stream.

    The stream is either ``transitions``, the 3 by 3 matrix of a chain whose state j brings a
    packet of class j, or ``internal=(rate1, rate2)`` with ``residence``: the mean time in a state,
    one for all or a tuple of three.
    """

    def __call__(
        self,
        mapping: Any = None,
        /,
        *,
        transitions: Any = None,
        internal: Any = None,
        residence: Any = None,
        on_invalid: str = "raise",
        **keywords: Any,
    ) -> "CorrelatedSystem":
        """The CorrelatedSystem with these parameters, in a ``mapping`` or as ``keywords``.

        Give the stream by ``transitions``, or by ``internal`` and ``residence``, as the class
        describes. Arrays broadcast. With ``on_invalid="nan"`` a bad point gives NaN and a
        ``.reason`` instead of an InputError.
        """
        given = merged(mapping, keywords)
        stream = {"transitions": transitions, "internal": internal, "residence": residence}
        stream |= {k: given.pop(k) for k in stream if k in given and k not in self.parameters}
        named = [key for key, value in stream.items() if value is not None]
        if named == ["transitions"]:
            e = chain.checked_transitions(stream["transitions"])
        elif named == ["internal", "residence"]:
            e = chain.transitions_from(stream["internal"], stream["residence"])
        else:
            raise InputError("give either transitions, or both internal and residence")
        entries = {f"transitions[{i}, {j}]": e[..., i, j] for i, j in np.ndindex(3, 3)}
        return CorrelatedSystem(_Unbuffered(self._kernel, given, on_invalid, entries))


class CorrelatedSystem(Parametrised):
    """Class ``high`` has strict priority. ``total=True`` asks about the sum of both queues."""

    def __init__(self, batch: Batch) -> None:
        super().__init__(batch)
        self._transitions = batch.params[-9:].T.reshape(-1, 3, 3)
        self._rates = batch.rates + chain.occupancy(self._transitions)[1:]
        load = self._rates.sum(axis=0)
        for index in np.flatnonzero(load >= 1 - LOAD_ROUNDING).tolist():
            detail = (
                f"internal and external rates add up to {load[index]:.6g}, which must be below 1"
            )
            batch.flag(int(index), Status.UNSTABLE, detail)
        batch.settle()

    @property
    def transitions(self) -> Array:
        """The internal stream's transition matrices, as [..., from, to]."""
        return self._transitions.reshape(*self.shape, 3, 3).copy()

    @property
    def rates(self) -> Array:
        """Each class's arrival rate, internal and external together."""
        return self._batch.shaped(self._rates.copy())

    def priority(self, high: int = 1) -> Moments:
        """The Moments of the queue lengths when class ``high``, 1 or 2, has priority."""
        one_of("high", high, (1, 2))
        rows = series.moment_rows(self._batch, 2 - high)
        series.report_doubt(self._batch)
        present = self._rates > 0
        rows = self._batch.shaped(np.where([*present, *present, present.all(axis=0)], rows, 0))
        return Moments(rows[:2], rows[2:4], rows[4, ...])

    def tail(self, k: Any, *, high: int = 1, total: bool = False) -> Estimate:
        """An Estimate of P(u_j > k), for whole numbers ``k``.

        Class ``high`` has priority. The first axis is the queue, unless ``total`` asks about the
        sum of both.
        """
        return self._ask(Tail.above, whole_array("k", k), high, total)

    def pmf(self, k: Any, *, high: int = 1, total: bool = False) -> Estimate:
        """An Estimate of P(u_j = k), for whole numbers ``k``.

        Class ``high`` has priority. The first axis is the queue, unless ``total`` asks about the
        sum of both.
        """
        return self._ask(Tail.mass, whole_array("k", k), high, total)

    def buffer_size(self, overflow: Any, *, high: int = 1, total: bool = False) -> Estimate:
        """An Estimate of the least k with P(u_j > k) <= ``overflow``.

        Class ``high`` has priority. The first axis is the queue, unless ``total`` asks about the
        sum of both.
        """
        return self._ask(Tail.sizes, probability("overflow", overflow), high, total)

    def simulate(
        self, slots: int = 10**6, seed: int | None = None, *, high: int = 1, tail: int | None = None
    ) -> Simulation:
        """A Simulation of the mean queue lengths over ``slots`` slots, from ``seed``.

        Class ``high`` has priority. With ``tail=K`` the result's ``.tail`` is P(u_j > k) for k up
        to K.
        """
        batch, means = self._batch, self.priority(high).total_mean.ravel()
        options = high, sampling.run_length("slots", slots), sampling.streams(seed, 5)
        value, error = np.zeros((2, 2, max(sampling.histogram_size(tail), 1), batch.size))
        for i in np.flatnonzero(self.valid).tolist():
            found = chain.simulate(
                batch.arrivals(i), self._transitions[i], *options, means[i], tail
            )
            value[..., i], error[..., i] = found.value[..., 0], found.error[..., 0]
        return packaged(batch.shaped(value), batch.shaped(error))

    def _ask(
        self,
        question: Callable[[Tail, Array], tuple[Array, Array]],
        k: Array,
        high: int,
        total: bool,
    ) -> Estimate:
        means = self.priority(high).mean.reshape(2, -1)
        queues = {None: means.sum(axis=0)} if total else {1: means[0], 2: means[1]}
        grid = Grid(self.shape, k=k)
        value, error = np.full((2, len(queues), *grid.table_shape), np.nan)
        levels, read = grid.table(k), Readings(question)
        for i in np.flatnonzero(self.valid).tolist():
            marginals = chain.Marginals(self._batch.arrivals(i), self._transitions[i], high)
            for row, (queue, mean) in enumerate(queues.items()):
                value[row, i], error[row, i] = read(marginals.tail(queue, mean[i]), levels[i])
        if words := read.complaint(tail_error(2)):
            warn(words)
        kind = Total if total else Estimate
        return kind(*(grid.restore(x[0] if total else x) for x in (value, error)))
