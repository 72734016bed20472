"""The options that describe a link, which replay and tune share."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from functools import wraps
from typing import TYPE_CHECKING, Any

import click

from ..runtime.errors import InputError, warn
from ..runtime.weights import Weights
from ..traces.units import BYTES, rate_unit

if TYPE_CHECKING:
    from ..traces.replay.link import Replay
    from ..traces.trace import Trace

rate_option = click.option(
    "--rate", metavar="RATE", help="The link's rate, such as 10Mbit or 24000tokens/s."
)
_OPTIONS = (
    click.option(
        "--scheduler",
        type=click.Choice(["drr", "gps", "fifo"]),
        default="drr",
        show_default=True,
        help="Deficit round robin, the fluid ideal, or one shared queue.",
    ),
    click.option(
        "--buffer",
        "buffers",
        multiple=True,
        metavar="[NAME=]SIZE",
        help="Limit every class's backlog, as in 64kB, 100p or 20ms, or one's, as in voice=8kB.",
    ),
    click.option(
        "--greedy",
        multiple=True,
        metavar="NAME",
        help="A class that takes all it can, as TCP does. May be repeated.",
    ),
    click.option("--overhead", metavar="SIZE", help="Framing that each packet adds, such as 24."),
    click.option(
        "--servers",
        type=int,
        default=1,
        show_default=True,
        help="Share the rate among servers that each take a whole request.",
    ),
    click.option(
        "--tc", "device", metavar="DEVICE", help="Print, not run, commands for Linux HTB."
    ),
    click.option("--burst", metavar="SIZE", help="HTB's burst in those commands, such as 20kB."),
)


@dataclass(frozen=True)
class LinkOptions:
    scheduler: str
    buffers: Sequence[str]
    greedy: Sequence[str]
    overhead: str | None
    servers: int
    device: str | None
    burst: str | None

    def check(self, rate: str | None) -> None:
        """Refuse the conflicts that need no trace."""
        if self.device is None:
            if self.burst is not None:
                raise InputError("--burst is for HTB's commands: give --tc DEVICE too")
            return
        from ..traces.tune.htb import check_link, checked_device

        checked_device(self.device)
        check_link(self.scheduler, self.servers)
        if rate is not None and (unit := rate_unit(rate)) not in ("", BYTES):
            raise InputError(f"HTB counts bytes: --tc does not go with a rate in {unit}")

    def warn_of_units(self, trace: Trace, rate: str | None) -> None:
        own, in_bytes = trace._seen.size_unit, rate is not None and rate_unit(rate) == BYTES
        if self.device is not None and not in_bytes and own not in ("", BYTES):
            warn(f"HTB counts bytes, and the commands take the trace's {own} as such")

    def keywords(self, trace: Trace) -> dict[str, Any]:
        """For Trace.replay and Trace.tune. A class's own buffer overrides the common one."""
        pairs = [word.rpartition("=")[::2] for word in self.buffers]
        if len(sizes := dict(pairs)) < len(pairs):
            raise InputError("--buffer is given twice: name each class, as in --buffer voice=8kB")
        return {
            "scheduler": self.scheduler,
            "buffer": {**dict.fromkeys(trace.names, sizes.pop("", None)), **sizes},
            "greedy": list(self.greedy),
            "overhead": 0 if self.overhead is None else self.overhead,
            "servers": self.servers,
        }

    def commands(self, trace: Trace, found: Replay, weights: Any) -> list[str] | None:
        """None without --tc, and empty without a setting."""
        from ..traces.replay.link import schedule_for
        from ..traces.tune.htb import commands_for

        if self.device is None:
            return None
        if len(found.names) < 2:
            raise InputError("--tc shares a link among classes, and the trace has only one")
        if weights is None:
            return []
        shares, tiers = schedule_for(weights, found.names)
        setting = Weights(shares, [tier + 1 for tier in tiers])
        return commands_for(self.device, found, setting, trace._rules, self.burst)


def with_link(command: Callable[..., None]) -> Callable[..., None]:
    """Adds the options, and hands them to the command as ``link``."""

    @wraps(command)
    def wrapped(**values: Any) -> None:
        link = LinkOptions(**{x.name: values.pop(x.name) for x in fields(LinkOptions)})
        command(link=link, **values)

    for option in reversed(_OPTIONS):
        wrapped = option(wrapped)
    return wrapped
