"""Commands that describe the queues at given weights."""

import click
import numpy as np

from ..runtime.results import Mean
from ..system import System
from . import options
from .options import numbers, system_of
from .output import print_estimate, print_json, report
from .sharing import Sharing, with_sharing

Words = tuple[str, ...]


def _named(system: System, measure: str) -> str:
    return measure if system.quantity == "queue" else f"work {measure}"


@click.command()
@options.with_system
@with_sharing()
@options.of
@options.method
@options.rtol
@options.as_json
def mean(
    model: str,
    parameters: Words,
    classes: int | None,
    sharing: Sharing,
    of: str,
    method: str,
    rtol: float | None,
    as_json: bool,
) -> None:
    """Mean queue lengths, delays or work."""

    def question(system: System) -> Mean:
        return system.mean(sharing.at(system), of, method, rtol)

    if method == "pade":
        found = question(system_of(model, parameters, classes))
    else:
        found = options.answer(model, parameters, classes, question)
    report(as_json, sharing.fields(as_json), of, found, method=found.method)


@click.command()
@options.with_system
@with_sharing()
@click.option("--rtol", type=float, help="Relative to the loss, or to 1e-6.  [default: 0.001]")
@options.as_json
def loss(
    model: str,
    parameters: Words,
    classes: int | None,
    sharing: Sharing,
    rtol: float | None,
    as_json: bool,
) -> None:
    """The share of each class that its buffer turns away."""
    system = system_of(model, parameters, classes)
    found = system.loss(sharing.at(system), rtol)
    report(as_json, sharing.fields(as_json), "loss", found, method=found.method)


@click.command()
@options.with_system
@with_sharing()
@click.option(
    "-k", "levels", multiple=True, metavar="NUMBER", help="Print P(queue > k), for each -k."
)
@click.option(
    "--overflow", type=options.NUMBER, help="Print the buffer sizes for this probability."
)
@options.as_json
def distribution(
    model: str,
    parameters: Words,
    classes: int | None,
    sharing: Sharing,
    levels: Words,
    overflow: float | None,
    as_json: bool,
) -> None:
    """Variances; or tail probabilities; or buffer sizes."""
    if levels and overflow is not None:
        raise click.UsageError("give -k or --overflow, not both")
    system = system_of(model, parameters, classes)
    weights, inputs = sharing.at(system), sharing.fields(as_json)
    if levels:
        sharing = sharing.against(k := numbers("k", levels))
        inputs = {**sharing.fields(as_json), "k": k}
        report(as_json, inputs, _named(system, "tail"), system.tail(sharing.given, k))
    elif overflow is not None:
        report(as_json, inputs, _named(system, "buffer"), system.buffer_size(weights, overflow))
    else:
        more = {"covariance": system.covariance(weights).value} if system._batch.is_pair else {}
        report(as_json, inputs, _named(system, "variance"), system.variance(weights), **more)


@click.command()
@options.with_system
@with_sharing(several=False)
@click.option("--start", type=(int, int), default=(0, 0), show_default=True, help="Queue lengths.")
@click.option("--slots", type=options.count, default=20, show_default=True)
@options.as_json
def transient(
    model: str,
    parameters: Words,
    classes: int | None,
    sharing: Sharing,
    start: tuple[int, int],
    slots: int,
    as_json: bool,
) -> None:
    """Mean queue lengths slot by slot."""
    system = system_of(model, parameters, classes)
    found = system.transient(sharing.given, start, slots)
    report(as_json, {"slot": np.arange(slots + 1)}, system.quantity, found)


@click.command()
@options.with_system
@with_sharing()
@options.of
@click.option("--slots", type=options.count, default=10**7, show_default=True)
@click.option(
    "--percentile",
    "percentiles",
    multiple=True,
    metavar="P",
    help="Also this percentile of the delay, such as 99. Repeatable.",
)
@options.seed
@options.as_json
def simulate(
    model: str,
    parameters: Words,
    classes: int | None,
    sharing: Sharing,
    of: str,
    slots: int,
    percentiles: Words,
    seed: int,
    as_json: bool,
) -> None:
    """Simulated means, with 95% half-widths."""
    levels = np.atleast_1d(options.percentiles(percentiles) if percentiles else [])
    system = system_of(model, parameters, classes)
    found = system.simulate(sharing.at(system), slots, seed, of=of, percentiles=levels / 100)
    inputs = sharing.fields(as_json)
    fields = {**inputs, "quantity": of, "value": found.value, "error": found.error}
    if delays := found.delay_quantile:
        fields["delay_quantile"] = {
            "percentile": levels,
            "value": delays.value,
            "error": delays.error,
        }
    if loss := found.loss:
        fields["loss"] = {"value": loss.value, "error": loss.error}
    if as_json:
        print_json(fields)
        return
    print_estimate(inputs, of, found, "±")
    if loss:
        click.echo()
        print_estimate(inputs, "loss", loss, "±")
    if delays:
        click.echo()
        rows = levels.reshape(-1, *[1] * sharing.ndim)
        print_estimate({**inputs, "percentile": rows}, "delay", delays, "±")


COMMANDS = (mean, loss, distribution, transient, simulate)
