"""Commands that choose the weight, and draw it."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import click
import numpy as np

from ..runtime.errors import InputError
from ..runtime.names import service_rates
from ..runtime.results import Array
from ..runtime.weights import Weights
from . import options
from .lists import ByClass, WithLists
from .options import listed, numbers, system_of
from .output import print_json, print_table, save_picture
from .queues import Words
from .sharing import Sharing, joined, with_sharing

_TARGETS = ByClass(options.NUMBER)
_BEST = ("best", "margin", "weights", "rounding_cost", "rounded_feasible")
_cost = click.option(
    "--cost",
    multiple=True,
    default=["d**2"],
    show_default=True,
    help="A formula in the mean delay d, queue length u, work w or loss. One, or one a class.",
)
_max_weight = click.option(
    "--max-weight", default=16, show_default=True, help="Largest scheduler weight."
)
_rtol = click.option("--rtol", type=float, help="The means' relative tolerance.")
_gamma = click.option(
    "--gamma",
    multiple=True,
    metavar="NUMBER",
    help="Importance of class 1, of two: repeat it, or give START:STOP:COUNT. "
    "Of more classes, each one's: G1,G2,...  [default: all equal]",
)


def _costs(cost: Words) -> str | Words:
    return cost[0] if len(cost) == 1 else cost


def _gammas(gamma: Words, classes: int) -> Array:
    if classes == 2:
        return numbers("gamma", gamma or ["0.5"])
    gammas = np.array(listed("gamma", ",".join(gamma)) or [1 / classes] * classes)
    if len(gammas) != classes:
        raise InputError(f"--gamma needs {classes} numbers, one for each class, not {len(gammas)}")
    return gammas


def _print_weights(found: Any, **first: Any) -> None:
    """The best weights of three or more classes, and the whole numbers for a scheduler."""
    best = found.best
    print_table(
        {"class": np.arange(1, len(best.values) + 1), **first, "tier": best.tiers}
        | {"weight": best.values.round(4), "whole weight": found.weights}
    )


@click.command()
@options.with_system
@_cost
@_gamma
@_max_weight
@_rtol
@click.option("--simulate", type=options.count, help="Search by simulations of this many slots.")
@options.seed
@options.as_json
def optimize(
    model: str,
    parameters: Words,
    classes: int | None,
    cost: Words,
    gamma: Words,
    max_weight: int,
    rtol: float | None,
    simulate: int | None,
    seed: int,
    as_json: bool,
) -> None:
    """The weight that minimises gamma*cost1 + (1 - gamma)*cost2.

    From three classes: the weights and tiers that minimise the sum of each gamma times its cost.
    """
    system = system_of(model, parameters, classes)
    gammas = _gammas(gamma, system.classes)
    search = {} if simulate is None else {"method": "simulation", "slots": simulate, "seed": seed}
    best = system.optimize(_costs(cost), gammas, max_weight=max_weight, rtol=rtol, **search)
    if as_json:
        print_json({"gamma": gammas, **asdict(best)})
        return
    if system.classes > 2:
        click.echo(f"cost {best.cost:.6g}\n")
        _print_weights(best, gamma=gammas)
        click.echo(f"\nrounding adds {best.rounding_cost:.2g}\n{best.regime}")
        return
    ratios = np.ravel(joined(best.weights, ":"))
    print_table(
        {"gamma": gammas, "beta": best.beta, "cost": best.cost}
        | {
            "weights": ratios,
            "rounding adds": np.array([f"{x:.2g}" for x in np.ravel(best.rounding_cost)]),
        }
    )
    first = (np.ravel(x)[0] for x in (best.phi0, best.phi1, best.gamma_star))
    thresholds = "\nphi(0) = {:.6g}, phi(1) = {:.6g}, gamma* = {:.6g}".format(*first)
    click.echo("" if np.all(best.cost_shape == "searched") else thresholds)
    click.echo("\n".join(dict.fromkeys(np.ravel(best.regime).tolist())))


@click.command(cls=WithLists)
@options.with_system
@click.option("--delay", type=_TARGETS, help="Largest mean delays; inf leaves a class free.")
@click.option("--loss", type=_TARGETS, help="Largest shares that are lost, with --buffers.")
@click.option("--overflow", type=_TARGETS, help="Largest overflow probabilities.")
@click.option("--buffer", type=ByClass(click.INT), help="Buffer sizes, for --overflow.")
@click.option(
    "--percentile",
    multiple=True,
    metavar="P",
    help="A percentile of the delay, such as 99, for --within. Give one, or one for each class.",
)
@click.option("--within", type=_TARGETS, help="Largest percentiles; inf leaves a class free.")
@click.option(
    "--scale", multiple=True, metavar="NAME", help="A parameter that grows with the load."
)
@click.option("--max-load", is_flag=True, help="Find the largest load for percentiles too. Slow.")
@_max_weight
@_rtol
@options.as_json
def admissible(
    model: str,
    parameters: Words,
    classes: int | None,
    delay: tuple[float, ...] | None,
    loss: tuple[float, ...] | None,
    overflow: tuple[float, ...] | None,
    buffer: tuple[int, ...] | None,
    percentile: Words,
    within: tuple[float, ...] | None,
    scale: Words,
    max_load: bool,
    max_weight: int,
    rtol: float | None,
    as_json: bool,
) -> None:
    """The weights that meet targets on delay, loss or overflow.

    A target has one number for each class: --delay 2 8, or --delay 2,4,inf.
    """
    system = system_of(model, parameters, classes)
    targets = {"delay": delay, "overflow": overflow, "buffer": buffer, "within": within}
    for name, given in (targets | {"loss": loss}).items():
        if given and len(given) != system.classes:
            raise click.UsageError(
                f"--{name} needs {system.classes} numbers, one for each class, not {len(given)}"
            )
    found = system.admissible(
        delay,
        overflow=overflow,
        buffer=buffer,
        percentile=options.percentiles(percentile) / 100 if percentile else None,
        within=within,
        loss=loss,
        scale=scale or None,
        max_weight=max_weight,
        rtol=rtol,
    )
    if system.classes > 2:
        _report_many(found, as_json, max_load or bool(scale))
        return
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
        if system.parameters.keys() - {*service_rates(system.classes)}:
            limit += "; name the parameters that grow with the load by --scale"
    if as_json:
        names: Words = ("low", "high", "feasible", "best_delay", "best_overflow", "best_percentile")
        names += ("best_loss",) * bool(loss) + ("message", "equal_delay", *_BEST)
        print_json({name: getattr(found, name) for name in names} | {"max_load": load})
        return
    equal = "none" if np.isnan(found.equal_delay) else f"{found.equal_delay:.6g}"
    click.echo(f"beta for equal delays: {equal}\nlargest load for these targets: {limit}")


def _report_many(found: Any, as_json: bool, with_load: bool) -> None:
    load = {"max_load": found.max_load} if with_load else {}
    if as_json:
        print_json({name: getattr(found, name) for name in ("feasible", "message", *_BEST)} | load)
        return
    click.echo(found.message)
    if found.best is not None:
        click.echo()
        _print_weights(found)
        verdict = "meet the targets too" if found.rounded_feasible else "miss: raise --max-weight"
        click.echo(f"\nthe whole weights {verdict}")
    if load:
        click.echo(f"largest load for these targets: {found.max_load:.4f}")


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
@click.option(
    "--queue",
    default=2,
    show_default=True,
    help="For mean: which queue. From three classes, also whose share varies.",
)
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
@with_sharing(several=False, required=False)
@click.option(
    "--upto", type=int, help="For tail: the largest k, by default 30. For delay: the largest t."
)
def plot(
    model: str,
    parameters: Words,
    classes: int | None,
    output: Path,
    kind: str,
    queue: int,
    of: str,
    truncation: tuple[int, ...],
    pade: Words,
    simulate: int | None,
    cost: Words,
    gamma: Words,
    sharing: Sharing | None,
    upto: int | None,
) -> None:
    """Draw the mean, the cost, the best weight or the tails.

    Tails are at equal weights, unless you give others.
    """
    from .. import plot as plots

    system, degrees = system_of(model, parameters, classes), [_degrees(text) for text in pade]
    weights = sharing.at(system) if sharing else None
    setting = Weights([1] * system.classes) if weights is None else weights
    drawings = {
        "mean": lambda: plots.mean(
            system,
            queue=queue,
            of=of,
            truncations=truncation,
            approximants=degrees,
            slots=simulate,
            weights=weights,
        ),
        "cost": lambda: plots.cost(
            system, _costs(cost), _gammas(gamma, system.classes), queue=queue, weights=weights
        ),
        "best-beta": lambda: plots.best_beta(system, _costs(cost)),
        "tail": lambda: plots.tail(system, setting, upto=30 if upto is None else upto),
        "delay": lambda: plots.delay(system, setting, upto=upto),
    }
    save_picture(output, drawings[kind])


COMMANDS = (optimize, admissible, plot)
