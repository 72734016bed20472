"""The families that ship compiled. ``make generated`` rewrites their source."""

from typing import NamedTuple

ORDER = 8


class Family(NamedTuple):
    pgf: str
    time: str = "discrete"
    kind: str = "gps"


FAMILIES = {
    "binomial": Family("(1 + lam1/n*(z1 - 1) + lam2/n*(z2 - 1))**n"),
    "poisson": Family("exp(lam1*(z1 - 1) + lam2*(z2 - 1))"),
    "geometric": Family("1/((1 + lam1 - lam1*z1)*(1 + lam2 - lam2*z2))"),
    "bernoulli": Family("(1 - lam1 + lam1*z1)*(1 - lam2 + lam2*z2)"),
    "continuous": Family("lam1*(z1 - 1) + lam2*(z2 - 1)", time="continuous"),
    "correlated": Family("1 - lam1 - lam2 + lam1*z1 + lam2*z2", kind="correlated"),
}
