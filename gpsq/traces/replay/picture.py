"""Draw a replay, on axes that gpsq.plot makes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ...runtime.readout import printable
from .link import Replay

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

CURVE_POINTS = 400
MS_A_SECOND = 1e3
# The axes' default colours repeat after ten classes.
COLOURS = 10
LEGEND_INCHES_A_LINE = 0.17


def draw_replay(found: Replay, ax: Axes) -> Axes:
    labels = [
        ", ".join([printable(name), *remarks(found, j)]) for j, name in enumerate(found.names)
    ]
    curves = draw_delays(found, ax)
    ax.set_title(f"Replay at {link_in_words(found)}", parse_math=False)
    return add_legend(ax, [*zip(curves, labels, strict=True), *draw_losses(found, ax)])


def draw_delays(found: Replay, ax: Axes, **style: Any) -> list[Line2D]:
    """The share of each class's delivered packets that take longer than a time, down to one."""
    shares = np.geomspace(1, 1 / found.packets.max(), CURVE_POINTS)
    delivered = found.packets * (1 - found.loss)
    curves = []
    for j, delays in enumerate(found.quantile(1 - shares)):
        seen = shares * delivered[j] >= 1 - 1e-9
        # A single packet makes no line.
        marker = "." if seen.sum() == 1 else "x" if j >= COLOURS else ""
        look = {"color": f"C{j}", "marker": marker, "markevery": CURVE_POINTS // 10} | style
        curves += ax.loglog(MS_A_SECOND * delays[seen], shares[seen], **look)
    ax.grid(alpha=0.25)
    return curves


def draw_losses(found: Replay, ax: Axes) -> list[tuple[Line2D, str]]:
    """A level line for each class that loses packets, and the legend's entry for such lines."""
    from matplotlib.lines import Line2D

    for j in np.flatnonzero(found.loss):
        ax.axhline(found.loss[j], color=f"C{j}", linestyle=":")
    meaning = "share lost, which the curves leave out"
    return [(Line2D([], [], color="gray", linestyle=":"), meaning)] if found.loss.any() else []


def remarks(found: Replay, j: int) -> list[str]:
    """What a class's curve does not show."""
    unit = found._link.trace.unit
    words = [f"greedy, gets {unit.rate(found.throughput[j])}"] if found.greedy[j] else []
    return words + ([f"loses {100 * found.loss[j]:.3g}%"] if found.loss[j] else [])


def link_in_words(found: Replay) -> str:
    link, unit = found._link, found._link.trace.unit
    words = [f"{unit.rate(found.rate)}, {found.scheduler.upper()}"]
    words += [f"{link.servers} servers"] if link.servers > 1 else []
    words += [f"overhead {unit.size(link.overhead)}"] if link.overhead else []
    return ", ".join(words)


def add_legend(ax: Axes, entries: Sequence[tuple[Line2D, str]]) -> Axes:
    """Below the axes, where it hides no curve. A figure that has only these axes grows for it."""
    from matplotlib.transforms import offset_copy

    handles, labels = zip(*entries, strict=True)
    figure: Any = ax.figure
    if len(figure.axes) == 1 and hasattr(figure, "set_figheight"):
        lines = sum(1.4 + label.count("\n") for label in labels)
        figure.set_figheight(figure.get_figheight() + LEGEND_INCHES_A_LINE * lines)
    legend = ax.legend(
        handles,
        [" " + label.replace("\n", "\n ") for label in labels],
        loc="upper left",
        bbox_to_anchor=(0, 0),
        bbox_transform=offset_copy(ax.transAxes, figure, y=-0.5),
        borderaxespad=0,
        fontsize="small",
        frameon=False,
    )
    for text in legend.get_texts():
        text.set_parse_math(False)  # the space and this keep names such as _a and $a$ as they are
    return ax
