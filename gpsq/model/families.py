"""The families that ship compiled. ``make generated`` rewrites their source."""

from typing import NamedTuple

ORDER = 8


class Family(NamedTuple):
    pgf: str
    time: str = "discrete"
    kind: str = "gps"
    # In place of a pgf: the arguments of each Modulated.
    sources: tuple[tuple[list[str], list[list[str]]], ...] = ()
    advice: str = ""


def _on_and_off(j: int) -> tuple[list[str], list[list[str]]]:
    """Poisson arrivals at the rate peak, in bursts of geometric length, with the mean rate lam."""
    start, stop = f"lam{j}/((peak{j} - lam{j})*burst{j})", f"1/burst{j}"
    return ["1", f"exp(peak{j}*(z{j} - 1))"], [[f"1 - {start}", start], [stop, f"1 - {stop}"]]


FAMILIES = {
    "binomial": Family("(1 + lam1/n*(z1 - 1) + lam2/n*(z2 - 1))**n"),
    "poisson": Family("exp(lam1*(z1 - 1) + lam2*(z2 - 1))"),
    "geometric": Family("1/((1 + lam1 - lam1*z1)*(1 + lam2 - lam2*z2))"),
    "bernoulli": Family("(1 - lam1 + lam1*z1)*(1 - lam2 + lam2*z2)"),
    "continuous": Family("lam1*(z1 - 1) + lam2*(z2 - 1)", time="continuous"),
    "onoff": Family(
        "",
        kind="sources",
        sources=(_on_and_off(1), _on_and_off(2)),
        advice="bursts and the pauses between them last a slot or more, "
        "so each class needs burst >= 1 and peak >= lam*(1 + 1/burst)",
    ),
    "correlated": Family("1 - lam1 - lam2 + lam1*z1 + lam2*z2", kind="correlated"),
}
