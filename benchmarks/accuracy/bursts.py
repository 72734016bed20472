"""Random Markov-modulated systems. A few models are built once, and every number in them varies."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

import gpsq

from . import bursts_truth
from .bursts_truth import Source
from .laws import Array
from .tally import Tally

SYSTEMS = 500
LEVELS = (0, 1, 3, 10, 30)
RTOL, LOOSE_RTOL, TAIL_ATOL = 1e-6, 1e-3, 1e-9
# A slot's chance of any batch stays below this.
FULLEST = 0.999


@dataclass(frozen=True)
class Shape:
    phases: int
    batches: tuple[tuple[int, ...], ...]
    poisson: bool = False


SINGLES, JOINT = ((1, 0), (0, 1)), ((1, 0), (0, 1), (1, 1), (3, 0), (0, 2))
MODELS = (
    (True, (Shape(2, ((1, 0),), poisson=True), Shape(2, ((0, 1), (0, 3))))),
    (True, (Shape(3, JOINT),)),
    (True, (Shape(2, SINGLES), Shape(1, SINGLES, poisson=True))),
    (True, (Shape(5, ((1, 0), (0, 1), (1, 1))),)),
    (False, (Shape(2, ((1, 0), (2, 0))), Shape(2, ((0, 1),)))),
    (False, (Shape(3, JOINT),)),
    (False, (Shape(2, SINGLES), Shape(3, SINGLES))),
)


@cache
def _evaluator(discrete: bool, shapes: tuple[Shape, ...], buffers: bool) -> gpsq.Evaluator:
    sources = []
    for s, shape in enumerate(shapes):
        phases, pgfs, rows = range(shape.phases), [], []
        for i in phases:
            terms = (f"w{s}_{i}_{k}*({_power(x)} - 1)" for k, x in enumerate(shape.batches))
            total = " + ".join(terms)
            pgfs.append(f"exp({total})" if shape.poisson else f"{int(discrete)} + {total}")
            stay = " - ".join([str(int(discrete)), *(f"t{s}_{i}_{j}" for j in phases if j != i)])
            rows.append([stay if j == i else f"t{s}_{i}_{j}" for j in phases])
        sources.append(gpsq.Modulated(pgfs, rows) if shape.phases > 1 else pgfs[0])
    time, classes = "discrete" if discrete else "continuous", len(shapes[0].batches[0])
    return gpsq.build(gpsq.Model(sources, time=time, classes=classes, buffers=buffers))


def _power(batch: tuple[int, ...]) -> str:
    return "*".join(f"z{j + 1}^{count}" for j, count in enumerate(batch) if count)


def _moves(rng: np.random.Generator, phases: int, slow: bool) -> Array:
    """Cycles, which may be periodic; equal rows, which are singular; and any others."""
    cycle, kind = np.roll(np.eye(phases), 1, axis=1), rng.integers(5)
    if kind == 0:
        moves = cycle
    elif kind == 1:
        moves = np.tile(rng.dirichlet(np.full(phases, 3.0)), (phases, 1))
    else:
        moves = cycle / 4 + rng.random((phases, phases)) * (rng.random((phases, phases)) < 0.6)
        moves *= 10 ** rng.uniform(-1, 0, (phases, 1)) / moves.sum(axis=1, keepdims=True)
    return np.asarray(moves * (1 - np.eye(phases)) * (10 ** rng.uniform(-4.5, -2) if slow else 1))


def draw(rng: np.random.Generator, model: int) -> tuple[list[Source], Array, float]:
    """The sources, the service rates and β."""
    discrete, shapes = MODELS[model]
    slow = rng.random() < 0.2
    mu = np.ones(2) if rng.random() < 0.4 else rng.uniform(0.25, 1 if discrete else 3, 2)
    presence = np.ones(2)
    if rng.random() < 0.15:
        presence[rng.integers(2)] = 10 ** rng.uniform(-5, -2)
    sources, peak, mean = [], 0.0, 0.0
    for shape in shapes:
        sizes = np.array(shape.batches)
        weights = rng.random((shape.phases, len(sizes))) ** 2 / sizes.sum(axis=1) ** 2
        weights *= np.where(sizes > 0, presence, 1).prod(axis=1)
        if shape.phases > 1 and rng.random() < 0.5:
            weights[rng.integers(shape.phases)] = 0
        # Two periodic sources would together have two closed sets.
        moves = _moves(rng, shape.phases, slow) * (0.9 if sources else 1)
        sources.append(Source(shape.batches, weights, moves, shape.poisson))
        loads = weights @ sizes @ (1 / mu)
        peak, mean = peak + loads.max(), mean + bursts_truth.shares(sources[-1].generator) @ loads
    load = 10 ** rng.uniform(-4, -1) if rng.random() < 0.1 else rng.uniform(0.2, 0.8)
    # With long stays a phase that overloads would need a chain of millions of states.
    scale = load / (peak if slow else mean)
    for source in sources:
        if discrete and not source.poisson:
            scale = min(scale, FULLEST / source.weights.sum(axis=1).max())
    edge = 10 ** rng.uniform(-6, -1.5)
    beta = rng.choice([0, 1, edge, 1 - edge, rng.random()], p=[0.06, 0.06, 0.06, 0.06, 0.76])
    return [replace(x, weights=x.weights * scale) for x in sources], mu, float(beta)


def system_of(
    discrete: bool, sources: list[Source], mu: Array, buffers: Array | None = None
) -> gpsq.System:
    params = {f"mu{j + 1}": rate for j, rate in enumerate(mu)}
    for s, source in enumerate(sources):
        params |= {f"w{s}_{i}_{k}": x for (i, k), x in np.ndenumerate(source.weights)}
        params |= {f"t{s}_{i}_{j}": x for (i, j), x in np.ndenumerate(source.moves) if i != j}
    shapes = tuple(Shape(len(x.moves), x.batches, x.poisson) for x in sources)
    if buffers is not None:
        params |= {f"buffer{j + 1}": places for j, places in enumerate(buffers)}
    return _evaluator(discrete, shapes, buffers is not None)(params)


def study(indices: Iterable[int], seed: int) -> Tally:
    """The Tally of the systems in ``indices``, of the study ``seed``."""
    tally = Tally()
    for index in indices:
        model = index % len(MODELS)
        sources, mu, beta = draw(np.random.default_rng([seed, index]), model)
        known = bursts_truth.solve(sources, beta, mu, MODELS[model][0], LEVELS)
        system = system_of(MODELS[model][0], sources, mu)
        judge = partial(tally.judge, where=f"system {index} at beta={beta!r}")
        for rtol in (LOOSE_RTOL, RTOL):
            judge(f"mean to {rtol:g}", partial(system.mean, beta, rtol=rtol), known.mean, rtol=rtol)
        judge("variance", partial(system.variance, beta), known.variance, rtol=RTOL)
        judge("tail", partial(system.tail, beta, LEVELS), known.tail, atol=TAIL_ATOL)
    return tally
