"""Commands for correlated arrivals, for n classes and for heavy tails."""

from pathlib import Path
from typing import Any

import click
import numpy as np

from ..runtime.errors import InputError
from . import options
from .options import listed, numbers
from .output import print_json, print_table, save_picture
from .queues import Words


@click.command()
@click.argument("parameters", nargs=-1, metavar="[MODEL] NAME=VALUE...")
@click.option("--transitions", metavar="'ROW; ROW; ROW'", help="The chain's 3 by 3 matrix.")
@click.option("--internal", type=options.PAIR, help="The internal arrival rates.")
@click.option("--residence", metavar="L|L0,L1,L2", help="Mean slots in each state, for --internal.")
@click.option(
    "--high", type=click.IntRange(1, 2), default=1, show_default=True, help="The class on top."
)
@click.option("-k", "levels", type=int, multiple=True, help="Also print P(queue > k).")
@options.picture
@options.as_json
def correlated(
    parameters: Words,
    transitions: str | None,
    internal: tuple[float, float] | None,
    residence: str | None,
    high: int,
    levels: tuple[int, ...],
    picture: Path | None,
    as_json: bool,
) -> None:
    """A priority queue fed by another node.

    External arrivals join that stream, at the rates lam1 and lam2 unless MODEL says otherwise.
    """
    from .. import plot

    named = bool(parameters) and "=" not in parameters[0]
    matrix = (
        None
        if transitions is None
        else [listed("transitions", row) for row in transitions.split(";")]
    )
    stays: Any = None if residence is None else listed("residence", residence)
    system = options.evaluator_of(parameters[0] if named else "correlated", "correlated")(
        options.assignments(parameters[named:]),
        transitions=matrix,
        internal=internal,
        residence=stays[0] if stays and len(stays) == 1 else stays,
    )
    moments = system.priority(high)
    tails: Any = (
        np.vstack([system.tail(levels, high=high, total=x).value for x in (False, True)])
        if levels
        else []
    )
    if picture:
        save_picture(picture, lambda: plot.correlated(system, high=high))
    if as_json:
        names = ("mean", "variance", "covariance", "total_mean", "total_variance")
        print_json({name: getattr(moments, name) for name in names} | {"k": levels, "tail": tails})
        return
    print_table(
        {"class": ["1", "2", "total"], "mean": [*moments.mean, moments.total_mean]}
        | {"variance": [*moments.variance, moments.total_variance]}
        | {f"P(> {k})": column for k, column in zip(levels, np.transpose(tails), strict=True)}
    )
    click.echo(f"\ncovariance {moments.covariance:.8g}")


@click.command()
@click.option("--rates", required=True, metavar="C1,C2,...", help="Guaranteed rates.")
@click.option(
    "--loads", required=True, metavar="R1,R2,...", help="Offered loads, in the same unit."
)
@click.option("-k", "levels", type=int, multiple=True, help="Also print P(queue > k).")
@click.option("--simulate", type=options.count, help="Compare with GPS over this many events.")
@options.seed
@options.picture
@options.as_json
def bound(
    rates: str,
    loads: str,
    levels: tuple[int, ...],
    simulate: int | None,
    seed: int,
    picture: Path | None,
    as_json: bool,
) -> None:
    """An upper bound on the queues, for any number of classes."""
    from .. import plot
    from ..companions.bound.product_form import ProductFormBound

    model = ProductFormBound(listed("rates", rates), listed("loads", loads))
    queues, k = range(1, model.classes + 1), np.array(levels, dtype=int)
    means = np.append(model.mean(), model.mean().sum())
    tails = np.array([*(model.tail(queue, k) for queue in queues), model.total_tail(k)])
    fields = {"empty": model.empty, "mean": means, "k": k, "tail": tails}
    columns = {"class": [*map(str, queues), "total"], "mean, at most": means}
    columns |= {f"P(> {level}), at most": tails[:, i] for i, level in enumerate(levels)}
    if simulate is not None:
        found = model.simulate(simulate, seed, tail=max(levels, default=0))
        assert found.tail is not None
        fields |= {"simulated_mean": found.value, "simulated_error": found.error}
        fields |= {"simulated_tail": found.tail.value[:, k]}
        columns |= {"simulated mean": found.value, "±": found.error}
        columns |= {f"simulated P(> {level})": found.tail.value[:, level] for level in levels}
    if picture:
        save_picture(picture, lambda: plot.bound(model, events=simulate, seed=seed))
    (print_json if as_json else print_table)(fields if as_json else columns)


def _service(name: str, text: str) -> Any:
    family, colon, rest = text.partition(":")
    values = listed(name, rest if colon else text)
    if not colon:
        return values
    if family not in ("pareto", "lomax") or len(values) not in (1, 2):
        raise InputError(
            f"{name} must be pareto:INDEX[,SCALE], lomax:INDEX[,SCALE] or MEAN,INDEX,CONSTANT"
        )
    from scipy import stats

    return getattr(stats, family)(values[0], scale=values[1] if values[1:] else 1)


@click.command()
@click.option("--lam1", type=options.NUMBER, required=True)
@click.option("--lam2", type=options.NUMBER, required=True)
@click.option(
    "--service1", required=True, help="pareto:INDEX[,SCALE], lomax:... or MEAN,INDEX,CONSTANT."
)
@click.option("--service2", required=True, help="As --service1.")
@click.option(
    "--speed",
    type=options.NUMBER,
    default=2.0,
    show_default=True,
    help="Of server 1 while queue 2 is empty.",
)
@click.option(
    "-t", "levels", multiple=True, default=["100", "1000"], metavar="NUMBER", help="Workloads."
)
@click.option("--simulate", type=options.count, help="Compare with a run of this many arrivals.")
@options.seed
@options.picture
@options.as_json
def coupled(
    lam1: float,
    lam2: float,
    service1: str,
    service2: str,
    speed: float,
    levels: Words,
    simulate: int | None,
    seed: int,
    picture: Path | None,
    as_json: bool,
) -> None:
    """Workload tails of coupled processors with heavy tails."""
    from .. import plot
    from ..companions.coupled import CoupledProcessors

    model = CoupledProcessors(
        lam1, lam2, _service("service1", service1), _service("service2", service2), speed
    )
    t = np.ravel(numbers("t", levels))
    tails = {"asymptote": model.tail(t)}
    if simulate is not None:
        tails["simulated"] = model.simulate(t, simulate, seed).value
    if picture:
        save_picture(picture, lambda: plot.coupled(model, arrivals=simulate, seed=seed))
    if as_json:
        names = ("protected", "effective_speed", "index", "loads", "regime")
        print_json({name: getattr(model, name) for name in names} | {"t": t, **tails})
        return
    click.echo(f"{model.regime}\neffective speed K = {model.effective_speed:.6g}")
    click.echo("tail indices {:g} and {:g}\n".format(*model.index))
    print_table(
        {"t": t} | {f"{name} {j + 1}": rows[j] for name, rows in tails.items() for j in (0, 1)}
    )
    click.echo(
        "\nAn asymptote is not a bound: at a finite t, P(workload > t) can be higher or lower."
    )


COMMANDS = (correlated, bound, coupled)
