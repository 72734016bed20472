"""Commands that derive, generate and manage the cache."""

from pathlib import Path

import click

from .. import pipeline
from ..kinds import as_model, kind_named
from ..runtime.errors import Error
from . import options
from .output import print_table


@click.command()
@click.argument("model")
@click.option("--order", default=1, show_default=True, help="The last coefficient.")
@click.option("--about", type=click.IntRange(0, 1), default=0, help="1 for powers of 1 - beta.")
@click.option("--latex", is_flag=True, help="Print LaTeX.")
def derive(model: str, order: int, about: int, latex: bool) -> None:
    """Closed forms of the series coefficients, as named steps."""
    derivation = pipeline.derive(options.model_of(model)[0], order)
    has_series = kind_named(derivation.model.kind).has_series
    steps = derivation.summary(about) if has_series else derivation.summary()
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
