"""Counterparts of the figures for the companion models. Usage: companion_figures.py FOLDER

correlated-*: Khalid, De Clercq, Steyaert and Walraevens, Figures 2 and 3.
bound-*: Kim, Figures 6.1 and 6.2.
"""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from paper_figures import axes, save
from scipy import stats

import gpsq
from gpsq import plot
from gpsq.runtime.results import Array


def means(x: Array, label: str, system: gpsq.CorrelatedSystem) -> Axes:
    found, ax = system.priority(high=1), axes(label, "mean queue length")
    for values, name in zip(
        (*found.mean, found.total_mean), ("class 1", "class 2", "total"), strict=True
    ):
        ax.plot(x, values, label=name)
    ax.legend()
    return ax


def figures() -> Iterator[tuple[str, str, Axes]]:
    node = gpsq.load("correlated")
    stay = np.linspace(1, 10, 46)
    system = node(lam1=0.15, lam2=0.15, internal=(0.3, 0.3), residence=stay)
    yield (
        "correlated-2",
        "Internal rates 0.3, external 0.15",
        means(stay, "mean residence time L", system),
    )

    # Below a total of 1 - 1/sqrt(5) = 0.553 no chain has these rates with equal residence times.
    inner = np.linspace(0.555, 0.9, 41)
    outer = np.maximum(0.9 - inner, 0) / 2
    system = node(lam1=outer, lam2=outer, internal=(inner / 2, inner / 2), residence=5)
    yield "correlated-3", "Total rate 0.9, L = 5", means(inner, "total internal rate", system)

    for name, queue in (("bound-6.1", None), ("bound-6.2", 1)):
        ax = None
        for rates in ((1, 1, 1), (0.8, 1, 1.2), (0.6, 1, 1.4)):
            bound = gpsq.ProductFormBound(rates, [0.5] * 3)
            ax = plot.bound(bound, ax, queue=queue, events=3 * 10**7, label=f"bound, c = {rates}")
        yield name, "Three classes with load 0.5", ax

    processors = gpsq.CoupledProcessors(0.5, 0.15, stats.pareto(1.7), stats.pareto(1.7))
    yield "coupled", "Queue 1 is not protected", plot.coupled(processors, arrivals=3 * 10**7)


if __name__ == "__main__":
    save(figures())
