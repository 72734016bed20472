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
@click.option("--latex", is_flag=True, help="Print LaTeX.")
def derive(
    model: str,
    classes: int | None,
    order: int | None,
    about: int | None,
    priorities: list[int] | None,
    top: list[int] | None,
    latex: bool,
) -> None:
    """Closed forms of the series coefficients, as named steps.

    From three classes, they are the means under strict priorities.
    """
    series = order is not None or about is not None
    if series + bool(priorities) + bool(top) > 1:
        raise InputError("give only one of --priorities, --top, and the series' --order or --about")
    chosen = options.model_of(model, classes)[0]
    derivation = pipeline.derive(chosen, 1 if order is None else order, classes or 2)
    kind = kind_named(derivation.model.kind)
    if kind.command and (priorities or top):
        raise InputError(f"--priorities and --top are not available for a {kind.name} model")
    if top:
        steps = derivation.work(top)
    elif priorities or (derivation.model.classes > 2 and not series):
        steps = derivation.means(priorities)
    else:
        steps = derivation.summary(about or 0) if kind.has_series else derivation.summary()
    click.echo(steps.latex() if latex else steps)


@click.command()
@click.argument("model")
@click.option("-o", "--output", type=options.PATH, required=True, help="The folder to write.")
@click.option("--target", type=click.Choice(["package", "c"]), default="package", show_default=True)
@click.option("--order", type=int, help="Instead of the model's own order.")
@click.option("--check", is_flag=True, help="Write nothing, and fail if the folder is out of date.")
@options.classes
def generate(
    model: str, output: Path, target: str, order: int | None, check: bool, classes: int | None
) -> None:
    """Write a standalone Python package or C library."""
    chosen, default = options.model_of(model, classes)
    chosen = as_model(chosen, classes or 2)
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
