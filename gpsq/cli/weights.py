"""Commands that choose the weight, and draw it."""

from dataclasses import asdict
from pathlib import Path

import click
import numpy as np

from ..runtime.errors import InputError
from ..runtime.names import SERVICE_RATES
from . import options
from .options import numbers, system_of
from .output import print_json, print_table, save_picture
from .queues import Words

_cost = click.option(
    "--cost",
    multiple=True,
    default=["d**2"],
    show_default=True,
    help="A formula in the mean delay d, queue length u or work w. Give it twice for a pair.",
)
_gamma = click.option(
    "--gamma",
    multiple=True,
    default=["0.5"],
    show_default=True,
    metavar="NUMBER",
    help="Importance of class 1. Repeat it, or give START:STOP:COUNT.",
)


def _costs(cost: Words) -> str | Words:
    return cost[0] if len(cost) == 1 else cost


@click.command()
@options.with_system
@_cost
@_gamma
@click.option("--max-weight", default=16, show_default=True, help="Largest scheduler weight.")
@click.option("--simulate", type=options.count, help="Search by simulations of this many slots.")
@options.seed
@options.as_json
def optimize(
    model: str,
    parameters: Words,
    cost: Words,
    gamma: Words,
    max_weight: int,
    simulate: int | None,
    seed: int,
    as_json: bool,
) -> None:
    """The weight that minimises gamma*cost1 + (1 - gamma)*cost2."""
    gammas = numbers("gamma", gamma)
    search = {} if simulate is None else {"method": "simulation", "slots": simulate, "seed": seed}
    best = system_of(model, parameters).optimize(
        _costs(cost), gammas, max_weight=max_weight, **search
    )
    if as_json:
        fields = {name: x for name, x in asdict(best).items() if name != "best"}
        print_json({"gamma": gammas, **fields})
        return
    ratios = [f"{a}:{b}" for a, b in best.weights.reshape(2, -1).T]
    print_table(
        {"gamma": gammas, "beta": best.beta, "cost": best.cost}
        | {
            "weights": ratios,
            "rounding adds": np.array([f"{x:.2g}" for x in np.ravel(best.rounding_cost)]),
        }
    )
    first = (np.ravel(x)[0] for x in (best.phi0, best.phi1, best.gamma_star))
    click.echo("\nphi(0) = {:.6g}, phi(1) = {:.6g}, gamma* = {:.6g}".format(*first))
    click.echo("\n".join(dict.fromkeys(np.ravel(best.regime).tolist())))


@click.command()
@options.with_system
@click.option("--delay", type=options.PAIR, help="Largest mean delays; inf leaves a class free.")
@click.option("--overflow", type=options.PAIR, help="Largest overflow probabilities.")
@click.option("--buffer", type=(int, int), help="Buffer sizes, for --overflow.")
@click.option(
    "--percentile",
    multiple=True,
    metavar="P",
    help="A percentile of the delay, such as 99, for --within. Give it twice for a pair.",
)
@click.option("--within", type=options.PAIR, help="Largest percentiles; inf leaves a class free.")
@click.option(
    "--scale", multiple=True, metavar="NAME", help="A parameter that grows with the load."
)
@click.option("--max-load", is_flag=True, help="Find the largest load for percentiles too. Slow.")
@options.as_json
def admissible(
    model: str,
    parameters: Words,
    delay: tuple[float, float] | None,
    overflow: tuple[float, float] | None,
    buffer: tuple[int, int] | None,
    percentile: Words,
    within: tuple[float, float] | None,
    scale: Words,
    max_load: bool,
    as_json: bool,
) -> None:
    """The weights that meet targets on delay or overflow."""
    system = system_of(model, parameters)
    found = system.admissible(
        delay,
        overflow=overflow,
        buffer=buffer,
        percentile=options.percentiles(percentile) / 100 if percentile else None,
        within=within,
        scale=scale or None,
    )
    if not as_json:
        click.echo(found.message)  # the largest load may take much longer
    load, limit = np.array(np.nan), "add --max-load to find it"
    try:
        if max_load or scale or not percentile:
            load = found.max_load
            limit = "none" if np.isnan(load) else f"{load:.4f}"
    except InputError:
        if scale:
            raise
        limit = "unknown"
        if system.parameters.keys() - SERVICE_RATES:
            limit += "; name the parameters that grow with the load by --scale"
    if as_json:
        names: Words = ("low", "high", "feasible", "best_delay", "best_overflow", "best_percentile")
        names += ("message", "equal_delay")
        print_json({name: getattr(found, name) for name in names} | {"max_load": load})
        return
    equal = "none" if np.isnan(found.equal_delay) else f"{found.equal_delay:.6g}"
    click.echo(f"beta for equal delays: {equal}\nlargest load for these targets: {limit}")


def _degrees(text: str) -> tuple[int, int]:
    top, _, bottom = text.strip("[]").partition("/")
    if not (top.isdecimal() and bottom.isdecimal()):
        raise InputError(f"--pade takes L/N, such as 4/3, not {text!r}")
    return int(top), int(bottom)


@click.command()
@options.with_system
@click.option("-o", "--output", type=options.PATH, required=True, help="A PNG, SVG or PDF file.")
@click.option(
    "--kind",
    type=click.Choice(["mean", "cost", "best-beta", "tail", "delay"]),
    default="mean",
    show_default=True,
)
@click.option("--queue", default=2, show_default=True, help="For mean: which queue.")
@options.of
@click.option(
    "--truncation", type=int, multiple=True, help="For mean: add the series to this order."
)
@click.option("--pade", multiple=True, metavar="L/N", help="For mean: add this approximant.")
@click.option(
    "--simulate", type=options.count, help="For mean: add a simulation of this many slots."
)
@_cost
@_gamma
@click.option(
    "--beta",
    type=options.NUMBER,
    default=0.5,
    show_default=True,
    help="For tail and delay: the weight.",
)
@click.option(
    "--upto", type=int, help="For tail: the largest k, by default 30. For delay: the largest t."
)
def plot(
    model: str,
    parameters: Words,
    output: Path,
    kind: str,
    queue: int,
    of: str,
    truncation: tuple[int, ...],
    pade: Words,
    simulate: int | None,
    cost: Words,
    gamma: Words,
    beta: float,
    upto: int | None,
) -> None:
    """Draw the mean, the cost, the best weight or the tails."""
    from .. import plot as plots

    system, degrees = system_of(model, parameters), [_degrees(text) for text in pade]
    drawings = {
        "mean": lambda: plots.mean(
            system, queue=queue, of=of, truncations=truncation, approximants=degrees, slots=simulate
        ),
        "cost": lambda: plots.cost(system, _costs(cost), numbers("gamma", gamma)),
        "best-beta": lambda: plots.best_beta(system, _costs(cost)),
        "tail": lambda: plots.tail(system, beta, upto=30 if upto is None else upto),
        "delay": lambda: plots.delay(system, beta, upto=upto),
    }
    save_picture(output, drawings[kind])


COMMANDS = (optimize, admissible, plot)
