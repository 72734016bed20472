"""Commands that send a capture or a log through a scheduler."""

from __future__ import annotations

import re
import sys
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
import numpy as np

from ..runtime.errors import InputError
from ..runtime.readout import Readout
from ..runtime.results import Array
from ..traces.units import parse_rate
from . import options, trace_input
from .link_options import LinkOptions, rate_option, with_link
from .lists import WithLists
from .output import check_picture, print_json, save_picture
from .sharing import Sharing, with_sharing

if TYPE_CHECKING:
    from ..traces.replay.link import Replay
    from ..traces.trace import Trace
    from ..traces.tune.tuning import Tuning

PERCENTILES = ("50", "99")
REPLAY_FIELDS = (
    "names rate unit scheduler quanta packets load mean peak loss throughput greedy limits"
)
target_option = click.option(
    "--target",
    "targets",
    multiple=True,
    metavar="'NAME: TARGET'",
    help="Such as 'voice: p99 < 20ms', or on mean, max, loss or rate. May be repeated.",
)


@click.command(cls=WithLists)
@trace_input.options
@rate_option
@with_sharing(several=False, required=False)
@target_option
@with_link
@click.option("--quantum", metavar="SIZE", help="The smallest quantum.  [default: largest packet]")
@click.option("--percentile", multiple=True, help="May be repeated.  [default: 50 and 99]")
@options.as_json
@options.picture
def replay(
    rate: str | None,
    sharing: Sharing | None,
    targets: Sequence[str],
    link: LinkOptions,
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
             --weights 3,1 --target 'voice: p99 < 20ms'
    """
    from ..traces.tune.targets import check_table, checks_of, failures, read_targets

    levels, wanted = options.percentiles(percentile or PERCENTILES).ravel(), _targets(targets)
    if link.scheduler == "fifo" and sharing is not None:
        raise InputError("one shared queue has no weights or tiers: leave them out, or use drr")
    trace = _read(values, rate, link, picture, as_json)
    weights = [1] * len(trace.names) if sharing is None else sharing.given
    found = trace.replay(weights, _required(rate), quantum=quantum, **link.keywords(trace))
    checks = checks_of(found, read_targets(wanted, found._link)) if wanted else ()
    commands = link.commands(trace, found, weights)
    if picture:
        from .. import plot

        save_picture(picture, lambda: plot.replay(found))
    if as_json:
        feasible = all(check.margin >= 1 for check in checks) if checks else None
        more = {"findings": found.findings, "checks": checks, "feasible": feasible, "tc": commands}
        print_json(_as_json(_fields(found, levels) | more, levels))
        return
    _print(Readout("", {"class": found.names}, found._columns(levels)))
    if checks:
        click.echo()
        _print(check_table(checks))
        missed = failures(checks)
        click.echo(f"\n{missed}." if missed else "\nAll targets hold in this replay.")
    if commands:
        click.echo("\n" + "\n".join(commands))


@click.command()
@trace_input.options
@rate_option
@click.option("--least-rate", is_flag=True, help="Find the least rate that meets the targets.")
@target_option
@with_link
@click.option(
    "--growth",
    default="10%",
    show_default=True,
    metavar="SHARE",
    help="Also check the setting with this much more traffic.",
)
@click.option("--max-weight", type=int, default=100, show_default=True, help="The largest weight.")
@options.as_json
@options.picture
def tune(
    rate: str | None,
    least_rate: bool,
    targets: Sequence[str],
    link: LinkOptions,
    growth: str,
    max_weight: int,
    as_json: bool,
    picture: Path | None,
    **values: Any,
) -> None:
    """Weights and tiers that meet targets on a capture or a log.

    \b
    Example: gpsq tune link.pcapng --rate 10Mbit --by dscp --class voice=46 --class data=rest
             --target 'voice: p99 < 20ms' --greedy data --tc eth0
    """
    wanted = _targets(targets)
    if re.fullmatch(r"[1-9][0-9.]*", growth):
        raise InputError(f"--growth {growth} is ambiguous: give a percentage, such as 30%")
    trace = _read(values, rate, link, picture, as_json)
    rate = rate if least_rate else _required(rate)
    if not wanted:
        raise InputError(f"give a target, such as --target '{trace.names[0]}: p99 < 20ms'")
    keywords: dict[str, Any] = dict(link.keywords(trace), growth=growth, max_weight=max_weight)
    found = (
        trace.least_rate(wanted, unit=rate, **keywords)
        if least_rate
        else trace.tune(rate, wanted, **keywords)
    )
    commands = link.commands(trace, found.replay, found.best)
    if picture:
        from .. import plot

        save_picture(picture, lambda: plot.tune(found))
    if as_json:
        everything = {"names": trace.names} | _public(found) | {"tc": commands}
        print_json(_as_json(everything, options.percentiles(PERCENTILES)))
        return
    for table in found._printed():
        _print(table)
        click.echo()
    click.echo(found.message)
    if commands is not None:
        click.echo("\n" + "\n".join(commands or ["No tc commands, since the targets are missed."]))


def _read(
    values: dict[str, Any], rate: str | None, link: LinkOptions, picture: Path | None, as_json: bool
) -> Trace:
    """Bad options are refused before a long read. No rate is needed to see what a file holds."""
    if rate is not None:
        parse_rate(rate)
    if picture:
        check_picture(picture)
    link.check(rate)
    trace = trace_input.read(values, as_json)
    link.warn_of_units(trace, rate)
    return trace


def _required(rate: str | None) -> str:
    if rate is None:
        raise InputError("give the link's rate, such as --rate 10Mbit")
    return rate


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


def _fields(found: Replay, levels: Array) -> dict[str, Any]:
    link = found._link
    return {name: getattr(found, name) for name in REPLAY_FIELDS.split()} | {
        "percentile": levels,
        "quantile": found.quantile(levels / 100),
        "overhead": link.overhead,
        "servers": link.servers,
    }


def _public(found: Tuning) -> dict[str, Any]:
    return {x.name: getattr(found, x.name) for x in fields(found) if not x.name.startswith("_")}


def _as_json(value: Any, levels: Array) -> Any:
    """Replays and checks become objects, at any depth."""
    from ..traces.replay.link import Replay

    if isinstance(value, Replay):
        return _fields(value, levels)
    if hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, dict):
        return {key: _as_json(item, levels) for key, item in value.items()}
    return [_as_json(item, levels) for item in value] if isinstance(value, tuple) else value


def _print(table: Readout) -> None:
    from tabulate import tabulate

    with np.printoptions(threshold=sys.maxsize):
        headings, *rows = table.rows()
    sides = ["left" if name in ("class", "target") else "right" for name in headings]
    click.echo(tabulate(rows, headings, disable_numparse=True, colalign=sides))


COMMANDS = (replay, tune)
