"""Commands that read users' tables."""

import io
import sys
from collections.abc import Container
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import click

from ..files.atomic import check_output
from ..model.families import FAMILIES
from ..runtime.errors import InputError
from ..runtime.series import MEASURES
from . import options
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
@options.buffers
@click.option(
    "--of",
    type=click.Choice([*MEASURES, "variance", "loss"]),
    help="A mean, the length's variance, or the loss.  "
    "[default: queue, or delay with --percentile or -t]",
)
@click.option(
    "--percentile", multiple=True, metavar="P", help="This percentile, such as 99. Repeatable."
)
@click.option("-t", "times", multiple=True, metavar="NUMBER", help="P(delay > t). Repeatable.")
@click.option("-k", "lengths", multiple=True, metavar="NUMBER", help="P(queue > k). Repeatable.")
@click.option(
    "--overflow",
    multiple=True,
    metavar="NUMBER",
    help="The buffer sizes for this probability. Repeatable.",
)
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
    of: str | None,
    percentile: Words,
    times: Words,
    lengths: Words,
    overflow: Words,
    method: str,
    rtol: float | None,
    workers: int,
    encoding: str | None,
    decimal: str | None,
) -> None:
    """Means, percentiles or tails for each row of a CSV file. A bad row gets a reason."""
    from ..sweeps.processes import Processes
    from ..sweeps.run import sweep_file

    given = options.assignments([*constants, *([] if beta is None else [f"beta={beta!r}"])])
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")  # the users' own columns, whatever the locale
    check_output(output, points, *([] if model in FAMILIES else [Path(model)]))
    if beta is not None and (weights or tiers):
        raise click.UsageError("give --beta, or --weights and --tiers, not both")
    flags = {"--percentile": percentile, "-t": times, "-k": lengths, "--overflow": overflow}
    if len(asked := [flag for flag, texts in flags.items() if texts]) > 1:
        raise click.UsageError(
            f"a sweep asks one question: give {asked[0]} or {asked[1]}, not both"
        )
    levels: dict[str, Any] = {}
    for flag in asked:
        name, texts = flag.lstrip("-"), flags[flag]
        levels[name] = (
            options.percentiles(texts) / 100 if percentile else options.numbers(name, texts)
        )
    evaluator = options.evaluator_of(model, classes=classes)
    for name, text in {"weight": weights, "tier": tiers}.items():
        if text is not None:
            given |= _as_constants(name, text, evaluator, given)
    with Processes(workers) if workers > 1 else nullcontext() as executor:
        rows, flagged = sweep_file(
            *(evaluator, points, output),
            constants=given,
            of=of,
            **levels,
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


COMMANDS = (sweep,)
