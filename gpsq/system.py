"""The objects that users hold. They only delegate.

The analysis modules are imported on first use, which keeps start-up short.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from .compiled import Compiled, Parametrised, batch_of
from .runtime import series
from .runtime.arrays import real_array, require, whole_array
from .runtime.batch import merged
from .runtime.errors import InputError, one_of, whole_number
from .runtime.results import Array, Estimate, Mean, Moments, Served
from .solvers import questions
from .solvers.tails import Tail

if TYPE_CHECKING:
    from .runtime.gradient import Gradient
    from .runtime.pade import Approximant, Truncation
    from .simulation.sampling import Simulation
    from .weights.admissible import Admissible
    from .weights.optimum import Optimum

# Far above what any order allows, so that the clearer check on L + N speaks first.
MAX_DEGREE = 1000


class Evaluator(Compiled):
    """Call it with parameters to get a System.

    >>> import gpsq
    >>> gpsq.load("binomial")(lam1=0.7, lam2=0.1, n=2).mean(0.3).value.round(6)
    array([1.46795, 0.13205])
    """

    def __call__(
        self, mapping: Any = None, /, on_invalid: str = "raise", **keywords: Any
    ) -> System:
        """The System with these parameters, given in a ``mapping``, as ``keywords``, or both.

        Arrays broadcast. A bad parameter set raises InputError; with ``on_invalid="nan"`` it gives
        NaN and a ``.reason`` instead.
        """
        return System(batch_of(self._kernel, merged(mapping, keywords), on_invalid))


class SteadyState(Parametrised):
    """The questions that need NumPy only. An exported package's System has these too."""

    @property
    def order(self) -> int:
        """The highest power of beta in the compiled series."""
        return self._batch.kernel.order

    @property
    def classes(self) -> int:
        """The number of classes."""
        return self._batch.kernel.classes

    @property
    def quantity(self) -> str:
        """What the results count: ``"queue"``, or ``"work"`` for a model with service-time pgfs."""
        return self._batch.kernel.quantity

    @property
    def rates(self) -> Array:
        """The mean arrival rates, as [queue, ...]."""
        return self._batch.shaped(self._batch.rates.copy())

    @property
    def load(self) -> Array:
        """The offered load: if all are served, the fraction of time that the server is busy."""
        return (self.rates / self._batch.shaped(self._batch.mu)).sum(axis=0)

    def coefficients(self, about: int = 0) -> Array:
        """The mean queue lengths' series, as v[queue, m, ...].

        v[:, m] multiplies beta**m when ``about`` is 0, and (1 - beta)**m when it is 1.
        """
        return series.coefficients(self._batch, about)

    def priority(self, high: int = 2) -> Moments:
        """The Moments of the queue lengths when class ``high``, 1 or 2, has strict priority.

        >>> import gpsq
        >>> system = gpsq.load("binomial")(lam1=0.7, lam2=0.1, n=2)
        >>> system.priority(high=1).mean.round(4)
        array([1.1083, 0.4917])
        """
        return questions.priority(self._batch, high)

    def truncation(self, order: int | None = None, about: int = 0) -> Truncation:
        """The mean queue lengths' series about beta = ``about``, 0 or 1, as a function of beta.

        It is cut after the power ``order``, by default the highest that was compiled.
        """
        from .runtime.pade import Truncation

        series.require_series(self._batch, "the series in beta")
        last = self.order if order is None else whole_number("order", order, 0, self.order)
        return Truncation(self.coefficients(about)[:, : last + 1], about)

    def pade(self, L: int, N: int) -> Approximant:
        """The two-point Padé approximant of the mean queue lengths, as a function of beta.

        ``L`` and ``N`` are the degrees of its numerator and denominator. L + N must be 2M + 1,
        where M is at most the order.
        """
        from .runtime.pade import Approximant

        series.require_series(self._batch, "the Padé approximant")
        top, bottom = whole_number("L", L, 0, MAX_DEGREE), whole_number("N", N, 0, MAX_DEGREE)
        if (top + bottom) % 2 == 0 or top + bottom > 2 * self.order + 1:
            raise InputError(
                f"L + N must be odd and at most {2 * self.order + 1} at order {self.order}, "
                f"not {top + bottom}"
            )
        return Approximant(self.coefficients(0), self.coefficients(1), top, bottom)

    def mean(
        self, beta: Any, of: str = "queue", method: str = "auto", rtol: float | None = None
    ) -> Mean:
        """Each class's mean, with its ``.error`` and the ``.method`` that gave it.

        ``beta`` is the weight of queue 1, in [0, 1]. ``of`` is ``"queue"`` for the length,
        ``"delay"`` or ``"work"``. The delay of a class without arrivals is NaN.

        ``method`` is ``"pade"``, the fast approximant; ``"exact"``, the solver; or ``"auto"``,
        which solves only where the approximant falls short. The last two meet the relative
        tolerance ``rtol`` for each class, or warn. ``"pade"`` ignores it: read ``.error``.

        From three classes, ``method`` is ``"projection"``, ``"simulation"`` or ``"auto"``. By
        default ``rtol`` is 1e-6 for two classes, and wider for more: see docs/classes.md.

        >>> import gpsq
        >>> system = gpsq.load("binomial")(lam1=0.7, lam2=0.1, n=2)
        >>> system.mean(0.3, of="delay").value.round(4)
        array([2.0971, 1.3205])
        """
        return questions.mean(self._batch, beta, of, method, rtol)

    def loss(self, beta: Any, rtol: float | None = None) -> Served:
        """An Estimate of the share of each class's customers that its buffer turns away.

        ``beta`` is the weight, and the model needs ``buffers``. The error is within ``rtol`` of the
        loss, or of 1e-6 if that is more, or it warns. By default ``rtol`` is 1e-3, and wider from
        six classes.

        >>> import gpsq
        >>> link = gpsq.load("continuous", buffers=True)
        >>> link(lam1=0.3, lam2=0.6, buffer1=20, buffer2=20).loss(0.5).value.round(3)
        array([0.   , 0.014])
        """
        return questions.loss(self._batch, beta, rtol)

    def gradient(self, beta: Any, of: str = "queue", rtol: float | None = None) -> Gradient:
        """The Gradient: the means in ``.value``, and their derivatives in every input.

        ``.parameters[name]`` is an Estimate as [class, ...], and ``.weights`` is one as
        [class, weight, ...]. A ``beta`` counts as the weights (beta, 1 - beta). ``of`` is as in
        ``mean``, or ``"loss"``. parameter·derivative/mean is within ``rtol``, by default 1e-3, or
        it warns. Traffic that only a simulation can serve is refused. See docs/gradients.md.

        >>> import gpsq
        >>> system = gpsq.load("poisson")(lam1=0.3, lam2=0.4)
        >>> system.gradient(1.0, of="delay").parameters["lam1"].value[0].round(2).item()
        1.02
        """
        from .solvers.gradients import gradient

        return gradient(self._batch, beta, of, rtol)

    def variance(self, beta: Any, rtol: float | None = None) -> Served:
        """An Estimate of each queue length's variance at the weight ``beta``.

        It meets the relative tolerance ``rtol``, or warns.

        >>> import gpsq
        >>> system = gpsq.load("binomial")(lam1=0.7, lam2=0.1, n=2)
        >>> system.variance(0.3).value.round(3)
        array([1.854, 0.129])
        """
        return questions.variance(self._batch, beta, rtol)

    def covariance(self, beta: Any, rtol: float = 1e-6) -> Estimate:
        """An Estimate of the two queue lengths' covariance at the weight ``beta``.

        It has no queue axis. ``rtol`` is relative to the product of the standard deviations.
        """
        found = questions.with_covariance(self._batch, beta, rtol)
        return Served(found.value[2, ...], found.error[2, ...], found.method)

    def tail(self, beta: Any, k: Any) -> Served:
        """An Estimate of P(u_j > k) at the weight ``beta``, for whole numbers ``k``.

        ``.error`` is absolute: a probability below it cannot be told from zero.

        >>> import gpsq
        >>> system = gpsq.load("binomial")(lam1=0.7, lam2=0.1, n=2)
        >>> system.tail(0.3, k=2).value.round(4)
        array([0.1738, 0.0003])
        """
        return questions.of_lengths(self._batch, beta, Tail.above, k=whole_array("k", k))

    def pmf(self, beta: Any, k: Any) -> Served:
        """An Estimate of P(u_j = k) at the weight ``beta``, for whole numbers ``k``."""
        return questions.of_lengths(self._batch, beta, Tail.mass, k=whole_array("k", k))

    def buffer_size(self, beta: Any, overflow: Any) -> Served:
        """An Estimate of the least k with P(u_j > k) <= ``overflow``, at the weight ``beta``.

        It is NaN, with a warning, where ``overflow`` is too small to resolve.

        >>> import gpsq
        >>> system = gpsq.load("binomial")(lam1=0.7, lam2=0.1, n=2)
        >>> system.buffer_size(0.3, overflow=1e-6).value
        array([17.,  4.])
        """
        return questions.of_lengths(
            self._batch, beta, Tail.sizes, overflow=probability("overflow", overflow)
        )

    def quantile(self, beta: Any, q: Any) -> Served:
        """An Estimate of the least k with P(u_j <= k) >= ``q``, at the weight ``beta``."""
        return self.buffer_size(beta, 1 - probability("q", q))

    def delay_tail(self, beta: Any, t: Any, rtol: float | None = None) -> Served:
        """An Estimate of P(delay > ``t``) for one customer of each class, at the weight ``beta``.

        A class is served first come, first served, and a delay includes the customer's service.
        The result is within 1e-3 of the probability, relative, down to 1e-4, or it warns. Below
        that, read ``.error``, which is absolute. A class without arrivals gives NaN.
        Four classes without phases get 1e-2 down to 1e-3, and larger models 0.25 down to 1e-2.
        ``rtol`` takes the place of that relative tolerance.
        ``.method`` is ``"simulation"`` if any class was simulated, and else ``"projection"``.

        >>> import gpsq
        >>> system = gpsq.load("binomial")(lam1=0.7, lam2=0.1, n=2)
        >>> system.delay_tail(0.3, t=3).value.round(3)
        array([0.134, 0.017])
        """
        return questions.delay_tail(self._batch, beta, t, rtol)

    def delay_quantile(self, beta: Any, q: Any, rtol: float | None = None) -> Served:
        """An Estimate of the least t with P(delay <= t) >= ``q``, at the weight ``beta``.

        In discrete time it is a whole number of slots. It is NaN, with a warning, where it cannot
        be resolved. ``rtol`` is relative to the time: 1e-2 is much quicker than the default, which
        follows the accuracy of ``delay_tail``.

        >>> import gpsq
        >>> system = gpsq.load("binomial")(lam1=0.7, lam2=0.1, n=2)
        >>> system.delay_quantile(0.3, q=0.99).value
        array([7., 4.])
        """
        return questions.delay_quantile(self._batch, beta, probability("q", q), rtol)


class System(SteadyState):
    """Queues at one server. Of two, queue 1 gets the share beta when both hold work.

    A Weights goes wherever beta goes, and more than two classes need one.

    Results have the queue as their first axis, then the broadcast shape of the parameters and of
    the arguments.

    An Estimate holds a ``.value`` and its absolute ``.error``. u_j is the length of queue j.
    Call an Evaluator to get a System.
    """

    def transient(self, beta: Any, start: Sequence[int] = (0, 0), slots: int = 100) -> Estimate:
        """An Estimate of the mean queue lengths as [queue, slot, ...], in discrete time.

        The queues have the lengths ``start`` in slot 0, and run at the weight ``beta`` up to slot
        ``slots``.
        """
        from .solvers.pair.transient import transient

        return transient(self._batch, beta, start, slots)

    def simulate(
        self,
        beta: Any,
        slots: int = 10**6,
        seed: int | None = None,
        *,
        of: str = "queue",
        tail: int | None = None,
        delays: Any = None,
        percentiles: Any = None,
    ) -> Simulation:
        """A Simulation of ``slots`` slots at the weight ``beta``: means with 95% half-widths.

        ``of`` is as in ``mean``. With ``tail=K`` the result's ``.tail`` is P(u_j > k) for k up to
        K. The same ``seed`` gives the same run, and all weights share their random numbers. In
        continuous time a slot is one arrival, one change of phase or one chance of service.

        Two options time single customers. ``delays`` lists times t, for ``.delay_tail``:
        P(delay > t) as [queue, t, ...]. ``percentiles`` lists probabilities such as 0.99, for
        ``.delay_quantile`` as [queue, q, ...]. Either may change the run that a seed gives.
        With buffers, ``.loss`` is the share of each class's customers that was turned away.

        >>> import gpsq
        >>> system = gpsq.load("binomial")(lam1=0.7, lam2=0.1, n=2)
        >>> system.simulate(0.3, seed=1, percentiles=0.9).delay_quantile.value
        array([[4.],
               [2.]])
        """
        from .simulation.sampling import delay_points
        from .simulation.simulate import simulate
        from .solvers.door import of_packets

        is_timed = any(x.size for x in delay_points(delays, percentiles))
        batch = self._batch if of == "work" and not is_timed else of_packets(self._batch)
        return simulate(batch, beta, slots, seed, of, tail, delays, percentiles)

    def optimize(
        self,
        cost: Any,
        gamma: Any = None,
        *,
        method: str = "auto",
        max_weight: int = 16,
        slots: int = 10**7,
        seed: int | None = None,
        tolerance: float = 1e-3,
        rtol: float | None = None,
    ) -> Optimum:
        """The Optimum: the weights that minimise gamma·g1 + (1 - gamma)·g2, in its ``.best``.

        ``cost`` gives g1 and g2. It is a formula in the mean delay ``d``, queue length ``u`` or
        work ``w``, or a function, or one for each class. A function gets the delay, unless its
        argument is named ``u`` or ``w``. ``gamma``, in [0, 1], is the importance of class 1. The
        result's whole-number weights go up to ``max_weight``.

        From three classes the cost is the sum of gamma[j]·g_j. By default all classes are equally
        important. The weights give the best means to within ``rtol``.

        With buffers a cost may also use ``loss``. There, and with service laws, the answer is that
        of a search, and ``.regime`` says so.

        ``method`` is ``"auto"``, or ``"simulation"`` for a golden-section search. That simulates
        ``slots`` slots from ``seed`` at each step, until beta is bracketed within ``tolerance``.

        >>> import gpsq
        >>> system = gpsq.load("binomial")(lam1=0.7, lam2=0.1, n=2)
        >>> system.optimize("d**2", gamma=[0.5, 0.9]).beta.round(3)
        array([0.   , 0.741])
        """
        from .weights.questions import optimize

        one_of("method", method, ("auto", "simulation"))
        simulation = (slots, seed, tolerance) if method == "simulation" else None
        return optimize(self._batch, cost, gamma, max_weight, simulation, rtol)

    def cost(self, beta: Any, cost: Any, gamma: Any = None) -> Array:
        """The array of gamma·g1 + (1 - gamma)·g2 at the weight ``beta``.

        ``cost`` and ``gamma`` are as in ``optimize``.
        """
        from .weights.questions import cost_at

        return cost_at(self._batch, beta, cost, gamma)

    def admissible(
        self,
        delay: Any = None,
        *,
        overflow: Any = None,
        buffer: Any = None,
        percentile: Any = None,
        within: Any = None,
        loss: Any = None,
        scale: Sequence[str] | None = None,
        max_weight: int = 16,
        rtol: float | None = None,
    ) -> Admissible:
        """The Admissible weights that meet the targets. Its ``.best`` has the widest margin.

        ``delay`` bounds the mean delays. ``overflow`` and ``buffer`` ask for P(u_j > buffer[j]) <=
        overflow[j]. ``percentile``, such as 0.99, is the share of customers whose delay must be at
        most ``within``. Each has an entry for each class, where None leaves it free; the last two
        may also be one number for all. ``scale`` names the parameters that grow with the load,
        for ``.max_load``, where they cannot be guessed. ``max_weight`` and ``rtol`` are as in
        ``optimize``.

        With buffers, ``loss`` bounds the share of each class that is turned away. There, and with
        service laws, the answer is that of a search, and ``.message`` says so.

        >>> import gpsq
        >>> system = gpsq.load("binomial")(lam1=0.7, lam2=0.1, n=2)
        >>> print(system.admissible(delay=(2.0, 3.0)).message)
        every beta from 0.626627 to 0.822319 meets the targets
        """
        from .weights.questions import admissible

        tails = {"overflow": overflow, "buffer": buffer, "percentile": percentile, "within": within}
        return admissible(self._batch, scale, max_weight, rtol, delay=delay, loss=loss, **tails)

    def equal_delay(self) -> Array:
        """The beta at which both classes have the same mean delay, or NaN if there is none."""
        from .weights.questions import equal_delay

        return equal_delay(self._batch)


def probability(name: str, value: Any) -> Array:
    array = real_array(name, value)
    require(name, array, (array > 0) & (array < 1), "above 0 and below 1")
    return array
