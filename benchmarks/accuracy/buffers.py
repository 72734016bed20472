"""Random systems of two and three classes with buffers, at loads up to 2, against a chain."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

import gpsq
from gpsq.solvers.tolerances import default_rtol, tail_error, variance_rtol

from . import classes
from .box_truth import Box, Queue
from .bursts import FULLEST, JOINT, SINGLES, Shape, system_of
from .bursts_truth import shares
from .classes_truth import Rules
from .keeping import Truths, kept
from .laws import Array
from .tally import Known, Tally

SYSTEMS = 200
LEVELS = (0, 1, 3, 10, 30, 100)
LOSS_RTOL, LOSS_ATOL = 1e-3, 1e-9
DELAY_RTOL, LEAST_DELAY_TAIL = 1e-3, 1e-4
MODELS = (
    (False, (Shape(1, JOINT),)),
    (True, (Shape(2, ((1, 0), (3, 0))), Shape(1, ((0, 1), (0, 2))))),
    (False, (Shape(2, SINGLES),)),
    (False, (Shape(1, classes.JOINT),)),
    (True, (Shape(1, classes.JOINT),)),
)
# The places of all queues multiply to at most this, by the number of classes.
MOST_STATES = {2: 8000, 3: 4000}
# An unlimited class is drawn again unless its load is this far from what it would get.
STABLE, SATURATED = 0.85, 1.02
# An unlimited queue is cut where it is this rare.
EDGE_MASS = 1e-13
# A delay's tail is judged if the states times the time stay below this.
MOST_TAGGED_WORK = 2e6


def offered(rules: Rules) -> Array:
    return np.asarray(
        sum(shares(x.generator) @ x.weights @ np.array(x.batches) for x in rules.sources)
    )


def draw(rng: np.random.Generator, model: int) -> tuple[Rules, Array]:
    rules = classes.draw(rng, *MODELS[model])
    load = rng.choice([rng.uniform(0.3, 0.9), rng.uniform(0.9, 1.1), 1, rng.uniform(1.1, 2)])
    scale, count = load / (offered(rules) / rules.mu).sum(), len(rules.mu)
    if rules.discrete:
        scale = min(scale, FULLEST / max(x.weights.sum(axis=1).max() for x in rules.sources))
    rules = replace(rules, sources=[replace(x, weights=x.weights * scale) for x in rules.sources])
    spread = rng.dirichlet(np.full(count, 2.0)) * rng.choice([1, rng.uniform(0.3, 1)])
    buffers = np.floor(MOST_STATES[count] ** spread)
    if rng.random() < 0.35:
        buffers = np.minimum(buffers, 40 if count == 2 else 6)
        buffers[rng.integers(count)] = np.inf
    return rules, buffers


def uncut(rules: Rules, queues: list[Queue], unlimited: Array) -> Box | None:
    """The chain in which the ``unlimited`` queues are long enough, if that is not too large."""
    while (box := Box(rules, queues)).size <= 10 * MOST_STATES[len(queues)]:
        edges = {j: box.marginal(j)[-1] for j in np.flatnonzero(unlimited)}
        if not (short := {j: x for j, x in edges.items() if x > EDGE_MASS}):
            return box
        queues = list(queues)
        for j, edge in short.items():
            growth = np.clip(1.1 * np.log(EDGE_MASS) / np.log(edge), 1.2, 5)
            queues[j] = replace(queues[j], places=int(growth * queues[j].places))
    return None


def read_off(box: Box, rng: np.random.Generator) -> Truths:
    """The measures, and one class's P(delay > t) with that class and t."""
    found = box.measures(LEVELS)
    j = int(rng.choice([j for j, x in enumerate(box.queues) if x.places]))
    t = np.ceil(found["mean delay"].value[j] * rng.uniform(0.5, 3))
    if t * box.size <= MOST_TAGGED_WORK:
        found["delay's tail"] = Known(np.array(box.lateness(j, int(t))), np.array(1e-9))
        found["asked"] = Known(np.array(j), np.array(t))
    return found


def _truth(rules: Rules, buffers: Array, rng: np.random.Generator) -> Truths | None:
    unlimited, rates = np.isinf(buffers), offered(rules)
    queues = list(map(Queue.plain, np.where(unlimited, 0, buffers).astype(int), rules.mu))
    box, flooding = Box(rules, queues), np.zeros(len(queues), bool)
    for j in np.flatnonzero(unlimited):
        strain = rates[j] / max(rules.mu[j] * box.shares[j] @ box.masses[1], 1e-300)
        flooding[j] = strain > SATURATED and rules.tiers[j] == rules.tiers.max()
        if not flooding[j]:
            queues[j] = Queue.plain(15, rules.mu[j])
            if strain > STABLE or not (box := uncut(rules, queues, unlimited)):
                return None
    found = read_off(box, rng)
    # Below a tier that is hardly ever empty, the chain's rounding would hide the answer.
    if ((carried := found.pop("carried")).value < 1e-4 * rates)[~flooding].any():
        return None
    found["loss"] = Known(np.where(unlimited, 0, 1 - carried.value / rates), carried.doubt / rates)
    for name in ("mean", "variance", "mean delay", "tail"):
        found[name].value[flooding] = 1 if name == "tail" else np.inf
    return found


def system(index: int, seed: int, folder: Path | None = None) -> tuple[Rules, Array, Truths]:
    rng = np.random.default_rng([seed, index])
    while True:
        case = draw(rng, index % len(MODELS))
        if known := kept(folder, case, partial(_truth, *case, rng.spawn(1)[0])):
            return *case, known


def judge_all(
    tally: Tally, ours: gpsq.System, rules: Rules, known: Truths, where: str, group: str
) -> None:
    """Every measure that is ``known``, at its default tolerance."""
    weights, count = gpsq.Weights(rules.weights, tiers=rules.tiers), len(rules.mu)
    rtol = default_rtol(count)
    questions = {
        "mean": (partial(ours.mean, weights), rtol, 0),
        "mean delay": (partial(ours.mean, weights, of="delay"), rtol, 0),
        "variance": (partial(ours.variance, weights), variance_rtol(count), 0),
        "tail": (partial(ours.tail, weights, LEVELS), 0, tail_error(count)),
        "loss": (lambda: ours.loss(weights), LOSS_RTOL, LOSS_ATOL),
    }
    if asked := known.get("asked"):
        late = partial(_one_class, partial(ours.delay_tail, weights, asked.doubt), int(asked.value))
        questions["delay's tail"] = late, DELAY_RTOL, DELAY_RTOL * LEAST_DELAY_TAIL
    for name, (ask, rtol, atol) in questions.items():
        if truth := known.get(name):
            infinite = np.isinf(truth.value)
            truth = Known(np.where(infinite, 1, truth.value), truth.doubt)
            place = f"{where} at {weights!r}"
            finite = partial(_infinity_as_one, ask, infinite)
            tally.judge(f"{group}, {name}", finite, truth, place, rtol=rtol, atol=atol)


def _one_class(ask: Callable[[], Any], j: int) -> Any:
    found = ask()
    return SimpleNamespace(value=found.value[j], error=found.error[j])


def _infinity_as_one(ask: Callable[[], Any], infinite: Array) -> Any:
    """Where the truth is infinite, only infinity is right."""
    found = ask()
    value = np.where(infinite, found.value == np.inf, found.value)
    return SimpleNamespace(value=value, error=found.error)


def study(indices: Iterable[int], seed: int, folder: Path | None = None) -> Tally:
    """The Tally of the systems in ``indices``, of the study ``seed``, at the default tolerances."""
    tally = Tally()
    for index in indices:
        rules, buffers, known = system(index, seed, folder)
        ours = system_of(rules.discrete, rules.sources, rules.mu, buffers)
        load = (offered(rules) / rules.mu).round(4).tolist()
        where = f"system {index}, loads {load}, buffers {buffers.tolist()}"
        judge_all(tally, ours, rules, known, where, f"{len(buffers)} classes")
    return tally
