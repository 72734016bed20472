"""What a kernel computes by itself: coefficients, priority moments and the Padé mean."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .arrays import Grid, real_array, unit_array
from .batch import Batch
from .errors import InputError, one_of, require_two, warn
from .parallel import in_slices
from .refined import PLAIN_TOLERANCE
from .results import Array, Mean, Moments, Served
from .status import MEANINGS, Status

MEASURES = ("queue", "delay", "work")
# The accuracy that users may expect of a coefficient. More rounding than this gets a warning.
COEFFICIENT_TOLERANCE = 1e-9
# The recursion takes differences, which magnify the rounding in the formula.
CANCELLATION_GAIN = 100
# The error of priority means from more digits, whose inputs were rounded to doubles.
LAST_DIGITS = 1e-12
_METHODS = np.array(["pade", "exact"])
_NO_REASON = np.array([""], dtype=object)


def require_series(batch: Batch, wanted: str) -> None:
    """Refuse what exists only for two classes with independent slots."""
    if not batch.kernel.has_series:
        require_two_classes(batch, wanted)
        if batch.kernel.buffers:
            raise InputError(f"{wanted} is not available for a model with buffers")
        cause = "service times of any law" if batch.kernel.has_laws else "modulated sources"
        raise InputError(f"{wanted} is not available for {cause}")


def require_conserved_work(batch: Batch, wanted: str) -> None:
    if not batch.conserves_work:
        raise InputError(f"{wanted} is not available with limited buffers, or a load of 1 or more")
    require_rates(batch, wanted)


def require_unmarked(batch: Batch, wanted: str) -> None:
    if batch.kernel.is_marked:
        raise InputError(f"{wanted} is not available for arrivals with a change of phase")


def require_rates(batch: Batch, wanted: str) -> None:
    if batch.kernel.has_laws:
        raise InputError(f"{wanted} is not available for service times of any law, only with mu")


def require_two_classes(batch: Batch, wanted: str) -> None:
    require_two(batch.kernel.classes, wanted)


def coefficients(batch: Batch, about: int) -> Array:
    require_series(batch, "the series in beta")
    one_of("about", about, (0, 1))
    # High derivatives suffer most from a 0/0 in the disc, which only a proof rules out.
    batch = batch.within(
        COEFFICIENT_TOLERANCE / CANCELLATION_GAIN, batch.unproven if batch.kernel.cancels else None
    )
    out, rounding = np.empty((2, batch.kernel.order + 1, batch.size)), np.empty(batch.size)
    fill = batch.kernel.module.series
    in_slices(batch.size, lambda a, b: fill(batch.params, a, b, about, out, rounding))
    for index, refined in batch.refined.items():
        out[..., index], rounding[index] = refined.series(about), 0
    if batch.doubt is not None:
        rounding = np.fmax(rounding, batch.doubt_of_means)
    rounding[batch.invalid] = 0
    if (rounding > COEFFICIENT_TOLERANCE).any():
        worst = int(np.nanargmax(rounding))
        warn(
            f"rounding may have moved the last coefficients by {rounding[worst]:.0e} of the largest"
            f"{batch.describe(worst)}; the closed forms of gpsq.derive evaluate to any precision"
        )
    # The other methods do not need the series, so the set itself stays valid.
    if (broken := np.flatnonzero(~np.isfinite(out[0, -1]) & (batch.status == 0))).size:
        message = f"the series in beta is not finite{batch.describe(int(broken[0]))}"
        if not batch.lenient:
            raise InputError(message)
        warn(message)
    return batch.shaped(out)


def moment_rows(batch: Batch, end: int, rows: int = 5) -> Array:
    out = np.empty((rows, batch.size))
    in_slices(batch.size, lambda a, b: batch.kernel.module.moments(batch.params, a, b, end, out))
    for index, refined in batch.refined.items():
        out[:, index] = refined.moments(end)[:rows]
    return out


def report_doubt(batch: Batch) -> None:
    """For results that have no error of their own."""
    if batch.doubt is not None:
        worst = batch.doubt_of_means[batch.status == 0].max(initial=0)
        if worst > PLAIN_TOLERANCE:
            warn(
                f"rounding in the formula may have moved these results by {worst:.0e} of their size"
            )


def priority(batch: Batch, high: int) -> Moments:
    one_of("high", high, (1, 2))
    rows = batch.shaped(moment_rows(batch, 2 - high))
    report_doubt(batch)
    return Moments(rows[:2], rows[2:4], rows[4, ...])


def pade_table(batch: Batch, beta: Array, sets: Array | None = None) -> tuple[Array, Array]:
    """Mean queue lengths and their errors as [queue, set, point], for beta as [set, point]."""
    params = batch.params if sets is None else np.ascontiguousarray(batch.params[:, sets])
    value, error = np.empty((2, *beta.shape)), np.empty((2, *beta.shape))
    in_slices(len(beta), lambda a, b: batch.kernel.module.pade(params, a, b, beta, value, error))
    if batch.doubt is not None:
        chosen = np.arange(batch.size) if sets is None else sets
        for row in np.flatnonzero(np.isin(chosen, list(batch.refined))).tolist():
            # Without the kernel's series, the priority means are all that is known.
            first, last = (
                np.array(batch.refined[chosen[row]].moments(end)[:2])[:, None] for end in (0, 1)
            )
            weights = beta[row]
            value[:, row] = first * (1 - weights) + last * weights
            spread = np.abs(last - first) * np.maximum(weights, 1 - weights)
            error[:, row] = (
                np.where(weights * (1 - weights) > 0, spread, 0) + LAST_DIGITS * value[:, row]
            )
        with np.errstate(invalid="ignore"):
            error += batch.doubt_of_means[chosen, None] * np.abs(value)
        error[np.isnan(error)] = np.inf
    return value, error


def pade_point(batch: Batch, beta: float) -> tuple[float, float, float, float]:
    """``pade_table`` for one set and one beta: both means, and then their errors."""
    # Exported modules have only the functions of their format.
    if batch.doubt is None and (quick := getattr(batch.kernel.module, "pade_point", None)):
        return quick(batch.params, beta)
    value, error = pade_table(batch, np.array([[beta]]))
    return value.item(0), value.item(1), error.item(0), error.item(1)


def check_measure(batch: Batch, of: str) -> None:
    one_of("of", of, MEASURES)
    if batch.kernel.has_laws and not batch.kernel.discrete and of == "work":
        raise InputError(
            "with service times in continuous time the mean work does not follow from the "
            "lengths: ask for the queue or the delay"
        )
    if batch.kernel.quantity == "work" and of != "work":
        raise InputError(
            'with service-time pgfs this gives unfinished work only: pass of="work", or '
            "--of work. Packets' lengths and delays come from mean, delay_tail and delay_quantile"
        )


def per_customer(batch: Batch, of: str) -> Array:
    """What turns a mean queue length into the measure, as [queue, set]. Little's law for delay."""
    check_measure(batch, of)
    if of == batch.kernel.quantity:
        return np.ones(batch.rates.shape)
    divisor = batch.mu if of == "work" else batch.rates
    return np.asarray(1 / np.where(divisor > 0, divisor, np.nan))


def _everywhere(texts: Array, like: Array) -> Array:
    """The first text at every point, without memory for each."""
    return (
        texts[:1].reshape(1, 1).copy() if like.size == 1 else np.broadcast_to(texts[:1], like.shape)
    )


class BetaGrid:
    """The values of beta, and of other arguments, that each parameter set is asked about."""

    def __init__(self, batch: Batch, beta: Any, **others: Array) -> None:
        weights = real_array("beta", beta) if batch.lenient else unit_array("beta", beta)
        self.batch = batch
        self.grid = Grid(batch.shape, beta=weights, **others)
        self.beta = self.grid.table(weights)
        self.others = {name: self.grid.table(array) for name, array in others.items()}
        self.bad: Array | None = None
        if batch.lenient:
            self.bad = ~((self.beta >= 0) & (self.beta <= 1))
            self.bad[batch.invalid] = True

    def valid(self, index: int) -> Array:
        """The positions of one set's points that can be computed."""
        return (
            np.arange(self.beta.shape[1]) if self.bad is None else np.flatnonzero(~self.bad[index])
        )

    def distinct(self) -> Iterator[tuple[int, float, Array]]:
        """Each set and beta once, with the positions of the points that share them."""
        for index in range(len(self.beta)):
            yield from self.distinct_in(index)

    def distinct_in(self, index: int) -> Iterator[tuple[int, float, Array]]:
        valid = self.valid(index)
        for beta in np.unique(self.beta[index, valid]).tolist():
            yield index, beta, valid[self.beta[index, valid] == beta]

    def finish(self, table: Array) -> Array:
        if self.bad is not None:
            table[..., self.bad] = np.nan
        return self.grid.restore(table)

    def served(self, value: Array, error: Array, method: Array | str) -> Served:
        method = np.broadcast_to(method, self.beta.shape)
        method = np.array(method if self.bad is None else np.where(self.bad, "", method))
        return Served(self.finish(value), self.finish(error), self.grid.restore(method))

    def mean(self, value: Array, error: Array, of: str, exact: Array | None = None) -> Mean:
        """Package mean queue lengths. ``exact`` marks exact solves, or names the methods."""
        if of != "queue":
            factor = per_customer(self.batch, of)[:, :, None]
            value *= factor
            error *= factor
        method = _everywhere(_METHODS, self.beta) if exact is None else exact
        method = _METHODS[method.view(np.int8)] if method.dtype == bool else method
        reason = _everywhere(_NO_REASON, self.beta)
        if self.bad is not None and self.bad.any():
            method = np.where(self.bad, "", method)
            own = self.batch.reasons[:, None]
            reason = np.where(self.bad & (own == ""), MEANINGS[Status.BAD_BETA], own)
        restore = self.grid.restore
        return Mean(self.finish(value), self.finish(error), restore(method), restore(reason))
