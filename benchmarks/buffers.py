"""Poisson classes in continuous time, with 1,000 places each."""

from functools import partial

import gpsq

from .timing import race, seconds


def main() -> None:
    for shares in ([1 / 3, 2 / 3], [0.2, 0.35, 0.45]):
        classes = len(shares)
        evaluator = gpsq.load("continuous", classes=classes, buffers=True)
        weights = gpsq.Weights(list(range(classes, 0, -1)))
        places = {f"buffer{j + 1}": 1000 for j in range(classes)}
        for load in (0.9, 1.0, 1.2):
            system = evaluator(places | {f"lam{j + 1}": load * x for j, x in enumerate(shares)})
            times = race(partial(system.mean, weights), partial(system.loss, weights), rounds=3)
            mean, loss = map(seconds, times)
            print(f"{classes} classes at load {load}: means {mean}, losses {loss}", flush=True)
