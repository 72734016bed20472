"""Draw a tuning beside one shared queue, on axes that gpsq.plot makes."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

from ...runtime.readout import printable
from ..replay.picture import (
    MS_A_SECOND,
    add_legend,
    draw_delays,
    draw_losses,
    link_in_words,
    remarks,
)
from .tuning import Tuning

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Wide and pale, so that it shows behind a curve that tuning did not move.
BEFORE: dict[str, Any] = {"linewidth": 8, "alpha": 0.22}
TARGET: dict[str, Any] = {"marker": "D", "linestyle": "", "markeredgecolor": "black"}


def draw_tuning(found: Tuning, ax: Axes) -> Axes:
    from matplotlib.lines import Line2D

    assert found.fifo is not None
    draw_delays(found.fifo, ax, **BEFORE)
    curves = draw_delays(found.replay, ax, linewidth=2)
    entries = [(curve, _label(found, j)) for j, curve in enumerate(curves)]
    entries.append(
        (Line2D([], [], color="gray", **BEFORE), "pale: before, in one shared queue (FIFO)")
    )
    on_curves = [target for target in found._targets if target.level is not None]
    for target in on_curves:
        # The curve ends at its last packet, and so does a target on the largest delay.
        share = max(1 - (target.level or 0), 1 / found.replay.packets[target.queue])
        ax.plot(MS_A_SECOND * target.limit, share, color=f"C{target.queue}", **TARGET)
    if on_curves:
        meaning = "target: met if its curve passes on the left"
        entries.append((Line2D([], [], color="gray", **TARGET), meaning))
    title = [f"Before and after tuning at {link_in_words(found.replay)}", *_caveats(found)]
    ax.set_title("\n".join(title), parse_math=False)
    return add_legend(ax, entries + draw_losses(found.replay, ax))


def _caveats(found: Tuning) -> list[str]:
    """A picture travels without the message that qualifies it."""
    if not found.feasible:
        return ["No setting found meets all targets: this is the closest"]
    return [
        f"A target is missed if {name!r} takes all it can"
        for name, holds in found.holds_if_greedy.items()
        if holds is False
    ]


def _label(found: Tuning, j: int) -> str:
    """A class's setting and loss, and a line for each of its targets."""
    replay, link = found.replay, found.replay._link
    words = [f"tier {found.tiers[j]}", f"weight {found.weights[j]}"] * link.kind.has_weights
    unit = link.trace.unit
    if math.isfinite(replay.limits[j]):
        words.append(f"buffer {unit.size(replay.limits[j])}")
    elif math.isfinite(link.places[j]):
        words.append(f"buffer {link.places[j]:.0f} {unit.arrival}s")
    words += remarks(replay, j)
    lines = [printable(replay.names[j]) + f": {', '.join(words)}" * bool(words)]
    if found.fifo is not None and (lost := found.fifo.loss[j]):
        lines.append(f"  lost {100 * lost:.3g}% before")
    lines += [
        f"  {after.target}: {before.shown} → {after.shown}, "
        + ("met" if after.margin >= 1 else "MISSED")
        for before, after in zip(found.fifo_checks, found.checks, strict=True)
        if after.name == replay.names[j]
    ]
    return "\n".join(lines)
