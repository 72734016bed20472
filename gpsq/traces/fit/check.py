"""Check an empirical model against the trace that it came from."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from ...model.counts import trace_counts
from ...model.model import Model
from ...pipeline import build
from ...runtime.arrays import real_array, require, unit_array
from ...runtime.errors import InputError, warn
from ...runtime.results import Array
from ...simulation.plain_pair import replay, replay_quantile
from .verdict import MAX_RATIO

# All of these are rules of thumb.
# A low order builds quickly, and the exact solver makes up the accuracy.
ORDER = 4
# Enough to show a burst, and few enough to print.
LAGS = 20
# Gives the noise to about a fifth, at one replay each.
SHUFFLES = 12
# A longer trace is sampled and its noise scaled, which bounds the time.
SHUFFLED_SLOTS = 10**6
# A long trace makes any difference significant, but a smaller share is of no practical weight.
SMALLEST_DIFFERENCE = 0.1
# Noise alone rarely reaches this many standard deviations.
NOISE_DEVIATIONS = 4


@dataclass(frozen=True, eq=False)
class TraceCheck:
    """How the fitted ``model`` compares with a trace of ``slots`` slots. Arrays are [queue,
    ...].

    ``rates`` are the mean arrivals a slot, and ``autocorrelation`` covers lags 1 to 20.
    ``model_mean`` and ``replay_mean`` are the mean queue lengths by the model and by the trace
    itself. ``noise`` is the standard deviation of the replayed mean when the slots are shuffled.
    ``differs`` is whether the replay is further from the model than noise and 10% allow.
    ``model_p99`` and ``replay_p99`` are the lengths that a queue keeps in 99% of the slots, and
    ``p99_differs`` is whether they are further apart than a factor 1.5, one packet and noise.
    """

    model: Model
    slots: int
    rates: Array
    autocorrelation: Array
    model_mean: Array
    replay_mean: Array
    noise: Array
    differs: bool
    _: KW_ONLY
    model_p99: Array
    replay_p99: Array
    p99_differs: bool


def check_trace(
    first: Any,
    second: Any = None,
    /,
    *,
    slot: float | None = None,
    beta: Any = 0.5,
    mu: Any = (1, 1),
    name: str = "model",
) -> TraceCheck:
    """Fit a model to a trace, replay the trace, and warn if the queues differ.

    ``first``, ``second``, ``slot`` and ``name`` are as in Model.from_counts. Both run at the weight
    ``beta``, and ``mu`` holds each class's chance that a slot of service completes a packet.
    Returns a TraceCheck.
    """
    counts, weights = trace_counts(first, second, slot), unit_array("beta", beta)
    rates = counts.mean(axis=0)
    completion = _stable_service(mu, rates)
    model = Model.from_counts(
        counts, fixed=dict(zip(("mu1", "mu2"), completion, strict=True)), name=name
    )
    system, betas = build(model, ORDER)(), weights.ravel()
    predicted, model_p99 = system.mean(betas).value, system.quantile(betas, 0.99).value
    replayed, replay_p99 = _measured(counts, betas, completion)
    noise, p99_noise = _noise(counts, betas, completion)
    excess = np.abs(replayed - predicted) - np.maximum(
        NOISE_DEVIATIONS * noise, SMALLEST_DIFFERENCE * predicted
    )
    correlation = _autocorrelation(counts)
    if differs := bool((excess > 0).any()):
        worst = np.unravel_index(excess.argmax(), excess.shape)
        warn(
            f"the model and the trace differ: queue {worst[0] + 1} averages "
            f"{replayed[worst]:.4g} in the replay and {predicted[worst]:.4g} in the model. "
            "The model takes slots as independent; "
            f"the trace's autocorrelation reaches {np.abs(correlation).max():.2f}"
        )
    low, high = np.sort([model_p99, replay_p99], axis=0)
    apart = high > np.maximum(MAX_RATIO * low, low + np.maximum(NOISE_DEVIATIONS * p99_noise, 1))
    if apart.any() and not differs:
        worst = np.unravel_index(apart.argmax(), apart.shape)
        warn(
            f"the model and the trace differ: queue {worst[0] + 1} has a 99th percentile of "
            f"{replay_p99[worst]:.0f} in the replay and {model_p99[worst]:.0f} in the model"
        )
    predicted, replayed, noise, model_p99, replay_p99 = (
        x.reshape(2, *weights.shape) for x in (predicted, replayed, noise, model_p99, replay_p99)
    )
    return TraceCheck(
        *(model, len(counts), rates, correlation, predicted, replayed, noise, differs),
        model_p99=model_p99,
        replay_p99=replay_p99,
        p99_differs=bool(apart.any()),
    )


def _stable_service(mu: Any, rates: Array) -> list[float]:
    service = real_array("mu", mu)
    if service.shape != (2,):
        raise InputError("mu must be a pair, one for each class")
    require("mu", service, (service > 0) & (service <= 1), "in (0, 1]")
    if (load := (rates / service).sum()) >= 1:
        raise InputError(
            f"the trace is unstable: its load is {load:.4g}, which must be below 1. "
            "A slot is the time that the server needs for one packet"
        )
    return list(service.tolist())


def _measured(counts: Array, betas: Array, completion: list[float]) -> tuple[Array, Array]:
    """The mean queues of a replay, and their 99th percentiles."""
    means = replay(counts, betas, completion)
    return means, replay_quantile(counts, betas, completion, 0.99, means)


def _noise(counts: Array, betas: Array, completion: list[float]) -> Array:
    """The standard deviations of those two when the slots are shuffled."""
    rng = np.random.default_rng(0)
    size = min(len(counts), SHUFFLED_SLOTS)
    samples = (counts[rng.choice(len(counts), size, replace=False)] for _ in range(SHUFFLES))
    with np.errstate(invalid="ignore"):
        spread = np.std([_measured(x, betas, completion) for x in samples], axis=0, ddof=1)
    return np.asarray(spread * np.sqrt(size / len(counts)))


def _autocorrelation(counts: Array) -> Array:
    centred = np.ascontiguousarray((counts - counts.mean(axis=0)).T)
    return np.array(
        [[x[lag:] @ x[:-lag] / (x @ x or 1) for lag in range(1, LAGS + 1)] for x in centred]
    )
