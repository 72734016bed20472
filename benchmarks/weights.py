"""The best beta for 1,001 values of gamma, against one simulation of 10^8 slots."""

import numpy as np

import gpsq

from .timing import compare, race


def main() -> None:
    system, gamma = gpsq.load("binomial")(lam1=0.72, lam2=0.18, n=16), np.linspace(0, 1, 1001)
    slow, fast = race(
        lambda: system.simulate(0.5, 10**8, 1), lambda: system.optimize("d**2", gamma)
    )
    compare("one simulation / the whole curve", slow, fast)
