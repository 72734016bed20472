"""How the delay grows with the length of the bursts. Usage: burst_figure.py FOLDER"""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from paper_figures import axes, save

import gpsq


def figures() -> Iterator[tuple[str, str, Axes]]:
    lengths = np.array([1, 3, 10, 30, 100])
    link = gpsq.load("onoff")(lam1=0.2, peak1=0.5, burst1=5, lam2=0.4, peak2=1.2, burst2=lengths)
    means, percentiles = link.mean(0.5, of="delay").value, link.delay_quantile(0.5, 0.99).value
    ax = axes("mean length of a data burst, in slots", "delay, in slots")
    for j, name in enumerate(("voice", "data")):
        ax.loglog(lengths, percentiles[j], f"C{j}o-", label=f"{name}, 99th percentile")
        ax.loglog(lengths, means[j], f"C{j}o--", label=f"{name}, mean")
    ax.legend(fontsize="small")
    ax.get_figure().set_size_inches(5.6, 3.6)  # type: ignore[union-attr]
    yield "bursts", "The same rates in longer bursts, at β = 0.5", ax


if __name__ == "__main__":
    save(figures())
