"""Counterparts of the figures in two papers. Usage: paper_figures.py FOLDER

series-*: Walraevens, van Leeuwaarden and Boxma, Figures 1 to 3.
weight-*: Vanlerberghe, Maertens, Walraevens, De Vuyst and Bruneel, Figures 2 to 9.
"""

import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes

import gpsq
from gpsq import plot
from gpsq.runtime.results import Array

SHARES = np.linspace(0.005, 0.995, 199)


def switch(share: float | Array) -> gpsq.System:
    """An output of a 16 by 16 switch at load 0.9, where class 1 has the given share."""
    return gpsq.load("binomial")(lam1=0.9 * share, lam2=0.9 * (1 - share), n=16)


def axes(x: str, y: str) -> Axes:
    ax = pyplot.subplots(layout="constrained")[1]
    ax.set(xlabel=x, ylabel=y)
    ax.grid(alpha=0.25)
    return ax


def thresholds(cost: str, with_star: bool) -> Axes:
    found, ax = switch(SHARES).optimize(cost), axes("α, the share of class 1", "γ")
    ax.plot(SHARES, found.phi0, label="φ(0)")
    ax.plot(SHARES, found.phi1, label="φ(1)")
    if with_star:
        ax.plot(SHARES, found.gamma_star, "--", label="γ*")
    ax.legend()
    return ax


def figures() -> Iterator[tuple[str, str, Axes]]:
    binomial = gpsq.load("binomial")(lam1=0.7, lam2=0.1, n=2)
    geometric = gpsq.load("geometric")(lam1=0.7, lam2=0.1)
    pade = [(7, 0), (5, 2), (2, 5), (0, 7)]
    yield (
        "series-1",
        "Binomial arrivals, λ = (0.7, 0.1)",
        plot.mean(binomial, truncations=range(4), slots=10**7),
    )
    yield (
        "series-2",
        "Binomial arrivals, λ = (0.7, 0.1)",
        plot.mean(binomial, approximants=pade, slots=10**7),
    )
    yield (
        "series-3",
        "Geometric arrivals, λ = (0.7, 0.1)",
        plot.mean(geometric, truncations=range(4), slots=10**7),
    )

    system = switch(0.8)
    yield "weight-2", "Cost d, α = 0.8", plot.cost(system, "d", [0.1, 0.5, 0.7, 0.8, 0.9])
    yield "weight-3", "Cost d²", thresholds("d**2", with_star=False)
    square = system.optimize("d**2")
    yield (
        "weight-4",
        "Cost d², α = 0.8",
        plot.cost(system, "d**2", [0.2, square.phi0, 0.7, 0.9, square.phi1]),
    )
    ax = None
    for share in (0.2, 0.5, 0.8):
        ax = plot.best_beta(switch(share), "d**2", ax, label=f"α = {share}")
    yield "weight-5", "Cost d²", ax
    ax = None
    for power in (2, 3, 5, 10):
        ax = plot.best_beta(system, f"d**{power}", ax, label=f"n = {power}")
    yield "weight-6", "Cost dⁿ, α = 0.8", ax
    ax, powers = axes("n", "φ(1) − φ(0)"), range(1, 9)
    for share, style in ((0.2, "o-"), (0.5, "s-"), (0.8, "x--")):
        found = [switch(share).optimize(f"d**{power}", 0) for power in powers]
        ax.plot(powers, [x.phi1 - x.phi0 for x in found], style, label=f"α = {share}")
    ax.legend()
    yield "weight-7", "Cost dⁿ", ax
    yield "weight-8", "Cost log d", thresholds("log(d)", with_star=True)
    log = system.optimize("log(d)")
    gammas = [0.1, log.phi1, 0.55, log.gamma_star, 0.85, log.phi0]
    yield "weight-9", "Cost log d, α = 0.8", plot.cost(system, "log(d)", gammas)


def save(pictures: Iterator[tuple[str, str, Axes]]) -> None:
    folder = Path(sys.argv[1] if sys.argv[1:] else "figures")
    folder.mkdir(parents=True, exist_ok=True)
    for name, title, ax in pictures:
        ax.set_title(title)
        pyplot.savefig(folder / f"{name}.png", dpi=110)
        pyplot.close()
        print(folder / f"{name}.png")


if __name__ == "__main__":
    save(figures())
