"""Model files, format 1: TOML with the keys in KEYS."""

import os
import re
import sys
import textwrap
import tomllib
from collections.abc import Mapping
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import tomli_w

from ..kinds import kind_named
from ..model.families import ORDER
from ..model.model import Model
from ..runtime.errors import InputError, suggestion, whole_number
from ..runtime.kernel import MAX_ORDER
from .atomic import atomic_text
from .text import open_text

FORMAT = 1
KEYS = ("format", "name", "kind", "pgf", "time", "order", "service", "fixed")
MAX_CHARACTERS = 10**6
# A model needs two levels.
MAX_DEPTH = 20
_DECIMAL = r"[-+]?(?:[0-9]{1,100}(?:\.[0-9]{0,100})?|\.[0-9]{1,100})(?:[eE][-+]?[0-9]{1,2})?"
_QUOTED = re.compile(rf"({_DECIMAL})(?: */ *({_DECIMAL}))?")
_BARE_FRACTION = re.compile(rf"(=[ \t]*)({_DECIMAL} */ *{_DECIMAL})(?=[ \t]*(?:[,}}#]|$))", re.M)
_MANY_DOTS = re.compile(
    r"""^[ \t\[]*+(?:(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+\.[ \t]*+){100}""", re.M
)


class ModelFile(NamedTuple):
    model: Model
    order: int


def read_model(path: str | os.PathLike[str], encoding: str | None = None) -> ModelFile:
    """Return the ``.model`` in the TOML file at ``path``, and the ``.order`` that it asks for.

    ``encoding`` names the code page of a file that is not Unicode.
    """
    path = Path(path)
    with open_text(path, encoding) as stream:
        text = stream.read(MAX_CHARACTERS + 1)
    try:
        if len(text) > MAX_CHARACTERS:
            raise InputError(f"the file is past the limit of {MAX_CHARACTERS} characters")
        return _interpret(_parse(text), path.stem)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def write_model(
    path: Path, name: str, pgf: str, order: int, fixed: Mapping[str, float], note: str
) -> None:
    """Write a model file, with ``note`` as its first line and a long ``pgf`` wrapped."""
    comment = " ".join(filter(str.isprintable, note.split()))
    lines = textwrap.fill(pgf, 96, break_long_words=False) + "\n"
    table = {"format": FORMAT, "name": name, "order": order, "pgf": lines, "fixed": dict(fixed)}
    with atomic_text(path) as stream:
        stream.write(f"# {comment}\n{tomli_w.dumps(table, multiline_strings=True)}")


def _parse(text: str) -> dict[str, Any]:
    text = re.sub(r"\r+\n?", "\n", text).replace("\xa0", " ").strip("\ufeff\x1a")
    try:
        return _loads(text)
    except RecursionError:
        raise InputError("the TOML is nested too deeply") from None
    except ValueError as error:
        number = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1].strip() if number else ""
        hint = ""
        if re.search(r"=\s*-?\d+,\d", line):
            hint = "; write decimals with a point"
        elif re.search("[“”„‘’]", line):
            hint = '; use straight quotation marks (")'
        elif re.search(r"=\s*[^\s\"'\[{]", line):
            hint = '; put text in quotation marks (")'
        raise InputError(
            f"not valid TOML: {error}{f' in {line[:80]!r}' if line else ''}{hint}"
        ) from None


def _loads(text: str) -> dict[str, Any]:
    if _MANY_DOTS.search(text):
        raise RecursionError  # tomllib's memory grows with the square of a key's parts
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        # TOML has no fractions, but p = 1/3 has one meaning.
        return tomllib.loads(_BARE_FRACTION.sub(r'\1"\2"', text))


def _require_plain(value: Any, depth: int) -> None:
    """Refuse what Python cannot even show in a message."""
    if depth > MAX_DEPTH:
        raise InputError("the TOML is nested too deeply")
    if isinstance(value, int) and abs(value) > sys.float_info.max:
        raise InputError("a number is past the limit of floating point")
    if isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            _require_plain(item, depth + 1)


def _number(value: Any) -> Any:
    """The number in text such as "1" or "1/3". Any other value is left for its own check."""
    if not isinstance(value, str) or not (match := _QUOTED.fullmatch(value.strip())):
        return value
    top, bottom = Fraction(match[1]), Fraction(match[2] or 1)
    if not bottom:
        return value
    return int(top / bottom) if top % bottom == 0 else top / bottom


def _interpret(table: dict[str, Any], default_name: str) -> ModelFile:
    _require_plain(table, 0)
    values = {key.strip().lower(): value for key, value in table.items()}
    if len(values) < len(table):
        raise InputError("a key is given twice, in different letter case")
    for key in {"format", "order"} & values.keys():
        values[key] = _number(values[key])
    if isinstance(fixed := values.get("fixed"), dict):
        values["fixed"] = {name: _number(value) for name, value in fixed.items()}
    if values.get("format", FORMAT) != FORMAT:
        newer = whole_number("format", values["format"], FORMAT, 10**6)
        raise InputError(f"the file has format {newer}: upgrade gpsq")
    for key in sorted(values.keys() - set(KEYS)):
        raise InputError(
            f"unknown key {key!r}{suggestion(key, KEYS)}; the keys are {', '.join(KEYS)}"
        )
    if not isinstance(values.get("pgf"), str):
        raise InputError('the key pgf must hold the formula as text, above [fixed]: pgf = "..."')
    kind, time = (
        str(values.get(*pair)).strip().lower() for pair in (("kind", "gps"), ("time", "discrete"))
    )
    order = whole_number("order", values.get("order", ORDER), 0, MAX_ORDER)
    entries = {key: values[key] for key in ("pgf", "name", "fixed", "service") if key in values}
    return ModelFile(kind_named(kind).model(**{"name": default_name, **entries}, time=time), order)
