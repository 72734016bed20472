"""The families that ship compiled. ``make generated`` rewrites their source."""

from collections.abc import Callable
from typing import NamedTuple

ORDER = 8
# The arguments of a Modulated.
Phases = tuple[list[str], list[list[str]]]


class Family(NamedTuple):
    """``pgf`` writes the formula for a number of classes; or ``source`` writes class j's source.

    The classes are independent, or if ``joint``, each customer of one count draws a class.
    """

    pgf: Callable[[int], str] | None
    time: str = "discrete"
    kind: str = "gps"
    joint: bool = False
    source: Callable[[int], Phases] | None = None
    advice: str = ""


def _formula(whole: str, term: str, sign: str) -> Callable[[int], str]:
    return lambda n: whole.format(sign.join(term.format(j=j + 1) for j in range(n)))


def _on_and_off(j: int) -> Phases:
    """Poisson arrivals at the rate peak, in bursts of geometric length, with the mean rate lam."""
    start, stop = f"lam{j}/((peak{j} - lam{j})*burst{j})", f"1/burst{j}"
    return ["1", f"exp(peak{j}*(z{j} - 1))"], [[f"1 - {start}", start], [stop, f"1 - {stop}"]]


FAMILIES = {
    "binomial": Family(_formula("(1 + {})**n", "lam{j}/n*(z{j} - 1)", " + "), joint=True),
    "poisson": Family(_formula("exp({})", "lam{j}*(z{j} - 1)", " + ")),
    "geometric": Family(_formula("1/({})", "(1 + lam{j} - lam{j}*z{j})", "*")),
    "bernoulli": Family(_formula("{}", "(1 - lam{j} + lam{j}*z{j})", "*")),
    "continuous": Family(_formula("{}", "lam{j}*(z{j} - 1)", " + "), time="continuous"),
    "onoff": Family(
        None,
        kind="sources",
        source=_on_and_off,
        advice="bursts and the pauses between them last a slot or more, "
        "so each class needs burst >= 1 and peak >= lam*(1 + 1/burst)",
    ),
    "correlated": Family(lambda _: "1 - lam1 - lam2 + lam1*z1 + lam2*z2", kind="correlated"),
}
