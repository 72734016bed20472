"""The arguments and options of every command that reads a capture or a log."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click

from ..runtime.errors import InputError
from .options import decimal, encoding
from .output import print_json

if TYPE_CHECKING:
    from ..traces.trace import Trace

Command = TypeVar("Command", bound=Callable[..., Any])
LAYOUT = ("time", "size", "time_unit", "gaps", "date_order", "encoding", "decimal", "skip_bad_rows")
_FLAGS = (
    click.option(
        "--by",
        metavar="FIELD",
        help="What decides the class: dscp, protocol, port, sport, dport, address, src, dst, size, "
        "vlan, interface, direction, or a column.",
    ),
    click.option(
        "--class",
        "class_rules",
        multiple=True,
        metavar="NAME=VALUES",
        help="A class, such as voice=EF,40, data=rest or 'dns=protocol=udp and port=53'. "
        "Without any, show what the file holds.",
    ),
    click.option(
        "--filter",
        "filters",
        multiple=True,
        metavar="FIELD=VALUES",
        help="Keep only these, such as src=10.0.0.0/8 for one direction of the link.",
    ),
    click.option("--join", is_flag=True, default=None, help="Read rotated files as one trace."),
    click.option("--time", metavar="COLUMN", help="A log's column of times."),
    click.option("--size", metavar="COLUMN", help="A log's column of sizes, or a sum: a+4*b."),
    click.option("--time-unit", metavar="UNIT", help="The unit of a log's times: s, ms, us or ns."),
    click.option("--gaps/--no-gaps", default=None, help="Whether times count from the row before."),
    click.option("--date-order", metavar="ORDER", help="For dates such as 03/04/2024: dmy or mdy."),
    click.option(
        "--skip-bad-rows",
        is_flag=True,
        default=None,
        help="Pass over a log's rows that cannot be read, and count them.",
    ),
)


def flags(command: Command) -> Command:
    for flag in reversed(_FLAGS):
        command = flag(command)
    return command


def options(command: Command) -> Command:
    files = click.argument("files", nargs=-1, required=True, metavar="[NAME=]FILE...")
    return files(flags(encoding(decimal(command))))


def read(values: dict[str, Any], as_json: bool = False) -> Trace:
    """Take the entries of ``options`` out of a command's values, and read the trace."""
    return read_files(values.pop("files"), values, as_json)


def paths_of(files: Iterable[str | Path]) -> list[Path]:
    """The files alone, for a command that must not overwrite them."""
    return [_split(str(word))[1] for word in files]


def read_files(files: Sequence[str | Path], values: dict[str, Any], as_json: bool = False) -> Trace:
    """With no classes to read, this shows what the file holds, and ends the command."""
    from ..traces.read.reading import class_name, describe, read_trace
    from ..traces.read.summary import as_text

    by = values.pop("by", None)
    classes = _pairs("--class", "voice=46", values.pop("class_rules", ()))
    wanted = _pairs("--filter", "src=10.0.0.0/8", values.pop("filters", ()))
    layout = {name: values.pop(name, None) for name in LAYOUT}
    named = [_split(str(word)) for word in files]
    join, source = bool(values.pop("join", None)), [path for _, path in named]
    if join and any(name for name, _ in named):
        raise InputError("--join makes one trace of all files, so they take no names")
    if not join and (len(named) > 1 or named[0][0]):
        paths = {name or class_name(path): path for name, path in named}
        if len(paths) < len(named):
            raise InputError(
                "two files have the same name: name their classes, as in NAME=FILE, "
                "or add --join if they are parts of one trace"
            )
        return read_trace(paths, by=by, classes=classes or None, filter=wanted, **layout)
    if classes:
        return read_trace(source, by=by, classes=classes, filter=wanted, join=join, **layout)
    held = describe(source if join else source[0], by, wanted, **layout)
    if as_json:
        print_json(held)
    else:
        example = f"--by {by or 'FIELD'} --class NAME=VALUE,VALUE --class NAME=rest"
        click.echo(f"{as_text(held)}\n\nChoose classes: {example}")
    raise click.exceptions.Exit


def _split(word: str) -> tuple[str, Path]:
    name, sign, path = word.partition("=")
    named = sign and path and os.sep not in name and not os.path.exists(word)
    return (name, Path(path)) if named else ("", Path(word))


def _pairs(option: str, example: str, words: Iterable[str]) -> dict[str, str]:
    """A name that is given twice has the values of both."""
    from ..traces.read.conditions import Repeated

    pairs: dict[str, str] = {}
    for word in words:
        name, sign, text = word.partition("=")
        if not (name and sign and text) or name[-1] in "<>":
            raise InputError(f"{option} takes a name and values, such as {example}, not {word!r}")
        pairs[name] = Repeated.of(pairs[name], text) if name in pairs else text
    return pairs
