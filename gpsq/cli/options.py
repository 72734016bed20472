"""Arguments and options that several commands share."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import click
import numpy as np

from .. import pipeline
from ..kinds import compiled_order, kind_named
from ..model.families import FAMILIES, ORDER
from ..runtime.buffers import buffer_names
from ..runtime.errors import AccuracyWarning, InputError, suggestion, warn
from ..runtime.names import SERVICE_RATES, canonical, require_given, service_rates
from ..runtime.results import Array
from ..runtime.schedule import MAX_CLASSES
from ..runtime.series import MEASURES
from ..system import Evaluator

Command = TypeVar("Command", bound=Callable[..., Any])
Answer = TypeVar("Answer")
MAX_RANGE = 10**6


def number(name: str, text: str) -> float:
    top, slash, bottom = text.strip().replace("−", "-").partition("/")
    try:
        return float(top) / float(bottom) if slash else float(top)
    except (ValueError, ArithmeticError):
        hint = "; write decimals with a point" if "," in text else ""
        raise InputError(f"{name} must be a number, not {text!r}{hint}") from None


def numbers(name: str, texts: Sequence[str]) -> Array:
    """Each text is a number, or START:STOP:COUNT. One plain number gives a scalar."""
    found: list[float] = []
    for text in texts:
        parts = [number(name, part) for part in text.split(":")]
        if len(parts) == 3 and parts[2].is_integer() and 1 <= parts[2] <= MAX_RANGE:
            found += np.linspace(parts[0], parts[1], int(parts[2])).tolist()
        elif len(parts) == 1:
            found += parts
        else:
            raise InputError(f"{name} must be a number or START:STOP:COUNT, not {text!r}")
    return np.array(found if len(texts) > 1 or ":" in texts[0] else found[0])


def percentiles(texts: Sequence[str]) -> Array:
    levels = numbers("percentile", [text.strip().removesuffix("%") for text in texts])
    for level in levels[~((levels > 0) & (levels < 100))]:
        raise InputError(f"a percentile must be above 0 and below 100, not {level:g}")
    for level in levels[levels < 1][:1]:
        warn(f"percentile {level:g} means {level:g}%: for 99%, write 99", UserWarning)
    return levels


def listed(name: str, text: str) -> list[float]:
    return [number(name, part) for part in text.replace(",", " ").split()]


def assignments(words: Sequence[str]) -> dict[str, float]:
    given = {}
    for word in words:
        name, equals, value = word.partition("=")
        if not equals or not name:
            raise InputError(f"parameters are written NAME=VALUE, without spaces, not {word!r}")
        if (name := canonical(name.strip())) in given:
            raise InputError(f"parameter {name!r} is given twice")
        given[name] = number(name, value)
    return given


def wants_buffers() -> bool:
    """Whether --buffers was given. It belongs to the model, so commands need not pass it on."""
    context = click.get_current_context(silent=True)
    return bool(context and context.meta.get("buffers"))


def model_of(name: str, classes: int | None = None) -> tuple[Any, int]:
    """A family's name or a Model, and its order. A file must agree with ``classes``."""
    if name in FAMILIES:
        return name, ORDER
    if not Path(name).exists():
        raise InputError(
            f"{name!r} is neither a file nor a family{suggestion(name, FAMILIES)}; "
            f"the families are {', '.join(FAMILIES)}"
        )
    from ..files.model_file import read_model

    model, order = read_model(name, buffers=wants_buffers())
    if classes not in (None, model.classes):
        raise InputError(
            f"--classes is {classes}, but {name} has {model.classes} classes: "
            f"leave the option out, or write classes = {classes} in the file"
        )
    return model, order


def evaluator_of(name: str, command: str | None = None, classes: int | None = None) -> Any:
    """``command`` is the caller's name, if it serves one kind of model only."""
    return _evaluator(*_served_model(name, command, classes), classes)


def _served_model(name: str, command: str | None, classes: int | None) -> tuple[Any, int]:
    model, order = model_of(name, classes)
    kind = kind_named(FAMILIES[model].kind if isinstance(model, str) else model.kind)
    if kind.command != command:
        hint = f"use gpsq {kind.command}" if kind.command else f'its file needs kind = "{command}"'
        raise InputError(f"{name} is not a {command or 'gps'} model: {hint}")
    return model, order


def _evaluator(model: Any, order: int, classes: int | None) -> Any:
    if isinstance(model, str):
        return pipeline.load(model, classes or 2, wants_buffers())
    return pipeline.build(model, order)


def _parameters(name: str, words: Sequence[str], classes: int | None) -> dict[str, float]:
    given = assignments(words)
    if name in FAMILIES and classes is None and "lam3" in given:
        raise InputError("unknown parameter 'lam3': for more than two classes, give --classes")
    return given


def system_of(name: str, words: Sequence[str], classes: int | None = None) -> Any:
    given = _parameters(name, words, classes)
    model, order = _served_model(name, None, classes)
    _check_before_compiling(model, given)
    evaluator: Evaluator = _evaluator(model, order, classes)
    return evaluator(given)


def _check_before_compiling(model: Any, given: dict[str, float]) -> None:
    """Say what is missing before a compile. A misspelt name gets a better message after it."""
    if not isinstance(model, str):
        compiled_order(model, 0)  # refuses an unspecified pgf
    if not isinstance(model, str) and given.keys() <= set(model.parameters):
        optional = service_rates(model.classes) + buffer_names(model.classes) * model.buffers
        require_given(model.parameters, optional, given)


def answer(
    name: str, words: Sequence[str], classes: int | None, question: Callable[[Any], Answer]
) -> Answer:
    """Put to a system a question that the series can speed up, but that does not need it.

    A file without parameters states one system, which is solved sooner than its series is
    compiled. The series is built after all if the tolerance is missed without it.
    """
    given = _parameters(name, words, classes)
    model, order = _served_model(name, None, classes)
    _check_before_compiling(model, given)
    is_one_system = not isinstance(model, str) and set(model.parameters) <= set(SERVICE_RATES)
    if is_one_system and compiled_order(model, order):
        strict = warnings.catch_warnings(action="error", category=AccuracyWarning)
        with suppress(AccuracyWarning), strict:
            return question(_evaluator(model, 0, classes)(given))
    return question(_evaluator(model, order, classes)(given))


def with_system(command: Command) -> Command:
    return click.argument("model")(
        click.argument("parameters", nargs=-1, metavar="NAME=VALUE...")(classes(buffers(command)))
    )


def count(text: str | int) -> int:
    """A whole number, which may be written as 1e7."""
    try:
        amount = number("a count", str(text))
    except InputError as error:
        # Click 8.2 would drop the message of a ValueError.
        raise click.BadParameter(str(error)) from None
    if not amount.is_integer():
        raise click.BadParameter(f"{text!r} is not a whole number")
    return int(amount)


class _Number(click.types.FloatParamType):
    """A float, which may be written as a fraction."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return number("it", str(value))
        except InputError as error:
            self.fail(str(error), param, ctx)


NUMBER = _Number()
PAIR = (NUMBER, NUMBER)
PATH = click.Path(path_type=Path)
classes = click.option(
    "--classes",
    type=click.IntRange(2, MAX_CLASSES),
    help="A family's number of classes.  [default: 2]",
)
buffers = click.option(
    "--buffers",
    is_flag=True,
    expose_value=False,
    callback=lambda context, _, given: context.meta.update(buffers=given),
    help="Take any load, and the parameters buffer1, buffer2 and so on.",
)
of = click.option("--of", type=click.Choice(MEASURES), default="queue", show_default=True)
method = click.option(
    "--method",
    type=click.Choice(["auto", "pade", "exact", "projection", "simulation"]),
    default="auto",
    show_default=True,
    help="The last two are for three or more classes, or buffers.",
)
rtol = click.option(
    "--rtol",
    type=float,
    help="Relative tolerance.  [default: 1e-06 for two classes, wider for more]",
)
seed = click.option(
    "--seed", type=int, default=1, show_default=True, help="Seed of the simulation."
)
as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
encoding = click.option(
    "--encoding", help="Code page of a file that is not Unicode, such as cp1251."
)
decimal = click.option("--decimal", type=click.Choice([".", ","]), help="Decimal mark of the file.")
picture = click.option("--plot", "picture", type=PATH, help="Also draw this PNG, SVG or PDF file.")
