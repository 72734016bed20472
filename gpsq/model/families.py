"""The families that ship compiled. ``make generated`` rewrites their source."""

from .model import CorrelatedModel, Model

ORDER = 8

PGFS = {
    "binomial": "(1 + lam1/n*(z1 - 1) + lam2/n*(z2 - 1))**n",
    "poisson": "exp(lam1*(z1 - 1) + lam2*(z2 - 1))",
    "geometric": "1/((1 + lam1 - lam1*z1)*(1 + lam2 - lam2*z2))",
    "bernoulli": "(1 - lam1 + lam1*z1)*(1 - lam2 + lam2*z2)",
    "continuous": "lam1*(z1 - 1) + lam2*(z2 - 1)",
    "correlated": "1 - lam1 - lam2 + lam1*z1 + lam2*z2",
}


def family(name: str) -> Model:
    if name == "correlated":
        return CorrelatedModel(PGFS[name], name=name)
    return Model(PGFS[name], time="continuous" if name == "continuous" else "discrete", name=name)
