"""Discrete time tends to continuous time as the slot shrinks, with an error of the slot's order.

Section 6 of Walraevens, van Leeuwaarden and Boxma.
"""

import numpy as np

import gpsq

rates = {"lam1": 0.3, "lam2": 0.8, "mu1": 1.0, "mu2": 2.0}
slots = 10.0 ** -np.arange(1, 6)

limit = gpsq.load("continuous")(rates).mean(0.4, rtol=1e-10).value
scaled = {name: rate * slots for name, rate in rates.items()}
means = gpsq.load("bernoulli")(scaled).mean(0.4, rtol=1e-10).value

print("      slot    queue 1    queue 2  gap/slot")
for slot, (first, second) in zip(slots, means.T, strict=True):
    print(f"{slot:10g} {first:10.7f} {second:10.7f} {(limit[0] - first) / slot:9.4f}")
print("continuous {:10.7f} {:10.7f}".format(*limit))
