"""Does ``auto`` keep its word? Seeded random points over all families, and batches.

The truth is the exact solver on a basis far larger than ``auto`` needs, with other poles and nodes.
At beta = 0 or 1 it is the priority closed form. The tests tie both to Markov chains.
"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

import gpsq
from gpsq.runtime.case import Case
from gpsq.runtime.results import Array
from gpsq.solvers.boundary.solution import Solution

Draw = Callable[[float, float, np.random.Generator], dict[str, float]]


def _rates(lam1: float, lam2: float, rng: np.random.Generator) -> dict[str, float]:
    return {"lam1": lam1, "lam2": lam2}


def _binomial(lam1: float, lam2: float, rng: np.random.Generator) -> dict[str, float]:
    return {"lam1": lam1, "lam2": lam2, "n": rng.choice([1, 2, 3, 16])}


def _fixed_batches(lam1: float, lam2: float, rng: np.random.Generator) -> dict[str, float]:
    k, m = rng.integers(1, 7, 2)
    return {"p": lam1 / k, "q": lam2 / m, "k": k, "m": m}


def _mixed_batches(lam1: float, lam2: float, rng: np.random.Generator) -> dict[str, float]:
    c, p = min(lam1 / 2, lam2) * rng.random(), rng.uniform(0, 0.9)
    return {"a": (lam1 - 2 * c) * (1 - p), "b": lam2 - c, "c": c, "p": p}


def _occasional_bursts(lam1: float, lam2: float, rng: np.random.Generator) -> dict[str, float]:
    k, m = rng.integers(2, 13, 2)
    s, t = np.minimum(10 ** rng.uniform(-5, 2, 2), 1)
    singles = {"a": lam1 * (1 - s), "b": lam2 * (1 - t)}
    return singles | {"p": lam1 * s / k, "q": lam2 * t / m, "k": k, "m": m}


SHIPPED: list[tuple[str, Draw]] = [
    ("binomial", _binomial),
    *((name, _rates) for name in ("poisson", "geometric", "bernoulli", "continuous")),
]
BATCHES: list[tuple[str, Draw]] = [
    ("1 - p - q + p*z1^k + q*z2^m", _fixed_batches),
    ("a*((1 - p)*z1/(1 - p*z1) - 1) + b*(z2 - 1) + c*(z1^2*z2 - 1)", _mixed_batches),
    ("a*(z1 - 1) + b*(z2 - 1) + p*(z1^k - 1) + q*(z2^m - 1)", _occasional_bursts),
]


@dataclass
class Outcome:
    points: int = 0
    by_pade: int = 0
    warned: int = 0
    silent_misses: int = 0
    covered: int = 0
    truth_unsure: int = 0


@cache
def _evaluator(model: str) -> gpsq.Evaluator:
    if model.isalpha():
        return gpsq.load(model)
    return gpsq.build(gpsq.Model(model, time="discrete" if model[0] == "1" else "continuous"))


def random_point(model: str, draw: Draw, rng: np.random.Generator) -> tuple[gpsq.System, float]:
    evaluator = _evaluator(model)
    load = rng.uniform(0.01, 0.97) if rng.random() < 0.7 else 1 - 10 ** rng.uniform(-3, -1.3)
    share = rng.random() if rng.random() < 0.7 else 10 ** rng.uniform(-5, -1)
    loads = rng.permutation([share, 1 - share]) * load
    fastest = 0 if evaluator.time == "discrete" else 1.5
    mu = np.where(rng.random(2) < 0.5, 1, 10 ** rng.uniform(-1.5, fastest, 2))
    edge = 10 ** rng.uniform(-4, -1)
    steep = loads[0] + (1 - load) * rng.uniform(-2, 3)
    beta = rng.choice([rng.random(), np.clip(steep, 0, 1), edge, 1 - edge], p=[0.6, 0.2, 0.1, 0.1])
    return evaluator(draw(*loads * mu, rng), mu1=mu[0], mu2=mu[1]), float(beta)


def truth(system: gpsq.System, beta: float) -> tuple[Array, Array]:
    if beta in (0, 1):
        means = system.priority(high=2 - int(beta)).mean
        return means, np.zeros(2)
    case = Case.of(system._batch, 0)
    found = []
    for level, deeper in ((4, 1), (5, 4), (7, 2), (8, 2)):
        found.append(Solution(case, beta, level, deeper).excess(both=True))
        value, error = np.multiply(min(found).work(case), case.mu)
        if (error < 1e-9 * value).all():
            break
    return value, error


def study(
    count: int, seed: int, models: Sequence[tuple[str, Draw]], rtols: Sequence[float] = (1e-3, 1e-6)
) -> dict[float, Outcome]:
    rng, outcomes = np.random.default_rng(seed), {rtol: Outcome() for rtol in rtols}
    for i in range(count):
        system, beta = random_point(*models[i % len(models)], rng)
        expected, doubt = truth(system, beta)
        for rtol, outcome in outcomes.items():
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                found = system.mean(beta, rtol=rtol)
            error = np.abs(found.value - expected)
            outcome.points += 1
            outcome.by_pade += int(found.method == "pade")
            outcome.warned += bool(caught)
            outcome.silent_misses += bool((error > rtol * expected).any() and not caught)
            outcome.covered += bool((error <= found.error + doubt).all())
            outcome.truth_unsure += bool((doubt > rtol * expected / 10).any())
    return outcomes


def main() -> None:
    for rtol, outcome in study(8000, seed=1, models=SHIPPED + BATCHES).items():
        print(f"rtol {rtol:g}:", outcome)
