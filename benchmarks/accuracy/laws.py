"""Textbook laws of a batch size: their spellings, and their probabilities at high precision."""

from collections.abc import Callable
from dataclasses import dataclass

import mpmath as mp
import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

Array = NDArray[np.float64]

# A definition may lose 13 digits to a parameter near its limit, and must still fill a double.
DIGITS = 50
# Mass that is left off a distribution: less than the rounding of the rest.
NEGLIGIBLE = 1e-18
# The closest that a parameter comes to a limit is 10 to this power.
CLOSEST = -13


@dataclass(frozen=True)
class Law:
    """A distribution with real parameters p and q, and a whole one, n, taken from ``sizes``.

    ``draw(rng, mean, n)`` gives the real ones. If ``scalable``, they have about that mean.
    ``mass(k, **parameters)`` is the chance of k. ``spellings`` are equal forms of the pgf.
    """

    spellings: tuple[str, ...]
    draw: Callable[[Generator, float, int], dict[str, float]]
    mass: Callable[..., mp.mpf]
    sizes: tuple[int, ...] = ()
    scalable: bool = False

    def probabilities(self, values: dict[str, float]) -> Array:
        """The chances of 0, 1, 2..., from the exact values of the doubles in ``values``."""
        with mp.workdps(DIGITS):
            exact = {key: int(v) if key == "n" else mp.mpf(v) for key, v in values.items()}
            found, left = [], mp.mpf(1)
            while left > NEGLIGIBLE:
                found.append(self.mass(len(found), **exact))
                left -= found[-1]
        return np.array(found, float)


def _gap(rng: Generator, low: float, high: float) -> float:
    """A distance from a limit: tiny half of the time, and otherwise between the bounds."""
    return 10 ** rng.uniform(CLOSEST, -2) if rng.random() < 0.5 else rng.uniform(low, high)


LAWS = {
    "bernoulli": Law(
        ("1 - {p} + {p}*{z}", "1 - {p}*(1 - {z})", "(1 - {p})*(1 + {p}*{z}/(1 - {p}))"),
        lambda rng, mean, n: {"p": min(mean, 1 - _gap(rng, 0.05, 0.5))},
        lambda k, p: p if k else 1 - p,
        scalable=True,
    ),
    "binomial": Law(
        (
            "(1 - {p} + {p}*{z})^{n}",
            "(1 - {p})^{n}*(1 + {p}*{z}/(1 - {p}))^{n}",
            "(1 + {p}*({z} - 1))^{n}",
        ),
        lambda rng, mean, n: {"p": min(mean / n, 0.9)},
        lambda k, p, n: mp.binomial(n, k) * p**k * (1 - p) ** (n - k),
        sizes=(2, 3, 7, 40, 2000),
        scalable=True,
    ),
    "poisson": Law(
        ("exp({p}*({z} - 1))", "exp({p}*{z})/exp({p})", "exp(-{p})*exp({p}*{z})"),
        lambda rng, mean, n: {"p": mean},
        lambda k, p: mp.exp(-p) * p**k / mp.factorial(k),
        scalable=True,
    ),
    "geometric": Law(
        ("(1 - {p})/(1 - {p}*{z})", "1/(1 + {p}*(1 - {z})/(1 - {p}))", "(1/{p} - 1)/(1/{p} - {z})"),
        lambda rng, mean, n: {"p": mean / (1 + mean)},
        lambda k, p: (1 - p) * p**k,
        scalable=True,
    ),
    "shifted geometric": Law(
        (
            "(1 - {p})*{z}/(1 - {p}*{z})",
            "((1 - {p})/(1 - {p}*{z}) - (1 - {p}))/{p}",
            "1 - (1 - {z})/(1 - {p}*{z})",
        ),
        lambda rng, mean, n: {"p": _gap(rng, 0.05, 0.6)},
        lambda k, p: (1 - p) * p ** (k - 1) if k else 0,
    ),
    "negative binomial": Law(
        (
            "({n}/({n} + {p}*(1 - {z})))^{n}",
            "(1 + {p}*(1 - {z})/{n})^(-{n})",
            "exp(-{n}*log(1 + {p}*(1 - {z})/{n}))",
        ),
        lambda rng, mean, n: {"p": mean},
        lambda k, p, n: mp.binomial(n + k - 1, k) * (n / (n + p)) ** n * (p / (n + p)) ** k,
        sizes=(2, 3, 10, 200, 5000),
        scalable=True,
    ),
    "uniform": Law(
        (
            "{z}*(1 - {z}^{n})/({n}*(1 - {z}))",
            "({z}^({n} + 1) - {z})/({n}*({z} - 1))",
            "((1 - {z}^({n} + 1))/(1 - {z}) - 1)/{n}",
        ),
        lambda rng, mean, n: {},
        lambda k, n: mp.mpf(k > 0) / n,
        sizes=(2, 3, 4, 6, 11),
    ),
    "truncated geometric": Law(
        (
            "(1 - {p})*(1 - ({p}*{z})^{n})/((1 - {p}^{n})*(1 - {p}*{z}))",
            "({p} - 1)/({p}^{n} - 1)*({p}^{n}*{z}^{n} - 1)/({p}*{z} - 1)",
        ),
        lambda rng, mean, n: {"p": 1 + _gap(rng, 0.05, 0.6) * rng.choice([-1, -1, 1])},
        lambda k, p, n: p**k / mp.fsum(p**i for i in range(n)),
        sizes=(2, 3, 5, 8),
    ),
    "zero-truncated poisson": Law(
        (
            "(exp({p}*{z}) - 1)/(exp({p}) - 1)",
            "(exp({p}*({z} - 1)) - exp(-{p}))/(1 - exp(-{p}))",
            "1 - (1 - exp({p}*({z} - 1)))/(1 - exp(-{p}))",
        ),
        lambda rng, mean, n: {"p": _gap(rng, 0.05, 3)},
        lambda k, p: p**k / mp.factorial(k) / mp.expm1(p) if k else 0,
    ),
    "zero-truncated binomial": Law(
        (
            "((1 - {p} + {p}*{z})^{n} - (1 - {p})^{n})/(1 - (1 - {p})^{n})",
            "1 - (1 - (1 - {p}*(1 - {z}))^{n})/(1 - (1 - {p})^{n})",
        ),
        lambda rng, mean, n: {"p": _gap(rng, 0.05, 0.7)},
        lambda k, p, n: (
            mp.binomial(n, k) * p**k * (1 - p) ** (n - k) / (1 - (1 - p) ** n) if k else 0
        ),
        sizes=(2, 3, 6),
    ),
    "logarithmic": Law(
        ("log(1 - {p}*{z})/log(1 - {p})", "1 + log((1 - {p}*{z})/(1 - {p}))/log(1 - {p})"),
        lambda rng, mean, n: {"p": _gap(rng, 0.05, 0.7)},
        lambda k, p: -(p**k) / (k * mp.log1p(-p)) if k else 0,
    ),
    # The steps that a walk takes to get one ahead, if each goes forward with chance p.
    "ballot": Law(
        (
            "(1 - sqrt(1 - 4*{p}*(1 - {p})*{z}^2))/(2*(1 - {p})*{z})",
            "2*{p}*{z}/(1 + sqrt(1 - 4*{p}*(1 - {p})*{z}^2))",
        ),
        lambda rng, mean, n: {"p": 1 - _gap(rng, 0.02, 0.15)},
        lambda k, p: k % 2 * mp.binomial(k, k // 2) / max(k, 1) * p * (p * (1 - p)) ** (k // 2),
    ),
    # The customers in a busy period of an M/M/1 queue with load p.
    "catalan": Law(
        (
            "(1 + {p} - sqrt((1 + {p})^2 - 4*{p}*{z}))/(2*{p})",
            "(1 + {p})/(2*{p})*(1 - sqrt(1 - 4*{p}*{z}/(1 + {p})^2))",
            "2*{z}/(1 + {p} + sqrt((1 + {p})^2 - 4*{p}*{z}))",
        ),
        lambda rng, mean, n: {"p": _gap(rng, 0.02, 0.2)},
        lambda k, p: (
            mp.binomial(2 * k - 2, k - 1) / k * p ** (k - 1) / (1 + p) ** (2 * k - 1) if k else 0
        ),
    ),
    # The sum of two geometric numbers, with means p and q.
    "hypo-geometric": Law(
        (
            "({p}/(1 + {p}*(1 - {z})) - {q}/(1 + {q}*(1 - {z})))/({p} - {q})",
            "{p}/(({p} - {q})*(1 + {p} - {p}*{z})) + {q}/(({q} - {p})*(1 + {q} - {q}*{z}))",
            "1/((1 + {p} - {p}*{z})*(1 + {q} - {q}*{z}))",
        ),
        lambda rng, mean, n: {"p": mean / 2, "q": mean / 2 * (1 - _gap(rng, 0.05, 0.8))},
        lambda k, p, q: ((p / (1 + p)) ** (k + 1) - (q / (1 + q)) ** (k + 1)) / (p - q),
        scalable=True,
    ),
}
