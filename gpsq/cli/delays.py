"""The command for the delays of single customers."""

from pathlib import Path

import click

from . import options
from .options import numbers, system_of
from .output import report, save_picture
from .queues import Words
from .sharing import Sharing, with_sharing

USUAL_PERCENTILES = ("50", "90", "99", "99.9")


@click.command()
@options.with_system
@with_sharing()
@click.option(
    "--percentile",
    multiple=True,
    metavar="P",
    help=f"Print this percentile. Repeatable.  [default: {', '.join(USUAL_PERCENTILES)}]",
)
@click.option("-t", "times", multiple=True, metavar="NUMBER", help="Print P(delay > t) instead.")
@click.option(
    "--rtol", type=float, help="The relative tolerance: 1e-2 is quicker than the default."
)
@options.picture
@options.as_json
def delay(
    model: str,
    parameters: Words,
    classes: int | None,
    sharing: Sharing,
    percentile: Words,
    times: Words,
    rtol: float | None,
    picture: Path | None,
    as_json: bool,
) -> None:
    """Percentiles or tail probabilities of a customer's delay."""
    if percentile and times:
        raise click.UsageError("give -t or --percentile, not both")
    levels = numbers("t", times) if times else options.percentiles(percentile or USUAL_PERCENTILES)
    system = system_of(model, parameters, classes)
    weights = sharing.at(system)
    if picture:
        from .. import plot

        save_picture(picture, lambda: plot.delay(system, weights))
    sharing = sharing.against(levels)
    inputs = sharing.fields(as_json)
    if times:
        report(
            as_json, {**inputs, "t": levels}, "tail", system.delay_tail(sharing.given, levels, rtol)
        )
    else:
        found = system.delay_quantile(sharing.given, levels / 100, rtol)
        report(as_json, {**inputs, "percentile": levels}, "delay", found)


COMMANDS = (delay,)
