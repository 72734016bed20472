"""Commands that send a capture or a log through a scheduler."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..runtime.errors import InputError
from ..runtime.results import Array
from ..runtime.weights import Weights
from ..traces.units import parse_rate, show_size, show_time
from . import options, trace_input
from .lists import WithLists
from .output import print_json, save_picture
from .sharing import Sharing, with_sharing

if TYPE_CHECKING:
    from ..traces.replay.link import Replay
    from ..traces.trace import Trace
    from ..traces.tune.tuning import Tuning

PERCENTILES = ("50", "99")
rate_option = click.option("--rate", metavar="RATE", help="The link's rate, such as 10Mbit.")
scheduler_option = click.option(
    "--scheduler",
    type=click.Choice(["drr", "gps"]),
    default="drr",
    show_default=True,
    help="Deficit round robin, or the fluid ideal.",
)
buffer_option = click.option(
    "--buffer",
    "buffers",
    multiple=True,
    metavar="[NAME=]SIZE",
    help="Limit every class's backlog, as in 64kB, or one's, as in voice=8kB.",
)


@click.command(cls=WithLists)
@trace_input.options
@rate_option
@with_sharing(several=False, required=False)
@scheduler_option
@buffer_option
@click.option("--quantum", metavar="SIZE", help="The smallest quantum.  [default: largest packet]")
@click.option("--percentile", multiple=True, help="May be repeated.  [default: 50 and 99]")
@options.as_json
@options.picture
def replay(
    rate: str | None,
    sharing: Sharing | None,
    scheduler: str,
    buffers: Sequence[str],
    quantum: str | None,
    percentile: Sequence[str],
    as_json: bool,
    picture: Path | None,
    **values: Any,
) -> None:
    """Delays, backlog and loss of a capture or a log.

    The weights are in the order of the classes, and equal by default.

    \b
    Example: gpsq replay link.pcapng --rate 10Mbit --by dscp --class voice=46 --class data=rest
             --weights 3,1
    """
    levels = options.percentiles(percentile or PERCENTILES).ravel()
    trace = _read(values, rate, as_json)
    weights = [1] * len(trace.names) if sharing is None else sharing.given
    found = trace.replay(weights, rate, scheduler, _buffer(buffers, trace), quantum)
    if picture:
        from .. import plot

        save_picture(picture, lambda: plot.replay(found))
    if as_json:
        print_json(_fields(found, levels))
    else:
        _print_rows({"class": found.names} | _columns(found, levels))


@click.command()
@trace_input.options
@rate_option
@click.option(
    "--target",
    "targets",
    multiple=True,
    metavar="'NAME: TARGET'",
    help="Such as 'voice: p99 < 20ms', or on mean, max or loss. May be repeated.",
)
@scheduler_option
@buffer_option
@click.option("--max-weight", type=int, default=100, show_default=True, help="The largest weight.")
@click.option("--tc", "device", metavar="DEVICE", help="Print, not run, commands for Linux HTB.")
@options.as_json
def tune(
    rate: str | None,
    targets: Sequence[str],
    scheduler: str,
    buffers: Sequence[str],
    max_weight: int,
    device: str | None,
    as_json: bool,
    **values: Any,
) -> None:
    """Weights and tiers that meet targets on a capture or a log.

    \b
    Example: gpsq tune link.pcapng --rate 10Mbit --by dscp --class voice=46 --class data=rest
             --target 'voice: p99 < 20ms' --tc eth0
    """
    wanted = _targets(targets)
    if device is not None:
        from ..traces.tune.htb import checked_device

        checked_device(device)
        if scheduler != "drr":
            raise InputError("HTB is a round robin: --tc does not go with --scheduler gps")
    trace = _read(values, rate, as_json)
    if not wanted:
        raise InputError(f"give a target, such as --target '{trace.names[0]}: p99 < 20ms'")
    buffer = _buffer(buffers, trace)
    found = trace.tune(rate, wanted, scheduler=scheduler, buffer=buffer, max_weight=max_weight)
    commands = None if device is None else _commands(device, trace, found)
    levels = options.percentiles(PERCENTILES)
    if as_json:
        checks = [check._asdict() for check in found.checks]
        more = {"checks": checks, "replay": _fields(found.replay, levels), "tc": commands}
        print_json({"names": trace.names} | vars(found) | more)
        return
    setting = {"class": trace.names, "tier": found.tiers, "weight": found.weights}
    _print_rows(setting | _columns(found.replay, levels))
    click.echo()
    names, texts, _, margins, results = zip(*found.checks, strict=True)
    ratios = [f"{margin:.3g}" for margin in margins]
    _print_rows({"class": names, "target": texts, "result": results, "margin": ratios})
    click.echo(f"\n{found.message}")
    if commands is not None:
        click.echo("\n" + "\n".join(commands or ["No tc commands, since the targets are missed."]))


def _read(values: dict[str, Any], rate: str | None, as_json: bool) -> Trace:
    """A bad rate is refused before a long read. None is needed to see what a file holds."""
    if rate is not None:
        parse_rate(rate)
    trace = trace_input.read(values, as_json)
    if rate is None:
        raise InputError("give the link's rate, such as --rate 10Mbit")
    return trace


def _targets(words: Sequence[str]) -> dict[str, list[str]]:
    found: dict[str, list[str]] = {}
    for word in words:
        name, colon, text = word.rpartition(":")
        if not colon:
            raise InputError(
                f"a target names its class, as in 'voice: p99 < 20ms', unlike {word!r}"
            )
        found.setdefault(name.strip(), []).append(text)
    return found


def _buffer(words: Sequence[str], trace: Trace) -> dict[str, str | None]:
    """A class's own limit overrides the common one."""
    pairs = [word.rpartition("=")[::2] for word in words]
    if len(sizes := dict(pairs)) < len(pairs):
        raise InputError("--buffer is given twice: name each class, as in --buffer voice=8kB")
    return {**dict.fromkeys(trace.names, sizes.pop("", None)), **sizes}


def _commands(device: str, trace: Trace, found: Tuning) -> list[str]:
    from ..traces.tune.htb import commands

    if not isinstance(found.best, Weights):
        return []
    link, rate = found.replay._link, found.replay.rate
    largest = [sizes.max(initial=0) for sizes in link.split(link.regroup(link.sizes))]
    setting = found.best, found.quanta, largest, link.limits
    return commands(device, rate, trace.names, trace._rules, *setting)


def _fields(found: Replay, levels: Array) -> dict[str, Any]:
    plain = ("names", "rate", "scheduler", "quanta", "packets", "load", "mean", "peak", "loss")
    fields = {name: getattr(found, name) for name in plain}
    return fields | {"percentile": levels, "quantile": found.quantile(levels / 100)}


def _columns(found: Replay, levels: Array) -> dict[str, Any]:
    columns: dict[str, Any] = {}
    if found.quanta is not None:
        columns["quantum"] = [f"{x:.12g}" for x in found.quanta]
    columns |= {"packets": found.packets, "load": [f"{x:.3g}" for x in found.load]}
    columns["mean"] = map(show_time, found.mean)
    for level, delays in zip(levels, found.quantile(levels / 100).T, strict=True):
        columns[f"p{level:.12g}"] = map(show_time, delays)
    columns["peak backlog"] = map(show_size, found.peak)
    return columns | {"loss": [f"{100 * x:.3g}%" for x in found.loss]}


def _print_rows(columns: Mapping[str, Any]) -> None:
    from tabulate import tabulate

    # A name from a file must not steer the terminal.
    rows = [
        [text if text.isprintable() else ascii(text) for text in map(str, row)]
        for row in zip(*columns.values(), strict=True)
    ]
    sides = ["left" if name in ("class", "target") else "right" for name in columns]
    click.echo(tabulate(rows, list(columns), disable_numparse=True, colalign=sides))


COMMANDS = (replay, tune)
