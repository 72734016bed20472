"""The command that fits a model to measured traffic."""

import re
from pathlib import Path
from typing import Any

import click

from ..files.atomic import check_output
from ..runtime.errors import InputError
from ..runtime.weights import Weights
from . import options, trace_input
from .output import print_json, print_table
from .queues import Words
from .sharing import Sharing, with_sharing

SLOTTED = ("slot", "columns", "classes", "mu")


@click.command()
@click.argument("files", nargs=-1, required=True, metavar="[NAME=]FILE...")
@click.option("-o", "--output", type=options.PATH, help="The model file to write.")
@click.option("--rate", help="The link's rate, such as 10Mbit: fit bursts to a capture or a log.")
@with_sharing(several=False, required=False)
@click.option(
    "--scheduler", type=click.Choice(["drr", "gps"]), help="The replay's.  [default: drr]"
)
@trace_input.flags
@click.option(
    "--slot", type=options.NUMBER, help="Slot length, when each row is a time and a class."
)
@click.option("--columns", nargs=2, help="The two counts; or with --slot, the time and the class.")
@click.option("--classes", nargs=2, help="With --slot: the labels of class 1 and class 2.")
@click.option("--mu", type=options.PAIR, help="Chances that a service ends in a slot.")
@click.option("--name", help="The model's name.  [default: from the output's name]")
@options.encoding
@options.decimal
@options.as_json
def fit(
    files: Words,
    output: Path | None,
    rate: str | None,
    sharing: Sharing | None,
    name: str | None,
    as_json: bool,
    **values: Any,
) -> None:
    """Fit a model to a trace, and check it against a replay.

    With --rate the model has bursts, and matches the replay at the given weights, which are equal
    by default. Without it, the file holds two classes, and slots are taken as independent.
    """
    paths = [Path(file) for file in files] if rate is None else trace_input.paths_of(files)
    if output is not None:
        check_output(output, *paths, called="trace")
    stem = re.sub(r"\W+", "_", output.stem if output else "", flags=re.ASCII).strip("_0123456789")
    name = name or stem or "model"
    weights = None if sharing is None else sharing.given
    if rate is not None:
        _refuse({key: values.pop(key) for key in SLOTTED}, "does not go with --rate")
        link = {"rate": rate, "weights": weights, "scheduler": values.pop("scheduler") or "drr"}
        _fit_bursts(trace_input.read_files(files, values, as_json), link, output, name, as_json)
        return
    slotted = {key: values.pop(key) for key in (*SLOTTED, "encoding", "decimal")}
    _refuse(values, "needs --rate")
    if len(paths) > 1:
        raise click.UsageError("several files need --rate")
    beta = weights._as_beta() if isinstance(weights, Weights) else weights
    slotted["mu"] = slotted["mu"] or (1.0, 1.0)
    _fit_slots(paths[0], 0.5 if beta is None else float(beta), output, name, as_json, **slotted)


def _refuse(values: dict[str, Any], reason: str) -> None:
    for option in click.get_current_context().command.params:
        if values.get(option.name or "") not in (None, ()):
            raise click.UsageError(f"{option.opts[0]} {reason}")


def _figures(found: object) -> dict[str, Any]:
    return {key: x for key, x in vars(found).items() if key != "model" and not key.startswith("_")}


def _fit_bursts(
    trace: Any, link: dict[str, Any], output: Path | None, name: str, as_json: bool
) -> None:
    from ..files.model_file import write_model
    from ..traces.fit.check import ORDER
    from ..traces.units import show_time

    found = trace.fit(**link, name=name)
    if output is not None:
        labels = ", ".join(f"class {j} is {label}" for j, label in enumerate(trace.names, 1))
        note = f"Fitted at the rate {link['rate']}. A slot is {found.slot:.9g} s; {labels}."
        fixed = {key: float(value) for key, value in found.model.fixed.items()}
        more = {"classes": len(trace.names), "verdict": found._verdict}
        write_model(output, name, found._sources, ORDER, fixed, note, **more)
    if as_json:
        print_json({"classes": trace.names} | _figures(found))
        return
    counted = "arrivals" if found.unit == "bytes" else "requests"
    click.echo(
        f"{len(trace)} {counted}, load {found.load.sum():.4g}. "
        f"A slot of the model is {show_time(found.slot)}. Delays:\n"
    )
    print_table(
        {"class": range(1, len(trace.names) + 1), "label": trace.names}
        | {"load": found.load.round(4), "phases": found.phases}
        | {"model mean": list(map(show_time, found.model_mean))}
        | {"replay mean": list(map(show_time, found.replay_mean))}
        | {"model p99": list(map(show_time, found.model_p99))}
        | {"replay p99": list(map(show_time, found.replay_p99))}
    )
    if output is not None:
        click.echo(f"\nwrote {output}")


def _fit_slots(
    trace: Path, beta: float, output: Path | None, name: str, as_json: bool, mu: Any, **layout: Any
) -> None:
    from ..files.model_file import write_model
    from ..model.counts import empirical_pgf
    from ..traces.fit.check import ORDER, check_trace
    from ..traces.fit.verdict import verdict
    from ..traces.read.slotted import read_trace

    if layout["classes"] and layout["slot"] is None:
        raise InputError("--classes goes with --slot; for counts, use --columns")
    read = read_trace(trace, **layout)
    found = check_trace(read.counts, beta=beta, mu=mu, name=name)
    pgf = empirical_pgf(read.counts)
    if output is not None:
        note = "Fitted to {} slots. Class 1 is {}, class 2 is {}.".format(
            found.slots, *read.classes
        )
        apart = {"mean queues": (found.model_mean, found.replay_mean)} if found.differs else {}
        if found.p99_differs:
            apart["99th percentiles of the queues"] = found.model_p99, found.replay_p99
        stored = verdict(apart, f"beta = {beta:g}") if apart else None
        write_model(output, name, pgf, ORDER, {"mu1": mu[0], "mu2": mu[1]}, note, verdict=stored)
    if as_json:
        print_json({"classes": read.classes, "pgf": pgf, "beta": beta} | _figures(found))
        return
    click.echo(
        f"{found.slots} slots, load {(found.rates / mu).sum():.4g}. "
        f"Mean queues and their 99th percentiles at beta = {beta:g}:\n"
    )
    print_table(
        {"class": [1, 2], "label": read.classes, "rate": found.rates.round(5)}
        | {"lag-1 autocorrelation": found.autocorrelation[:, 0].round(3)}
        | {"model": found.model_mean.round(4), "replay": found.replay_mean.round(4)}
        | {"model p99": found.model_p99, "replay p99": found.replay_p99}
    )
    click.echo(f"\nwrote {output}" if output else f"\npgf = {pgf}")


COMMANDS = (fit,)
