"""The objects that users hold. They only delegate.

The analysis modules are imported on first use, which keeps start-up short.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from .runtime import series
from .runtime.arrays import real_array, require, whole_array
from .runtime.batch import Batch, merged
from .runtime.errors import InputError, one_of, whole_number
from .runtime.kernel import Kernel
from .runtime.results import Array, Estimate, Mean, Moments

if TYPE_CHECKING:
    from .runtime.pade import Approximant, Truncation
    from .simulation.sampling import Simulation
    from .weights.admissible import Admissible
    from .weights.optimum import Optimum

# Far above what any order allows, so that the clearer check on L + N speaks first.
MAX_DEGREE = 1000


class Compiled:
    """A compiled model, and what it says about itself."""

    def __init__(self, kernel: Kernel) -> None:
        self._kernel = kernel
        self.name = kernel.name
        self.pgf = kernel.pgf
        self.time = kernel.time
        self.order = kernel.order
        self.parameters = kernel.parameters
        self.fixed = dict(kernel.fixed)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.name!r} of ({', '.join(self.parameters)})>"


class Evaluator(Compiled):
    """Call it with parameters to get a System.

    >>> import gpsq
    >>> gpsq.load("binomial")(lam1=0.7, lam2=0.1, n=2).mean(0.3).value.round(6)
    array([1.46795, 0.13205])
    """

    def __call__(
        self, mapping: Any = None, /, on_invalid: str = "raise", **keywords: Any
    ) -> System:
        """Arrays broadcast. With ``on_invalid="nan"`` a bad point gives NaN and a reason."""
        return System(Batch(self._kernel, merged(mapping, keywords), on_invalid))


class Parametrised:
    """Checked parameter sets."""

    def __init__(self, batch: Batch) -> None:
        self._batch = batch

    @property
    def shape(self) -> tuple[int, ...]:
        return self._batch.shape

    @property
    def parameters(self) -> dict[str, Array]:
        batch = self._batch
        return {
            name: batch.values(name).reshape(self.shape).copy() for name in batch.kernel.parameters
        }

    @property
    def valid(self) -> Array:
        return (self._batch.status == 0).reshape(self.shape)

    @property
    def reason(self) -> Array:
        """Why each parameter set is invalid, or an empty string."""
        return self._batch.reasons.reshape(self.shape).copy()

    def __repr__(self) -> str:
        batch = self._batch
        where = f" of shape {self.shape}" if self.shape else batch.describe(0)
        return f"<{type(self).__name__} {batch.kernel.name!r}{where}>"


class System(Parametrised):
    """Two queues at one server. Queue 1 gets the share beta when both hold work.

    Results have the queue as their first axis, then the broadcast shape of the parameters and of
    the arguments.
    """

    @property
    def order(self) -> int:
        return self._batch.kernel.order

    @property
    def quantity(self) -> str:
        """What the results count: ``"queue"``, or ``"work"`` for a model with service-time pgfs."""
        return self._batch.kernel.quantity

    @property
    def rates(self) -> Array:
        """The mean arrival rates."""
        return self._batch.shaped(self._batch.rates.copy())

    @property
    def load(self) -> Array:
        return (self.rates / self._batch.shaped(self._batch.mu)).sum(axis=0)

    def coefficients(self, about: int = 0) -> Array:
        """v[queue, m, ...] in powers of beta, or of 1 - beta when ``about`` is 1."""
        return series.coefficients(self._batch, about)

    def priority(self, high: int = 2) -> Moments:
        """Moments of the queue lengths when class ``high`` has strict priority."""
        return series.priority(self._batch, high)

    def truncation(self, order: int | None = None, about: int = 0) -> Truncation:
        """The series cut after ``order``, as a function of beta."""
        from .runtime.pade import Truncation

        last = self.order if order is None else whole_number("order", order, 0, self.order)
        return Truncation(self.coefficients(about)[:, : last + 1], about)

    def pade(self, L: int, N: int) -> Approximant:
        """The two-point [L/N] approximant, where L + N = 2M + 1 and M is at most the order."""
        from .runtime.pade import Approximant

        top, bottom = whole_number("L", L, 0, MAX_DEGREE), whole_number("N", N, 0, MAX_DEGREE)
        if (top + bottom) % 2 == 0 or top + bottom > 2 * self.order + 1:
            raise InputError(
                f"L + N must be odd and at most {2 * self.order + 1} at order {self.order}, "
                f"not {top + bottom}"
            )
        return Approximant(self.coefficients(0), self.coefficients(1), top, bottom)

    def mean(self, beta: Any, of: str = "queue", method: str = "auto", rtol: float = 1e-6) -> Mean:
        """The mean ``"queue"`` length, ``"delay"`` or ``"work"``.

        ``"auto"`` and ``"exact"`` meet ``rtol`` for each class, or warn. ``"pade"`` ignores it:
        read ``.error``. The delay of a class without arrivals is NaN.
        """
        from .solvers.boundary.means import mean

        return mean(self._batch, beta, of, method, rtol)

    def variance(self, beta: Any, rtol: float = 1e-6) -> Estimate:
        from .solvers.boundary.variances import second_moments

        return second_moments(self._batch, beta, rtol)[0]

    def covariance(self, beta: Any, rtol: float = 1e-6) -> Estimate:
        """The covariance of the two queue lengths. It has no queue axis."""
        from .solvers.boundary.variances import second_moments

        return second_moments(self._batch, beta, rtol)[1]

    def tail(self, beta: Any, k: Any) -> Estimate:
        """P(u_j > k). ``.error`` is absolute: a probability below it cannot be told from zero."""
        from .solvers.boundary.distribution import ask
        from .solvers.tails import Tail

        return ask(self._batch, beta, Tail.above, k=whole_array("k", k))

    def pmf(self, beta: Any, k: Any) -> Estimate:
        """P(u_j = k)."""
        from .solvers.boundary.distribution import ask
        from .solvers.tails import Tail

        return ask(self._batch, beta, Tail.mass, k=whole_array("k", k))

    def buffer_size(self, beta: Any, overflow: Any) -> Estimate:
        """The least k with P(u_j > k) <= ``overflow``."""
        from .solvers.boundary.distribution import ask
        from .solvers.tails import Tail

        return ask(self._batch, beta, Tail.buffer, overflow=probability("overflow", overflow))

    def quantile(self, beta: Any, q: Any) -> Estimate:
        """The least k with P(u_j <= k) >= ``q``."""
        return self.buffer_size(beta, 1 - probability("q", q))

    def transient(self, beta: Any, start: Sequence[int] = (0, 0), slots: int = 100) -> Estimate:
        """Mean queue lengths as [queue, slot, ...], for slots 0 to ``slots``, in discrete time."""
        from .solvers.transient import transient

        return transient(self._batch, beta, start, slots)

    def simulate(
        self,
        beta: Any,
        slots: int = 10**6,
        seed: int | None = None,
        *,
        of: str = "queue",
        tail: int | None = None,
    ) -> Simulation:
        """Means with 95% half-widths, and with ``tail=K`` also P(u_j > k) for k up to K.

        All weights share their random numbers. In continuous time a slot is one arrival or one
        chance of service.
        """
        from .simulation.two_classes import simulate

        return simulate(self._batch, beta, slots, seed, of, tail)

    def optimize(
        self,
        cost: Any,
        gamma: Any = 0.5,
        *,
        method: str = "auto",
        max_weight: int = 16,
        slots: int = 10**7,
        seed: int | None = None,
        tolerance: float = 1e-3,
    ) -> Optimum:
        """Minimise gamma·g1 + (1 - gamma)·g2 over beta.

        ``cost`` is a formula in the mean delay ``d``, queue length ``u`` or work ``w``, or a
        function, or a pair. A function gets the delay, unless its argument is named ``u`` or ``w``.
        ``method="simulation"`` runs a golden-section search with ``slots``, ``seed`` and
        ``tolerance``.
        """
        from .weights.optimum import optimize

        one_of("method", method, ("auto", "simulation"))
        simulation = (slots, seed, tolerance) if method == "simulation" else None
        return optimize(self._batch, cost, gamma, max_weight, simulation)

    def cost(self, beta: Any, cost: Any, gamma: Any = 0.5) -> Array:
        """gamma·g1 + (1 - gamma)·g2 at ``beta``."""
        from .weights.optimum import cost_at

        return cost_at(self._batch, beta, cost, gamma)

    def admissible(
        self,
        delay: Any = None,
        *,
        overflow: Any = None,
        buffer: Any = None,
        scale: Sequence[str] | None = None,
    ) -> Admissible:
        """The weights with mean delays within ``delay``, and P(u_j > buffer[j]) <= overflow[j].

        Each target is a pair, in which None leaves a class free. ``scale`` names the parameters
        that grow with the load, for ``.max_load``, where they cannot be guessed.
        """
        from .weights.admissible import admissible

        return admissible(self._batch, delay, overflow, buffer, scale)

    def equal_delay(self) -> Array:
        """The beta at which both classes have the same mean delay, or NaN if there is none."""
        from .weights.admissible import equal_delay

        return equal_delay(self._batch)


def probability(name: str, value: Any) -> Array:
    array = real_array(name, value)
    require(name, array, (array > 0) & (array < 1), "above 0 and below 1")
    return array
