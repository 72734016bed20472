"""The command for the delays of single customers."""

from pathlib import Path

import click

from . import options
from .options import numbers, system_of
from .output import report, save_picture
from .queues import Words

USUAL_PERCENTILES = ("50", "90", "99", "99.9")


@click.command()
@options.with_system
@options.betas
@click.option(
    "--percentile",
    multiple=True,
    metavar="P",
    help=f"Print this percentile. Repeatable.  [default: {', '.join(USUAL_PERCENTILES)}]",
)
@click.option("-t", "times", multiple=True, metavar="NUMBER", help="Print P(delay > t) instead.")
@options.picture
@options.as_json
def delay(
    model: str,
    parameters: Words,
    beta: Words,
    percentile: Words,
    times: Words,
    picture: Path | None,
    as_json: bool,
) -> None:
    """Percentiles or tail probabilities of a customer's delay."""
    if percentile and times:
        raise click.UsageError("give -t or --percentile, not both")
    weights = numbers("beta", beta)
    levels = numbers("t", times) if times else options.percentiles(percentile or USUAL_PERCENTILES)
    system = system_of(model, parameters)
    if picture:
        from .. import plot

        save_picture(picture, lambda: plot.delay(system, weights))
    weights = weights[..., None] if levels.ndim and weights.ndim else weights
    if times:
        report(as_json, {"beta": weights, "t": levels}, "tail", system.delay_tail(weights, levels))
    else:
        found = system.delay_quantile(weights, levels / 100)
        report(as_json, {"beta": weights, "percentile": levels}, "delay", found)


COMMANDS = (delay,)
