"""A whole gradient against one mean, for Poisson classes at a load of 0.9."""

from functools import partial

import gpsq

from .timing import compare, race


def main() -> None:
    for rates in ([0.2, 0.3, 0.4], [0.1, 0.2, 0.25, 0.35], [0.1, 0.15, 0.2, 0.2, 0.25]):
        classes = len(rates)
        params = {f"lam{j + 1}": rate for j, rate in enumerate(rates)}
        system = gpsq.load("poisson", classes=classes)(params)
        weights = gpsq.Weights(list(range(classes, 0, -1)))
        times = race(partial(system.gradient, weights), partial(system.mean, weights), rounds=5)
        compare(f"{classes} classes, {3 * classes} inputs: gradient / mean", *times)
