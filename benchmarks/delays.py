"""A 99th percentile of the delay, against simulating it to 1%."""

import numpy as np

import gpsq

from .timing import compare, race, seconds

Q, BETA, WIDTH = 0.99, 0.5, 0.01
PILOT_SLOTS, PILOT_RUNS = 10**7, 5


def slots_for_one_percent(system: gpsq.System) -> int:
    """The run after which both 95% half-widths are 1%. They fall as the root of its length."""
    runs = (system.simulate(BETA, PILOT_SLOTS, seed, percentiles=Q) for seed in range(PILOT_RUNS))
    found = (run.delay_quantile for run in runs)
    widths = np.array([x.error / x.value for x in found if x is not None])
    return int(PILOT_SLOTS * (widths**2).mean(axis=0).max() / WIDTH**2)


def percentile(family: str, **parameters: float) -> None:
    evaluator = gpsq.load(family)
    system = evaluator(parameters)
    slots = slots_for_one_percent(system)
    slow, fast = race(
        lambda: evaluator(parameters).simulate(BETA, slots, 1, percentiles=Q),
        lambda: evaluator(parameters).delay_quantile(BETA, Q),
        rounds=3,
    )
    compare(f"99th percentiles, {family} at load 0.9, {slots:.2g} slots", slow, fast)


def three_classes(family: str) -> None:
    evaluator, weights = gpsq.load(family, classes=3), gpsq.Weights([3, 2, 1])
    (time,) = race(
        lambda: evaluator(lam1=0.2, lam2=0.3, lam3=0.4).delay_quantile(weights, Q), rounds=3
    )
    print(f"99th percentiles, 3 {family} classes at load 0.9: {seconds(time)}", flush=True)


def main() -> None:
    # In whole slots, a simulation's interval is 0 or 1 wide, so 1% means most in continuous time.
    percentile("continuous", lam1=0.3, lam2=0.6)
    percentile("poisson", lam1=0.3, lam2=0.6)
    three_classes("continuous")
    three_classes("poisson")
