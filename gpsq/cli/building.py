"""Commands that derive, generate and manage the cache."""

from pathlib import Path

import click

from .. import pipeline
from ..kinds import as_model, kind_named
from ..runtime.errors import Error, InputError
from . import options
from .output import print_table


def _class_numbers(context: object, option: object, text: str | None) -> list[int] | None:
    try:
        return None if text is None else [int(word) for word in text.split(",")]
    except ValueError:
        raise click.BadParameter(f"give class numbers such as 3,1,2, not {text!r}") from None


def _powers(context: object, option: object, texts: tuple[str, ...]) -> list[list[int]]:
    try:
        return [[int(word) for word in text.split(",")] for text in texts]
    except ValueError:
        raise click.BadParameter("give the powers of u1 and u2, such as 2,0") from None


def _one_queue(powers: list[int]) -> tuple[int, int]:
    """The queue that has a power, and that power."""
    raised = [(queue, power) for queue, power in enumerate(powers, 1) if power]
    if len(raised) != 1:
        raise InputError("from three classes, --moment has a power for just one queue, as in 0,0,2")
    return raised[0]


@click.command()
@click.argument("model")
@options.classes
@click.option("--order", type=int, help="The last coefficient.  [default: 1]")
@click.option("--about", type=click.IntRange(0, 1), help="1 for powers of 1 - beta.")
@click.option(
    "--priorities",
    callback=_class_numbers,
    metavar="3,1,2",
    help="The means under these strict priorities, the highest first.",
)
@click.option(
    "--top", callback=_class_numbers, metavar="1,3", help="The work of these classes on top."
)
@click.option(
    "--moment",
    "moments",
    multiple=True,
    callback=_powers,
    metavar="I,J",
    help="E[u1^I u2^J] instead of the means. With more classes, of one queue: 0,0,K.",
)
@click.option(
    "--variance",
    "variances",
    type=int,
    multiple=True,
    metavar="QUEUE",
    help="This queue's variance instead of the means.",
)
@click.option("--covariance", is_flag=True, help="The covariance instead of the means.")
@click.option("--delays", is_flag=True, help="The mean delays under strict priorities.")
@click.option("--latex", is_flag=True, help="Print LaTeX.")
def derive(
    model: str,
    classes: int | None,
    order: int | None,
    about: int | None,
    priorities: list[int] | None,
    top: list[int] | None,
    moments: list[list[int]],
    variances: tuple[int, ...],
    covariance: bool,
    delays: bool,
    latex: bool,
) -> None:
    """Closed forms of the series coefficients, as named steps.

    From three classes, they are the means under strict priorities. --moment and --variance can
    be repeated.
    """
    series = order is not None or about is not None
    if series + bool(priorities) + bool(top) > 1:
        raise InputError("give only one of --priorities, --top, and the series' --order or --about")
    higher = bool(moments or variances or covariance)
    if higher and top:
        raise InputError("--top gives the mean work, and no --moment, --variance or --covariance")
    if delays and (series or top or higher):
        raise InputError("--delays goes with --priorities, and with no other choice of a result")
    chosen = options.model_of(model, classes)[0]
    derivation = pipeline.derive(chosen, 1 if order is None else order, classes or 2)
    kind = kind_named(derivation.model.kind)
    if kind.command and (priorities or top or delays):
        raise InputError(
            f"--delays, --priorities and --top are not available for a {kind.name} model"
        )
    if kind.command and higher:
        raise InputError(
            f"--moment, --variance and --covariance are not available for a {kind.name} model"
        )
    count = 2 if kind.command else derivation.model.classes
    if any(len(powers) != count for powers in moments):
        example = "2" + ",0" * (count - 1)
        raise InputError(f"--moment needs the powers of all {count} queues, such as {example}")
    if higher and count > 2 and not (series or covariance):
        high = priorities or range(1, count)
        forms = [derivation.queue_moment(*_one_queue(powers), high) for powers in moments]
        forms += [derivation.variance(queue, high) for queue in variances]
        # Each stands alone, as the classes above differ from queue to queue.
        click.echo("\n\n".join(form.latex() if latex else str(form) for form in forms))
        return
    pairs = [(powers[0], powers[1]) for powers in moments]
    if kind.command:
        steps = derivation.summary()
    elif delays:
        steps = derivation.delays(priorities)
    elif higher and priorities:
        steps = derivation._moments_under(priorities, pairs, variances, covariance)
    elif higher:
        steps = derivation._moments_series(about or 0, pairs, variances, covariance)
    elif top:
        steps = derivation.work(top)
    elif priorities:
        steps = derivation.means(priorities)
    else:
        steps = derivation.summary(about or 0) if series else derivation._overview()
    click.echo(steps.latex() if latex else steps)


@click.command()
@click.argument("model")
@click.option("-o", "--output", type=options.PATH, required=True, help="The folder to write.")
@click.option("--target", type=click.Choice(["package", "c"]), default="package", show_default=True)
@click.option("--order", type=int, help="Instead of the model's own order.")
@click.option("--check", is_flag=True, help="Write nothing, and fail if the folder is out of date.")
@options.classes
@options.buffers
def generate(
    model: str, output: Path, target: str, order: int | None, check: bool, classes: int | None
) -> None:
    """Write a standalone Python package or C library."""
    chosen, default = options.model_of(model, classes)
    chosen = as_model(chosen, classes or 2, options.wants_buffers())
    order = default if order is None else order
    changed = pipeline.generate(chosen, output, target=target, order=order, check=check)
    if check and changed:
        raise Error(f"these files are stale or missing: {', '.join(map(str, changed))}")
    click.echo(f"wrote {len(changed)} files in {output}" if changed else f"{output} is up to date")


@click.group()
def cache() -> None:
    """List or clear the compiled models."""


@cache.command("list")
def list_entries() -> None:
    """Show the cache folder and what it holds."""
    from ..toolchain.cache import entries, folder

    found = entries()
    click.echo(f"{folder()}: {len(found)} compiled {'model' if len(found) == 1 else 'models'}")
    if found:
        print_table(
            {
                "name": [entry.name for entry in found],
                "order": [entry.order for entry in found],
                "kB": [entry.size // 1000 for entry in found],
                "pgf": [entry.pgf[:60] + "..." * (len(entry.pgf) > 60) for entry in found],
            }
        )


@cache.command("clear")
def clear_entries() -> None:
    """Remove the compiled models. They are built again when needed."""
    from ..toolchain.cache import clear

    click.echo(f"removed {clear()} from the cache")


COMMANDS = (derive, generate, cache)
