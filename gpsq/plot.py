"""Plots. Each function draws on ``ax``, or on a new figure, and returns the axes."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .compiled import Parametrised
from .runtime import series
from .runtime.arrays import real_number, unit_array
from .runtime.errors import AccuracyWarning, Error, InputError, one_of, whole_number
from .runtime.pade import REAL_POLE
from .runtime.results import Array, Estimate
from .runtime.weights import Weights, allow_beta
from .solvers.tolerances import default_rtol
from .system import System
from .weights import shares

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from .companions.bound.product_form import ProductFormBound
    from .companions.correlated.system import CorrelatedSystem
    from .companions.coupled import CoupledProcessors
    from .traces.replay.link import Replay
    from .traces.tune.tuning import Tuning

__all__ = [
    "best_beta",
    "bound",
    "correlated",
    "cost",
    "coupled",
    "delay",
    "mean",
    "replay",
    "tail",
    "tune",
]

_BETA = np.linspace(0, 1, 201)
# From three classes each point is a solve of its own.
_SHARES = np.linspace(0, 1, 11)
_WEIGHT = "β, the weight of queue 1"
_MEASURES = {"queue": "length", "delay": "delay", "work": "work"}
# More points than this cannot be told apart in a plot.
MAX_LENGTH = 10**5
# A probability is drawn if it is this many times its error, and so has a right digit.
TRUSTED_ERRORS = 10
# Finer than a line's width. Only solves without a series are dear enough to need it.
RTOL_OF_A_LINE = 1e-3
# A plot of delays shows this share of the customers, at this many times.
SHOWN_SHARE_OF_DELAYS = 0.999
DELAY_POINTS = 100


def mean(
    system: System,
    ax: Axes | None = None,
    *,
    queue: int = 2,
    of: str = "queue",
    truncations: Sequence[int] = (),
    approximants: Sequence[tuple[int, int]] = (),
    slots: int | None = None,
    seed: int = 1,
    weights: Any = None,
) -> Axes:
    """Plot the exact mean of ``queue``, counted from 1, against beta, for one ``system``.

    From three classes the curve is against that queue's share of its tier. The other classes keep
    the ratios and tiers of ``weights``, by default equal ones. Any ``weights`` are marked.

    ``of`` is ``"queue"``, ``"delay"`` or ``"work"``. ``truncations`` lists orders at which to draw
    both ends' series, and ``approximants`` lists Padé degrees (L, N). ``slots`` adds a simulation
    of that length, from ``seed``. Returns the axes: ``ax``, or those of a new figure.
    """
    batch = _single(system)._batch
    one_of("queue", queue, tuple(range(1, batch.kernel.classes + 1)))
    if len(truncations) or len(approximants):
        series.require_series(batch, "the series in beta, with its Padé approximant,")
    series.check_measure(batch, of)
    factor = series.per_customer(system._batch, of)[queue - 1, 0]
    if np.isnan(factor):
        raise InputError(f"class {queue} has no arrivals, and so no delay")
    quantity = f"mean {_MEASURES[of]} of queue {queue}"
    if system.classes > 2:
        line = shares.with_shares(_setting(system, weights), queue - 1, _SHARES)
        solved = system.mean(line, of, rtol=max(RTOL_OF_A_LINE, default_rtol(system.classes)))
        ax = _share_axes(ax, quantity, queue, weights)
        label = " and ".join(np.unique(solved.method))
        ax.errorbar(_SHARES, *_row(solved, queue), fmt=".-", color="black", label=label)
        if slots:
            run = system.simulate(line, slots, seed, of=of)
            ax.errorbar(_SHARES, *_row(run, queue), label="simulated", **_dots("black"))
        return _with_legend(ax)
    rtol = None if batch.kernel.has_series else RTOL_OF_A_LINE
    exact = system.mean(_BETA, of, rtol=rtol).value[queue - 1]
    ax = _beta_axes(ax, quantity, weights)
    ax.plot(_BETA, exact, color="black", linewidth=2.2, label="exact")
    margin = 0.15 * np.ptp(exact) or 0.1 * exact[0] or 1
    low, high = exact.min() - margin, exact.max() + margin
    for i, order in enumerate(truncations):
        for about, legend in enumerate((f"series to order {order}", None)):
            curve = factor * system.truncation(order, about)(_BETA)[queue - 1]
            ax.plot(_BETA, curve, "--", color=f"C{i}", linewidth=1.1, label=legend)
    for i, (top, bottom) in enumerate(approximants, len(truncations)):
        approximant = system.pade(top, bottom)
        curve = factor * approximant(_BETA)[queue - 1]
        # The line breaks at a pole.
        poles = approximant.poles[queue - 1]
        inside = poles.real[(np.abs(poles.imag) < REAL_POLE) & (np.abs(poles.real - 0.5) < 0.5)]
        curve[np.searchsorted(_BETA, inside)] = np.nan
        ax.plot(_BETA, curve, color=f"C{i}", linewidth=1.2, label=f"Padé [{top}/{bottom}]")
    if slots:
        found = system.simulate(_BETA[::20], slots, seed, of=of)
        ax.errorbar(_BETA[::20], *_row(found, queue), label="simulated", **_dots("black"))
    ax.set(xlim=(0, 1), ylim=(low, high))
    return _with_legend(ax)


def cost(
    system: System,
    cost: Any,
    gamma: Any = None,
    ax: Axes | None = None,
    *,
    queue: int = 2,
    weights: Any = None,
) -> Axes:
    """Plot the cost of one ``system`` against beta, with its minimum marked.

    ``cost`` and ``gamma`` are as in System.optimize; by default the classes are equally important.
    With two classes each gamma gets a curve. From three there is one, against the share of
    ``queue`` as in ``mean``: through ``weights``, or else the best ones, or equal ones if the best
    leave the queue alone in its tier. Returns the axes: ``ax``, or those of a new figure.
    """
    if _single(system).classes > 2:
        return _cost_by_share(system, cost, gamma, ax, queue, weights)
    gammas = np.ravel(0.5 if gamma is None else gamma)
    best = system.optimize(cost, gammas)
    ax = _beta_axes(ax, "cost", weights)
    for i, curve in enumerate(system.cost(_BETA, cost, gammas[:, None])):
        (line,) = ax.plot(_BETA, curve, label=f"γ = {gammas[i]:.3g}")
        ax.plot(best.beta[i], best.cost[i], "o", color=line.get_color(), clip_on=False)
    ax.set_xlim(0, 1)
    return _with_legend(ax)


def _cost_by_share(
    system: System, cost: Any, gamma: Any, ax: Axes | None, queue: int, weights: Any
) -> Axes:
    one_of("queue", queue, tuple(range(1, system.classes + 1)))
    if np.ndim(gamma) > 1:
        raise InputError("a plot of three or more classes takes one gamma for each class")
    best = system.optimize(cost, gamma)
    if weights is None and shares.rivals(best.best, queue - 1).any():
        weights = best.best
    line = shares.with_shares(_setting(system, weights), queue - 1, _SHARES)
    curve = system.cost(line, cost, gamma)
    ax = _share_axes(ax, "cost", queue, weights)
    ax.plot(_SHARES, curve, ".-", label="cost")
    ax.axhline(float(best.cost), color="grey", linestyle="--", label="least, over all weights")
    return _with_legend(ax)


def best_beta(
    system: System, cost: Any, ax: Axes | None = None, *, label: str | None = None
) -> Axes:
    """Plot the optimal beta of one ``system`` against gamma.

    ``cost`` is as in System.optimize, and ``label`` names the curve in a legend. Returns the axes:
    ``ax``, or those of a new figure.
    """
    series.require_two_classes(_single(system)._batch, "the plot of the best beta")
    # A search takes solves for each gamma.
    gammas = np.linspace(0, 1, 51 if system.optimize(cost).cost_shape == "searched" else 1001)
    best = system.optimize(cost, gammas)
    ax = _axes(ax, "γ, the importance of class 1", "best β")
    ax.plot(gammas, best.beta, label=label)
    ax.set_xlim(0, 1)
    return _with_legend(ax) if label else ax


def tail(system: System, beta: Any, ax: Axes | None = None, *, upto: int = 30) -> Axes:
    """Plot P(u_j > k) for each queue of one ``system``, at the weight ``beta``.

    k runs to ``upto``, or as far as the probabilities can be trusted. Returns the axes: ``ax``, or
    those of a new figure.
    """
    k = _lengths(upto)
    if beta.shape if isinstance(beta, Weights) else np.ndim(beta):
        raise InputError("a tail plot takes one beta")
    found, (label,) = _single(system).tail(beta, k), _settings(system, beta)[1]
    ax = _axes(ax, "k", "P(queue length > k)")
    for j, values in enumerate(_trusted(found), 1):
        ax.semilogy(k, values, ".-", label=f"queue {j}, {label}")
    return _with_legend(ax)


def delay(system: System, beta: Any, ax: Axes | None = None, *, upto: float | None = None) -> Axes:
    """Plot P(delay > t) for each class of one ``system``, at the weight ``beta`` or at several.

    t runs to ``upto``, by default the largest 99.9th percentile, or as far as the probabilities
    can be trusted. Returns the axes: ``ax``, or those of a new figure.
    """
    discrete = _single(system)._batch.kernel.discrete
    weights, labels = _settings(system, beta)
    if upto is None:
        ends = system.delay_quantile(weights, SHOWN_SHARE_OF_DELAYS).value
        if not np.isfinite(ends).any():
            raise InputError("no class has a percentile of delay to end the plot at: give upto")
        upto = float(np.nanmax(ends))
    t = np.linspace(0, real_number("upto", upto, 0, np.inf), DELAY_POINTS)
    t = np.unique(t.round()) if discrete else t
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        curves = _trusted(system.delay_tail(weights, t))  # the rest is not drawn
    ax = _axes(ax, "t, in slots" if discrete else "t", "P(delay > t)")
    for i, label in enumerate(labels):
        for j in np.flatnonzero(system.rates > 0):
            ax.semilogy(t, curves[j, i], label=f"class {j + 1}, {label}")
    return _with_legend(ax)


def correlated(
    system: CorrelatedSystem, ax: Axes | None = None, *, high: int = 1, upto: int = 30
) -> Axes:
    """Plot the tails of both classes and of the total, for one correlated ``system``.

    Class ``high`` has priority, and queue lengths run to ``upto``. Returns the axes: ``ax``, or
    those of a new figure.
    """
    k = _lengths(upto)
    found = _single(system).tail(k, high=high), system.tail(k, high=high, total=True)
    ax = _axes(ax, "k", "P(queue length > k)")
    curves = [*_trusted(found[0]), _trusted(found[1])]
    for values, label in zip(curves, ("class 1", "class 2", "total"), strict=True):
        ax.semilogy(k, values, ".-", label=label)
    return _with_legend(ax)


def bound(
    bound: ProductFormBound,
    ax: Axes | None = None,
    *,
    queue: int | None = None,
    upto: int = 16,
    events: int | None = None,
    seed: int = 1,
    label: str = "bound",
) -> Axes:
    """Plot the tail that ``bound`` gives for ``queue``, counted from 1, or else for the total.

    Queue lengths run to ``upto``, and ``label`` names the curve. ``events`` adds a simulation of
    GPS itself of that length, from ``seed``. Returns the axes: ``ax``, or those of a new figure.
    """
    k = _lengths(upto)
    values = bound.total_tail(k) if queue is None else bound.tail(queue, k)
    ax = _axes(ax, "k", "P(total > k)" if queue is None else f"P(queue {queue} > k)")
    (line,) = ax.semilogy(k, values, label=label)
    if events:
        found = bound.simulate(events, seed, tail=upto).tail
        assert found is not None
        row = _trusted(found, 1)[-1 if queue is None else queue - 1]
        ax.plot(k, row, "x", color=line.get_color(), label="GPS, simulated")
    return _with_legend(ax)


def coupled(
    processors: CoupledProcessors,
    ax: Axes | None = None,
    *,
    t: Any = None,
    arrivals: int | None = None,
    seed: int = 1,
) -> Axes:
    """Plot the workload asymptotes of ``processors`` at the levels ``t``, by default 1 to 10**4.

    ``arrivals`` adds a simulation of that many jobs, from ``seed``. Returns the axes: ``ax``, or
    those of a new figure.
    """
    levels = np.geomspace(1, 1e4, 17) if t is None else np.sort(np.ravel(t))
    asymptotes = processors.tail(levels)
    found = processors.simulate(levels, arrivals, seed) if arrivals else None
    ax = _axes(ax, "t", "P(workload > t)")
    for j in (0, 1):
        (line,) = ax.loglog(levels, asymptotes[j], label=f"queue {j + 1}, asymptote (not a bound)")
        if found:
            label = f"queue {j + 1}, simulated"
            ax.plot(levels, _trusted(found, 0)[j], "x", color=line.get_color(), label=label)
    return _with_legend(ax)


def replay(found: Replay, ax: Axes | None = None) -> Axes:
    """Plot the tail of each class's delay in ``found``, a result of ``Trace.replay``, on ``ax``."""
    from .traces.replay.picture import draw_replay

    return draw_replay(found, _axes_of_delays(ax, found))


def tune(found: Tuning, ax: Axes | None = None) -> Axes:
    """Plot the delays in ``found``, a result of ``Trace.tune``, and those in one shared queue.

    The legend has the setting, each target and any loss. Returns ``ax``, or a new figure's axes.
    """
    from .traces.tune.picture import draw_tuning

    return draw_tuning(found, _axes_of_delays(ax, found.replay))


def _axes_of_delays(ax: Axes | None, found: Replay) -> Axes:
    return _axes(ax, "delay in ms", f"share of {found._link.trace.unit.arrival}s that take longer")


def _axes(ax: Axes | None, x: str, y: str) -> Axes:
    if ax is None:
        try:
            from matplotlib import pyplot
        except ImportError:
            raise Error("plots need matplotlib: pip install matplotlib") from None
        ax = pyplot.subplots(layout="constrained")[1]
    ax.set(xlabel=x, ylabel=y)
    ax.grid(visible=True, alpha=0.25)
    return ax


def _beta_axes(ax: Axes | None, y: str, marked: Any) -> Axes:
    betas = [] if marked is None else np.ravel(unit_array("beta", marked)).tolist()
    ax = _axes(ax, _WEIGHT, y)
    for beta in betas:
        ax.axvline(beta, color="grey", linestyle=":")
    return ax


def _share_axes(ax: Axes | None, y: str, queue: int, marked: Weights | None) -> Axes:
    ax = _axes(ax, f"share of queue {queue} in its tier", y)
    if marked is not None:
        ax.axvline(shares.share_of(marked, queue - 1), color="grey", linestyle=":")
    ax.set_xlim(0, 1)
    return ax


def _setting(system: System, weights: Any) -> Weights:
    weights = Weights([1] * system.classes) if weights is None else weights
    if not isinstance(weights, Weights) or weights.shape:
        raise InputError(f"this plot takes one gpsq.Weights, with {system.classes} weights")
    weights._require_classes(system.classes)
    return weights


def _settings(system: System, beta: Any) -> tuple[Any, list[str]]:
    """The settings as a column, and a label for each."""
    if not isinstance(beta, Weights):
        allow_beta(system.classes, f"gpsq.Weights of {system.classes} classes")
    if system.classes == 2:
        betas = np.ravel(unit_array("beta", beta))
        return betas[:, None], [f"β = {x:g}" for x in betas]
    values, tiers = (x.reshape(len(x), -1) for x in (beta.values, beta.tiers))
    labels = [
        ":".join(f"{x:.3g}" for x in own) + f" in tiers {levels.tolist()}" * bool(np.ptp(levels))
        for own, levels in zip(values.T, tiers.T, strict=True)
    ]
    return Weights(values[..., None], tiers[..., None]), [f"weights {x}" for x in labels]


def _row(found: Estimate, queue: int) -> tuple[Array, Array]:
    return found.value[queue - 1], found.error[queue - 1]


def _with_legend(ax: Axes) -> Axes:
    ax.legend(fontsize="small")
    return ax


def _dots(colour: str) -> dict[str, Any]:
    return {"fmt": "o", "color": colour, "markerfacecolor": "white", "markersize": 5, "zorder": 5}


def _single(system: Any) -> Any:
    if not isinstance(system, Parametrised) or system.shape:
        raise InputError("a plot takes one system, whose parameters are single numbers")
    return system


def _lengths(upto: int) -> Array:
    return np.arange(whole_number("upto", upto, 1, MAX_LENGTH) + 1)


def _trusted(found: Estimate, margin: float = TRUSTED_ERRORS) -> Array:
    return np.where(found.value > margin * found.error, found.value, np.nan)
