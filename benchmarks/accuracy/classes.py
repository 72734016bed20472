"""Random systems of three classes against a chain, and of four to eight against the simulator."""

import warnings
from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np

import gpsq
from gpsq.runtime.schedule import Schedule
from gpsq.simulation.memory import time_scales
from gpsq.simulation.sources import TrafficSimulator
from gpsq.solvers.tolerances import default_rtol, variance_rtol

from . import classes_truth
from .bursts import FULLEST, Shape, system_of
from .bursts_truth import Source, shares
from .classes_truth import Rules
from .tally import Known, Tally
from .truth import Truth

OF_THREE, SYSTEMS = 300, 400
LEVELS = (0, 1, 3, 10, 30)
STEPS, HALF_WIDTHS = 10**7, 3
# A level that a run never or hardly passes gets no half-width to speak of. It may have missed this
# many visits there, each of about a relaxation time.
UNSEEN = 10
# The chain's cost grows with the fourth power of 1/(1 - load), so only this share is heavy.
HEAVY, MODERATE, HEAVIEST = 0.1, 0.6, 0.8


def _singles(classes: int, *queues: int, size: int = 1) -> tuple[tuple[int, ...], ...]:
    return tuple(tuple(size * (j == i) for j in range(classes)) for i in queues or range(classes))


def _apart(classes: int, first: int = 0, poisson: bool = False) -> tuple[Shape, ...]:
    return tuple(Shape(1, _singles(classes, j), poisson) for j in range(first, classes))


JOINT = (*_singles(3), (1, 1, 0), (0, 1, 1), (0, 0, 2))
THREE = (
    (False, _apart(3)),
    (True, _apart(3, poisson=True)),
    (False, (Shape(1, JOINT),)),
    (True, (Shape(1, JOINT), Shape(1, ((1, 0, 0), (3, 0, 0))))),
    (True, (Shape(2, ((1, 0, 0), (2, 0, 0))), *_apart(3, 1))),
    (False, (Shape(2, _singles(3, 0, 1)), Shape(1, ((0, 0, 1), (0, 0, 2))))),
)
MORE = (
    (True, (Shape(1, (*_singles(4), (1, 0, 1, 0))), Shape(2, _singles(4, 3)))),
    (False, (Shape(2, _singles(5, 0) + _singles(5, 0, size=3)), *_apart(5, 1))),
    (True, _apart(6, poisson=True)),
    (False, (Shape(1, (*_singles(7), (1, 1, 0, 0, 0, 0, 1))),)),
    (False, (*_apart(8), Shape(1, _singles(8, 7, size=2)))),
)


def draw(rng: np.random.Generator, discrete: bool, shapes: tuple[Shape, ...]) -> Rules:
    classes = len(shapes[0].batches[0])
    mu = np.ones(classes) if rng.random() < 0.4 else rng.uniform(0.4, 1 if discrete else 2, classes)
    presence = np.ones(classes)
    if rng.random() < 0.15:
        # A simulation would not see a rarer class.
        presence[rng.integers(classes)] = 10 ** rng.uniform(-4 if classes == 3 else -2, -1.5)
    sources, mean = [], 0.0
    for shape in shapes:
        sizes = np.array(shape.batches)
        weights = rng.uniform(0.1, 1, (shape.phases, len(sizes))) / sizes.sum(axis=1) ** 2
        weights *= np.where(sizes > 0, presence, 1).prod(axis=1)
        weights[1:] *= rng.random() < 0.5
        moves = rng.uniform(0.1, 0.7, (shape.phases, 1)) * (1 - np.eye(shape.phases))
        sources.append(Source(shape.batches, weights, moves, shape.poisson))
        mean += shares(sources[-1].generator) @ weights @ sizes @ (1 / mu)
    heavy = rng.random() < (HEAVY if classes == 3 else 3 * HEAVY)
    scale = (rng.uniform(MODERATE, HEAVIEST) if heavy else rng.uniform(0.1, MODERATE)) / mean
    if discrete:
        scale = min(scale, FULLEST / max(x.weights.sum(axis=1).max() for x in sources))
    weights = 10 ** rng.uniform(-4 if rng.random() < 0.2 else -1, 0, classes)
    tiers = rng.integers(1, 4, classes) if rng.random() < 0.3 else np.ones(classes, int)
    sources = [replace(x, weights=x.weights * scale) for x in sources]
    return Rules(sources, mu, weights, tiers, discrete)


def _simulated(system: gpsq.System, rules: Rules, seeds: list[int]) -> Truth:
    """The simulator proper, as ``simulate`` gives no variances. Its seed is not the solver's."""
    schedule = Schedule(tuple(rules.weights.tolist()), tuple(rules.tiers.tolist()))
    traffic = system._batch.traffic(0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gpsq.AccuracyWarning)
        simulator = TrafficSimulator(traffic, STEPS, np.array(seeds, np.uint64))
    found = simulator([schedule], max(LEVELS))
    assert found.tail is not None
    mean, variance, tail = (
        Known(x.value[..., 0], HALF_WIDTHS * x.error[..., 0])
        for x in (found.mean, found.variance, found.tail)
    )
    unseen = UNSEEN * (1 + time_scales(traffic)[0]) / STEPS
    return Truth(mean, variance, Known(tail.value[:, LEVELS], tail.doubt[:, LEVELS], unseen))


def study(indices: Iterable[int], seed: int) -> Tally:
    """The Tally of the systems in ``indices``, of the study ``seed``, at the default tolerances."""
    tally = Tally()
    for index in indices:
        models, group = (THREE, "3 classes") if index < OF_THREE else (MORE, "4 to 8 classes")
        rules = draw(np.random.default_rng([seed, index]), *models[index % len(models)])
        system = system_of(rules.discrete, rules.sources, rules.mu)
        if index < OF_THREE:
            known = classes_truth.solve(rules, LEVELS)
        else:
            known = _simulated(system, rules, [seed, index])
        weights, rtol = gpsq.Weights(rules.weights, tiers=rules.tiers), default_rtol(len(rules.mu))
        wider = variance_rtol(len(rules.mu))
        judge = partial(tally.judge, where=f"system {index} at {weights!r}")
        judge(f"{group}, mean", partial(system.mean, weights), known.mean, rtol=rtol)
        # Variances of many classes take most of the time, so only every fourth is judged.
        if index < OF_THREE or index % 4 == 0:
            ask = partial(system.variance, weights)
            judge(f"{group}, variance", ask, known.variance, rtol=wider)
        judge(f"{group}, tail", partial(system.tail, weights, LEVELS), known.tail, atol=rtol)
    return tally
