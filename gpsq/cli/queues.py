"""Commands that describe the queues at given weights."""

from operator import methodcaller

import click
import numpy as np

from ..system import System
from . import options
from .options import numbers, system_of
from .output import by_queue, print_json, print_table, report

Words = tuple[str, ...]


def _named(system: System, measure: str) -> str:
    return measure if system.quantity == "queue" else f"work {measure}"


@click.command()
@options.with_system
@options.betas
@options.of
@options.method
@options.rtol
@options.as_json
def mean(
    model: str, parameters: Words, beta: Words, of: str, method: str, rtol: float, as_json: bool
) -> None:
    """Mean queue lengths, delays or work."""
    weights = numbers("beta", beta)
    question = methodcaller("mean", weights, of=of, method=method, rtol=rtol)
    if method == "pade":
        found = question(system_of(model, parameters))
    else:
        found = options.answer(model, parameters, question)
    report(as_json, {"beta": weights}, of, found, method=found.method)


@click.command()
@options.with_system
@options.betas
@click.option(
    "-k", "levels", multiple=True, metavar="NUMBER", help="Print P(queue > k), for each -k."
)
@click.option(
    "--overflow", type=options.NUMBER, help="Print the buffer sizes for this probability."
)
@options.as_json
def distribution(
    model: str, parameters: Words, beta: Words, levels: Words, overflow: float | None, as_json: bool
) -> None:
    """Variances; or tail probabilities; or buffer sizes."""
    if levels and overflow is not None:
        raise click.UsageError("give -k or --overflow, not both")
    weights, system = numbers("beta", beta), system_of(model, parameters)
    if levels:
        k = numbers("k", levels)
        weights = weights[..., None] if k.ndim and weights.ndim else weights
        report(as_json, {"beta": weights, "k": k}, _named(system, "tail"), system.tail(weights, k))
    elif overflow is not None:
        report(
            as_json,
            {"beta": weights},
            _named(system, "buffer"),
            system.buffer_size(weights, overflow),
        )
    else:
        covariance = system.covariance(weights).value
        report(
            as_json,
            {"beta": weights},
            _named(system, "variance"),
            system.variance(weights),
            covariance=covariance,
        )


@click.command()
@options.with_system
@click.option("--beta", type=options.NUMBER, required=True, help="Weight of queue 1.")
@click.option("--start", type=(int, int), default=(0, 0), show_default=True, help="Queue lengths.")
@click.option("--slots", type=options.count, default=20, show_default=True)
@options.as_json
def transient(
    model: str, parameters: Words, beta: float, start: tuple[int, int], slots: int, as_json: bool
) -> None:
    """Mean queue lengths slot by slot."""
    system = system_of(model, parameters)
    found = system.transient(beta, start, slots)
    report(as_json, {"slot": np.arange(slots + 1)}, system.quantity, found)


@click.command()
@options.with_system
@options.betas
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
    beta: Words,
    of: str,
    slots: int,
    percentiles: Words,
    seed: int,
    as_json: bool,
) -> None:
    """Simulated means, with 95% half-widths."""
    weights = numbers("beta", beta)
    levels = np.atleast_1d(options.percentiles(percentiles) if percentiles else [])
    system = system_of(model, parameters)
    found = system.simulate(weights, slots, seed, of=of, percentiles=levels / 100)
    fields = {"beta": weights, "quantity": of, "value": found.value, "error": found.error}
    if delays := found.delay_quantile:
        fields["delay_quantile"] = {
            "percentile": levels,
            "value": delays.value,
            "error": delays.error,
        }
    if as_json:
        print_json(fields)
        return
    print_table({"beta": weights, **by_queue(of, found, "±")})
    if delays:
        click.echo()
        rows = levels.reshape(-1, *[1] * weights.ndim)
        print_table({"beta": weights, "percentile": rows, **by_queue("delay", delays, "±")})


COMMANDS = (mean, distribution, transient, simulate)
