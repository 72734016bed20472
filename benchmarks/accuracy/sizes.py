"""Random service laws: phase-type against a chain of stages, and fixed sizes against formulas."""

from collections.abc import Iterable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

import gpsq

from .box_truth import Queue
from .buffers import judge_all, read_off, uncut
from .bursts_truth import Source
from .classes_truth import Rules
from .keeping import Truths, kept
from .tally import Known, Tally

PHASE_TYPE, SYSTEMS = 70, 100
FIXED_RTOL = 5e-3
# Weights in this ratio are as good as strict priority, but are solved as a shared tier.
FAR_APART = 1e-7
BATCHES = ((1, 0), (0, 1), (2, 0), (1, 1))
# Erlang, hypoexponential, hyperexponential and Coxian laws are among these two.
STAGES = "p*a/(a + s)*b/(b + s) + (1 - p)*b/(b + s)", "q*c/(c + s) + (1 - q)*d/(d + s)"
# One size; two sizes; and a header before an exponential body.
FIXED = "exp(-a*s)", "p*exp(-b*s) + (1 - p)*exp(-c*s)", "exp(-d*s)/(1 + f*s)"


@cache
def _evaluator(fixed: bool) -> gpsq.Evaluator:
    pgf = "w0*(z1 - 1) + w1*(z2 - 1) + "
    pgf += "w2*(z3 - 1)" if fixed else "w2*(z1^2 - 1) + w3*(z1*z2 - 1)"
    laws = FIXED if fixed else STAGES
    return gpsq.build(gpsq.Model(pgf, time="continuous", classes=len(laws), service=laws))


def _phase_type(rng: np.random.Generator) -> tuple[dict[str, float], Rules, list[Queue]]:
    a, b, c = 10 ** rng.uniform(-0.4, 0.4, 3)
    p, q, d = rng.uniform(0.1, 1), rng.uniform(0.05, 0.95), c * 10 ** rng.uniform(0, 1.2)
    if rng.random() < 0.3:
        p, b = 1.0, a
    queues = [
        Queue(12, np.array([p, 1 - p]), np.array([[-a, a], [0, -b]])),
        Queue(12, np.array([q, 1 - q]), -np.diag([c, d])),
    ]
    mean = np.array([p / a + 1 / b, q / c + (1 - q) / d])
    rates = rng.uniform(0.1, 1, 4) * [1, 1, *[0.2 * (rng.random() < 0.4)] * 2]
    rates *= rng.uniform(0.1, 0.7) / (rates @ BATCHES @ mean)
    weights = 10 ** rng.uniform(-3 if rng.random() < 0.2 else -1, 0, 2)
    tiers = rng.permutation([1, 2]) if rng.random() < 0.15 else np.ones(2, int)
    rules = Rules([Source(BATCHES, rates[None], np.zeros((1, 1)))], 1 / mean, weights, tiers, False)
    params = dict(a=a, b=b, c=c, d=d, p=p, q=q) | {f"w{k}": x for k, x in enumerate(rates)}
    return {name: float(x) for name, x in params.items()}, rules, queues


def _chain(rules: Rules, queues: list[Queue], rng: np.random.Generator) -> Truths | None:
    box = uncut(rules, queues, np.ones(2, bool))
    if not box:
        return None
    found = read_off(box, rng)
    return {name: found[name] for name in found.keys() & {"mean delay", "delay's tail", "asked"}}


def system(index: int, seed: int, folder: Path | None = None) -> tuple[Any, Rules, Truths]:
    rng = np.random.default_rng([seed, index])
    while True:
        params, *case = _phase_type(rng)
        if known := kept(folder, case, partial(_chain, *case, rng.spawn(1)[0])):
            return params, case[0], known


def _judge_fixed(tally: Tally, index: int, rng: np.random.Generator) -> None:
    """Preemptive priorities have textbook delays."""
    (a, b, c, d, f), p = 10 ** rng.uniform(-1, 0.5, 5), rng.uniform(0.1, 0.9)
    mean = np.array([a, p * b + (1 - p) * c, d + f])
    square = np.array([a**2, p * b**2 + (1 - p) * c**2, (d + f) ** 2 + f**2])
    rho = rng.dirichlet(np.full(3, 2.0)) * rng.uniform(0.2, 0.9)
    residual = rho / mean * square / 2
    params = dict(a=a, b=b, c=c, d=d, f=f, p=p) | {f"w{k}": x for k, x in enumerate(rho / mean)}
    ours = _evaluator(True)(params := {name: float(x) for name, x in params.items()})
    tiers = rng.permutation(3) + 1
    above, upto = tiers < tiers[:, None], tiers <= tiers[:, None]
    truth = (mean + upto @ residual / (1 - upto @ rho)) / (1 - above @ rho)
    name, weights, doubt = "tiers", gpsq.Weights([1, 1, 1], tiers=tiers), 1e-12
    if index % 2:
        name, weights, doubt = "weights", gpsq.Weights(FAR_APART**tiers), 1e3 * FAR_APART
    ask, where = partial(ours.mean, weights, of="delay"), f"system {index}, {params} at {weights!r}"
    known = Known(truth, doubt * truth)
    tally.judge(f"fixed with {name}, mean delay", ask, known, where, rtol=FIXED_RTOL)


def study(indices: Iterable[int], seed: int, folder: Path | None = None) -> Tally:
    """The Tally of the systems in ``indices``, of the study ``seed``, at the default tolerances."""
    tally = Tally()
    for index in indices:
        if index >= PHASE_TYPE:
            _judge_fixed(tally, index, np.random.default_rng([seed, index]))
            continue
        params, rules, known = system(index, seed, folder)
        ours = _evaluator(False)(params)
        judge_all(tally, ours, rules, known, f"system {index}, {params}", "phase-type")
    return tally
