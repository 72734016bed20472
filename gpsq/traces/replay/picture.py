"""Draw a replay, on axes that gpsq.plot makes."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .link import Replay

if TYPE_CHECKING:
    from matplotlib.axes import Axes

POINTS = 400


def draw_delays(found: Replay, ax: Axes) -> Axes:
    """The share of each class's packets that take longer than a time, down to one packet."""
    shares = np.geomspace(1, 1 / found.packets.max(), POINTS)
    lines = []
    for delays, packets, loss in zip(
        found.quantile(1 - shares), found.packets, found.loss, strict=True
    ):
        seen = shares * packets * (1 - loss) >= 1
        lines += ax.loglog(1e3 * delays[seen], shares[seen])
    for text in ax.legend(lines, [f" {name}" for name in found.names]).get_texts():
        text.set_parse_math(False)  # the space and this keep names such as _a and $a$ as they are
    return ax
