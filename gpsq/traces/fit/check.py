"""Check an empirical model against the trace that it came from."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...model.counts import trace_counts
from ...model.model import Model
from ...pipeline import build
from ...runtime.arrays import real_array, require, unit_array
from ...runtime.errors import InputError, warn
from ...runtime.results import Array
from ...simulation.plain_pair import replay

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
    """

    model: Model
    slots: int
    rates: Array
    autocorrelation: Array
    model_mean: Array
    replay_mean: Array
    noise: Array
    differs: bool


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
    """Fit a model to a trace, replay the trace, and warn if the mean queues differ.

    ``first``, ``second``, ``slot`` and ``name`` are as in Model.from_counts. Both run at the weight
    ``beta``, and ``mu`` holds each class's chance that a slot of service completes a packet.
    Returns a TraceCheck.
    """
    counts, weights = trace_counts(first, second, slot), unit_array("beta", beta)
    service = real_array("mu", mu)
    if service.shape != (2,):
        raise InputError("mu must be a pair, one for each class")
    require("mu", service, (service > 0) & (service <= 1), "in (0, 1]")
    rates = counts.mean(axis=0)
    if (load := (rates / service).sum()) >= 1:
        raise InputError(
            f"the trace is unstable: its load is {load:.4g}, which must be below 1. "
            "A slot is the time that the server needs for one packet"
        )
    completion = service.tolist()
    model = Model.from_counts(
        counts, fixed=dict(zip(("mu1", "mu2"), completion, strict=True)), name=name
    )
    predicted = build(model, ORDER)().mean(weights.ravel()).value
    replayed = replay(counts, weights.ravel(), completion)
    rng = np.random.default_rng(0)
    size = min(len(counts), SHUFFLED_SLOTS)
    samples = (counts[rng.choice(len(counts), size, replace=False)] for _ in range(SHUFFLES))
    shuffled = [replay(sample, weights.ravel(), completion) for sample in samples]
    noise = np.std(shuffled, axis=0, ddof=1) * np.sqrt(size / len(counts))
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
    predicted, replayed, noise = (
        x.reshape(2, *weights.shape) for x in (predicted, replayed, noise)
    )
    return TraceCheck(model, len(counts), rates, correlation, predicted, replayed, noise, differs)


def _autocorrelation(counts: Array) -> Array:
    centred = np.ascontiguousarray((counts - counts.mean(axis=0)).T)
    return np.array(
        [[x[lag:] @ x[:-lag] / (x @ x or 1) for lag in range(1, LAGS + 1)] for x in centred]
    )
