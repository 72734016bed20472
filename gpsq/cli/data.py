"""Commands that read users' tables."""

import io
import re
import sys
from collections.abc import Container
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import click

from ..files.atomic import check_output
from ..model.families import FAMILIES
from ..runtime.errors import InputError
from . import options
from .output import print_json, print_table
from .queues import Words
from .sharing import TIERS, WEIGHTS, by_class


def _as_constants(name: str, text: str, evaluator: Any, given: Container[str]) -> dict[str, float]:
    """--weights 3,1 stands for weight1=3 weight2=1."""
    values = by_class(f"{name}s", [text]).tolist()
    if len(values) != evaluator.classes:
        raise InputError(f"there are {len(values)} {name}s, but {evaluator.classes} classes")
    constants = {f"{name}{j}": value for j, value in enumerate(values, 1)}
    for key in constants:
        if key in given or key in evaluator.parameters:
            raise InputError(f"{key} is given by --{name}s, and so cannot be a parameter too")
    return constants


@click.command()
@click.argument("model")
@click.argument("points", type=options.PATH)
@click.argument("constants", nargs=-1, metavar="[NAME=VALUE]...")
@click.option(
    "-o", "--output", type=options.PATH, help="The file to write.  [default: standard output]"
)
@click.option("--beta", type=options.NUMBER, help="The weight, if it is not a column.")
@click.option("--weights", **WEIGHTS)
@click.option("--tiers", **TIERS)
@options.classes
@options.of
@options.method
@options.rtol
@click.option("--workers", type=click.IntRange(1, 1024), default=1, help="Processes to use.")
@options.encoding
@options.decimal
def sweep(
    model: str,
    points: Path,
    constants: Words,
    output: Path | None,
    beta: float | None,
    weights: str | None,
    tiers: str | None,
    classes: int | None,
    of: str,
    method: str,
    rtol: float | None,
    workers: int,
    encoding: str | None,
    decimal: str | None,
) -> None:
    """Means for each row of a CSV file. A bad row gets a reason."""
    from ..sweeps.processes import Processes
    from ..sweeps.run import sweep_file

    given = options.assignments([*constants, *([] if beta is None else [f"beta={beta!r}"])])
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")  # the users' own columns, whatever the locale
    check_output(output, points, *([] if model in FAMILIES else [Path(model)]))
    if beta is not None and (weights or tiers):
        raise click.UsageError("give --beta, or --weights and --tiers, not both")
    evaluator = options.evaluator_of(model, classes=classes)
    for name, text in {"weight": weights, "tier": tiers}.items():
        if text is not None:
            given |= _as_constants(name, text, evaluator, given)
    with Processes(workers) if workers > 1 else nullcontext() as executor:
        rows, flagged = sweep_file(
            *(evaluator, points, output),
            constants=given,
            of=of,
            method=method,
            rtol=rtol,
            executor=executor,
            encoding=encoding,
            decimal=decimal,
        )
    if flagged:
        click.echo(
            f"gpsq: warning: {flagged} of {rows} rows have a problem: see their reason", err=True
        )


@click.command()
@click.argument("trace", type=options.PATH)
@click.option("-o", "--output", type=options.PATH, help="The model file to write.")
@click.option(
    "--slot", type=options.NUMBER, help="Slot length, when each row is a time and a class."
)
@click.option("--columns", nargs=2, help="The two counts; or with --slot, the time and the class.")
@click.option("--classes", nargs=2, help="With --slot: the labels of class 1 and class 2.")
@click.option(
    "--mu", type=options.PAIR, default=(1.0, 1.0), help="Chances that a service ends in a slot."
)
@click.option(
    "--beta",
    type=options.NUMBER,
    default=0.5,
    show_default=True,
    help="The weight for the comparison.",
)
@click.option("--name", help="The model's name.  [default: from the output's name]")
@options.encoding
@options.decimal
@options.as_json
def fit(
    trace: Path,
    output: Path | None,
    slot: float | None,
    columns: Words | None,
    classes: Words | None,
    mu: tuple[float, float],
    beta: float,
    name: str | None,
    encoding: str | None,
    decimal: str | None,
    as_json: bool,
) -> None:
    """Fit a model to a trace, and check it against a replay."""
    from ..files.model_file import write_model
    from ..model.counts import empirical_pgf
    from ..traces.check import ORDER, check_trace
    from ..traces.slotted import read_trace
    from ..traces.verdict import verdict

    if output is not None:
        check_output(output, trace, called="trace")
    if classes and slot is None:
        raise InputError("--classes goes with --slot; for counts, use --columns")
    stem = re.sub(r"\W+", "_", output.stem if output else "", flags=re.ASCII).strip("_0123456789")
    name = name or stem or "model"
    read = read_trace(trace, slot, columns, classes, encoding, decimal)
    found = check_trace(read.counts, beta=beta, mu=mu, name=name)
    pgf = empirical_pgf(read.counts)
    if output is not None:
        note = "Fitted to {} slots. Class 1 is {}, class 2 is {}.".format(
            found.slots, *read.classes
        )
        means = f"mean queues at beta = {beta:g}", found.model_mean, found.replay_mean
        stored = verdict(*means) if found.differs else None
        write_model(output, name, pgf, ORDER, {"mu1": mu[0], "mu2": mu[1]}, note, verdict=stored)
    if as_json:
        names = (
            "slots",
            "rates",
            "autocorrelation",
            "model_mean",
            "replay_mean",
            "noise",
            "differs",
        )
        print_json(
            {"classes": read.classes, "pgf": pgf, "beta": beta}
            | {n: getattr(found, n) for n in names}
        )
        return
    click.echo(
        f"{found.slots} slots, load {(found.rates / mu).sum():.4g}. "
        f"Mean queues at beta = {beta:g}:\n"
    )
    print_table(
        {"class": [1, 2], "label": read.classes, "rate": found.rates.round(5)}
        | {"lag-1 autocorrelation": found.autocorrelation[:, 0].round(3)}
        | {"model": found.model_mean.round(4), "replay": found.replay_mean.round(4)}
    )
    click.echo(f"\nwrote {output}" if output else f"\npgf = {pgf}")


COMMANDS = (sweep, fit)
