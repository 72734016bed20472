"""Give SciPy exact slopes: find the rates behind measured delays, and then better weights."""

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import least_squares, minimize

import gpsq

Array = NDArray[np.float64]
RATES = ("lam1", "lam2", "lam3")
# The mean delays that were measured at these weights.
WEIGHTS, MEASURED = gpsq.Weights([3, 2, 1]), np.array([2.4941, 4.0681, 11.2784])
port = gpsq.load("continuous", classes=3)


def system_of(rates: Array) -> gpsq.System:
    return port(dict(zip(RATES, rates, strict=True)))


def rates_of(x: Array) -> Array:
    """Any x gives a load below 1, so no step of the search is unstable."""
    return np.exp(x) / (1 + np.exp(x).sum())


def misfit(x: Array) -> Array:
    return np.log(system_of(rates_of(x)).mean(WEIGHTS, of="delay").value / MEASURED)


def misfit_slopes(x: Array) -> Array:
    rates = rates_of(x)
    found = system_of(rates).gradient(WEIGHTS, of="delay")
    by_rate = np.column_stack([found.parameters[name].value / found.value for name in RATES])
    return np.asarray(by_rate @ (np.diag(rates) - np.outer(rates, rates)))


def cost(logs: Array, system: gpsq.System) -> tuple[float, Array]:
    """A weighted sum of the squared delays, and its slopes in the logarithms of the weights."""
    importance, weights = np.array([0.5, 0.3, 0.2]), np.exp(logs)
    found = system.gradient(gpsq.Weights(weights), of="delay")
    slopes = 2 * importance * found.value @ found.weights.value
    return float(importance @ found.value**2), slopes * weights


if __name__ == "__main__":
    fitted = rates_of(least_squares(misfit, np.zeros(3), jac=misfit_slopes).x)
    print(", ".join(f"{name} = {x:.3f}" for name, x in zip(RATES, fitted, strict=True)))
    best = minimize(cost, np.zeros(3), args=(system_of(fitted),), jac=True, method="L-BFGS-B")
    shares = np.exp(best.x) / np.exp(best.x).sum()
    print(f"the weights {shares.round(3)} cost {best.fun:.3f}, after {best.nfev} gradients")
