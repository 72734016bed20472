"""The best weights for four Poisson classes at a load of 0.9, to 1e-4."""

import gpsq

from .timing import race, seconds


def main() -> None:
    system = gpsq.load("continuous", classes=4)(lam1=0.1, lam2=0.2, lam3=0.25, lam4=0.35)
    # With this importance all four share one tier, which is the dearest case.
    gamma = [0.15, 0.3, 0.25, 0.3]
    (took,) = race(lambda: system.optimize("d**2", gamma, rtol=1e-4), rounds=3)
    print(f"the best weights for 4 classes: {seconds(took)}", flush=True)
