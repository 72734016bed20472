"""Three classes at their hardest: heavy loads, rare classes, far weights, bursts that overload.

One queue may be of any length. The other two must be short enough for the truth, so a system is
drawn again until the truth is sure of it. gpsq has no say in that.
"""

from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np

import gpsq
from gpsq.solvers.tolerances import default_rtol, tail_error, variance_rtol

from . import hard_truth
from .hard_truth import Case, OutOfReach
from .keeping import Truths, kept
from .tally import SURE, Tally
from .truth import Truth

SYSTEMS = 300
LEVELS = (0, 1, 3, 10, 30)
KINDS = HEAVY, RARE, APART, TIERS, BURSTS = "heavy", "rare", "weights apart", "tiers", "bursts"
FAMILIES = ("continuous", "poisson", "bernoulli", "geometric")
MEAN_RTOL, VARIANCE_RTOL, TAIL_ATOL = default_rtol(3), variance_rtol(3), tail_error(3)


def draw(rng: np.random.Generator, kind: str, family: str) -> Case:
    """The last class is the long one until they are shuffled."""

    def spread(low: float, high: float, size: int | None = None) -> np.ndarray:
        return np.exp(rng.uniform(np.log(low), np.log(high), size))

    load = 1 - spread(*{HEAVY: (0.008, 0.06), BURSTS: (0.03, 0.7)}.get(kind, (0.008, 0.7)))
    load = min(load, 0.99)
    loads = np.append(spread(0.02, 0.3, 2) * load, 0)
    weights, tiers = np.append(spread(0.7, 20, 2), 1), np.ones(3, int)
    mu = np.ones(3)
    if rng.random() < 0.5:
        mu = rng.uniform(0.4, 2 if family == "continuous" else 1, 3)
    if kind == APART:
        weights = np.sort(np.append(spread(1e-12, 1, 1), [1, spread(1e-12, 1e-3)]))[::-1]
    if kind == TIERS:
        tiers = np.array([(1, 2, 2), (1, 1, 2), (1, 2, 3), (2, 1, 2)][rng.integers(4)])
    if kind in (RARE, BURSTS) or (kind != HEAVY and rng.random() < 0.4):
        # A rare class is short wherever it stands in line.
        loads[1] = spread(1e-8, 1e-4 if kind == BURSTS else 1e-3) / mu[1]
        weights[1] = weights[2] * spread(0.03, 30)
        if kind == APART:
            weights[1] = spread(1e-12, 1)
        if kind == TIERS:
            tiers[1] = rng.integers(1, 4)
        if kind == RARE and rng.random() < 0.2:
            loads[0] = spread(1e-8, 1e-3) / mu[0]
    if kind == BURSTS:
        # Eight phases leave room for few lengths.
        loads[0] /= 2
    loads[2] = load - loads.sum()
    columns = {"lam": loads * mu, "weights": weights, "mu": mu, "tiers": tiers}
    if family == "onoff":
        burst = np.array([spread(2, 100), spread(2, 20), spread(3, 1000)])
        peak = mu * [loads[0] * spread(1.5, 4), loads[1] * spread(2, 100), spread(1, 2.5)]
        columns |= {"peak": np.maximum(peak, 1.05 * loads * mu * (1 + 1 / burst)), "burst": burst}
    order = rng.permutation(3)
    # Six digits are the same on every machine, and short enough to print.
    shuffled = {
        name: tuple(x[order].tolist() if name == "tiers" else (float(f"{v:.6g}") for v in x[order]))
        for name, x in columns.items()
    }
    return Case(family, long=int(order.argmax()), **shuffled)


def _sure_truth(case: Case) -> Truths | None:
    with suppress(OutOfReach):
        found = hard_truth.solve(case, LEVELS)
        if (
            (found.mean.doubt <= SURE * MEAN_RTOL * found.mean.value).all()
            and (found.variance.doubt <= SURE * VARIANCE_RTOL * found.variance.value).all()
            and (found.tail.doubt <= SURE * TAIL_ATOL).all()
        ):
            return vars(found)
    return None


def truth_of(case: Case, folder: Path | None) -> Truth | None:
    """None where it is not sure."""
    known = kept(folder, (case, LEVELS), partial(_sure_truth, case))
    return Truth(*known.values()) if known else None


def system(index: int, seed: int, folder: Path | None = None) -> tuple[str, Case, Truth]:
    rng, kind = np.random.default_rng([seed, index]), KINDS[index % len(KINDS)]
    family = "onoff" if kind == BURSTS else FAMILIES[index % len(FAMILIES)]
    while True:
        case = draw(rng, kind, family)
        if known := truth_of(case, folder):
            return kind, case, known


def study(indices: Iterable[int], seed: int, folder: Path | None = None) -> Tally:
    """The Tally of the systems in ``indices``, of the study ``seed``, at the default tolerances."""
    tally = Tally()
    for index in indices:
        kind, case, known = system(index, seed, folder)
        ours = gpsq.load(case.family, classes=3)(case.params)
        weights = gpsq.Weights(case.weights, tiers=case.tiers)
        judge = partial(tally.judge, where=f"system {index}, {case}")
        judge(f"{kind}, mean", partial(ours.mean, weights), known.mean, rtol=MEAN_RTOL)
        ask = partial(ours.variance, weights)
        judge(f"{kind}, variance", ask, known.variance, rtol=VARIANCE_RTOL)
        judge(f"{kind}, tail", partial(ours.tail, weights, LEVELS), known.tail, atol=TAIL_ATOL)
    return tally
