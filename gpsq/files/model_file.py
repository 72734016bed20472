"""Model files: TOML with the keys in KEYS. A file is written in the oldest format that holds it."""

import os
import re
import sys
import textwrap
import tomllib
from collections.abc import Collection, Mapping, Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import tomli_w

from ..kinds import kind_named
from ..model.families import ORDER
from ..model.model import Model
from ..model.sources import Modulated
from ..runtime.errors import InputError, one_of, suggestion, warn, whole_number
from ..runtime.kernel import MAX_ORDER
from .atomic import atomic_text
from .text import open_text

FORMAT = 3
# Each key, and the first format that has it.
KEYS = {
    **dict.fromkeys(("format", "name", "kind", "pgf", "time", "order", "service", "fixed"), 1),
    "source": 2,
    "classes": 2,
    "verdict": 2,
    "buffers": 3,
}
# The other kinds follow from the keys source and classes.
STATED_KINDS = ("gps", "correlated")
SOURCE_KEYS = ("pgf", "pgfs", "transitions", "mmap")
MAX_CHARACTERS = 10**6
# A model needs five levels.
MAX_DEPTH = 20
_DECIMAL = r"[-+]?(?:[0-9]{1,100}(?:\.[0-9]{0,100})?|\.[0-9]{1,100})(?:[eE][-+]?[0-9]{1,2})?"
_QUOTED = re.compile(rf"({_DECIMAL})(?: */ *({_DECIMAL}))?")
# Text and comments are matched too, so that a fraction inside them is left alone.
_BARE_FRACTION = re.compile(
    r'''""".*?(?:"""|\Z)|"[^"\n]*"?|#[^\n]*|'''
    r"'''.*?(?:'''|\Z)|'[^'\n]*'?|"
    rf"(?<![^=\[,\s])({_DECIMAL} */ *{_DECIMAL})(?=[ \t]*(?:[,}}\]#]|$))",
    re.M | re.S,
)
_MANY_DOTS = re.compile(
    r"""^[ \t\[]*+(?:(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+\.[ \t]*+){100}""", re.M
)


class ModelFile(NamedTuple):
    model: Model
    order: int


def read_model(
    path: str | os.PathLike[str], encoding: str | None = None, *, buffers: bool = False
) -> ModelFile:
    """Return the ``.model`` in the TOML file at ``path``, and the ``.order`` that it asks for.

    ``encoding`` names the code page of a file that is not Unicode. A file's verdict, that the model
    differs from the trace it was fitted to, is repeated as an AccuracyWarning. ``buffers`` gives
    the model buffers, whatever the file says.
    """
    path = Path(path)
    with open_text(path, encoding) as stream:
        text = stream.read(MAX_CHARACTERS + 1)
    try:
        if len(text) > MAX_CHARACTERS:
            raise InputError(f"the file is past the limit of {MAX_CHARACTERS} characters")
        found, verdict = _interpret(_parse(text), path.stem, buffers)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if verdict:
        warn(f"{path}: {verdict}")
    return found


def write_model(
    path: Path,
    name: str,
    pgf: str | Sequence[str | Modulated],
    order: int,
    fixed: Mapping[str, float],
    note: str,
    **more: Any,
) -> None:
    """Write a model file, with ``note`` as its first line. ``pgf`` may be a list of sources.

    ``more`` holds any other KEYS, such as ``time``.
    """
    stated = {"pgf": _wrapped(pgf)} if isinstance(pgf, str) else {"source": list(map(_table, pgf))}
    if more.get("classes") == 2:
        del more["classes"]
    if not more.get("buffers", True):
        del more["buffers"]
    if verdict := more.pop("verdict", None):
        more["verdict"] = _wrapped(_one_line(verdict))
    table = {"name": name, "order": order, **more, **stated, "fixed": dict(fixed)}
    table = {"format": max(_first_format(key, table) for key in table), **table}
    # tomli_w would put short sources on one line, which is hard to edit.
    sources = [f"\n[[source]]\n{_dumps(source)}" for source in table.pop("source", ())]
    with atomic_text(path) as stream:
        stream.write(f"# {_one_line(note)}\n{_dumps(table)}{''.join(sources)}")


def _one_line(text: str) -> str:
    """Without control characters, which would end a comment or steer a terminal."""
    return "".join(filter(str.isprintable, " ".join(text.split())))


def _dumps(table: dict[str, Any]) -> str:
    return tomli_w.dumps(table, multiline_strings=True)


def _wrapped(formula: object) -> str:
    return textwrap.fill(str(formula), 96, break_long_words=False) + "\n"


def _table(source: str | Modulated) -> dict[str, Any]:
    if not isinstance(source, Modulated):
        return {"pgf": _wrapped(source).strip()}
    return {
        "pgfs": [_wrapped(pgf).strip() for pgf in source.pgfs],
        "transitions": [
            [x if isinstance(x, float) else str(x) for x in row] for row in source.transitions
        ],
    }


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
        return tomllib.loads(_BARE_FRACTION.sub(lambda m: f'"{m[1]}"' if m[1] else m[0], text))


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


def _lower_case(table: dict[str, Any]) -> dict[str, Any]:
    values = {key.strip().lower(): value for key, value in table.items()}
    if len(values) < len(table):
        raise InputError("a key is given twice, in different letter case")
    return values


def _first_format(key: str, values: dict[str, Any]) -> int:
    """At first, service held only pgfs of slots."""
    is_continuous = str(values.get("time")).strip().lower() == "continuous"
    return 3 if key == "service" and is_continuous else KEYS[key]


def _refuse_unknown(values: dict[str, Any], keys: Collection[str]) -> None:
    for key in sorted(values.keys() - set(keys)):
        if key in KEYS:
            raise InputError(f"the key {key} belongs above the first [[source]]")
        raise InputError(
            f"unknown key {key!r}{suggestion(key, keys)}; the keys are {', '.join(keys)}"
        )


def _source(table: Any, number: int) -> str | Modulated:
    try:
        values = _lower_case(table) if isinstance(table, dict) else {}
        _refuse_unknown(values, SOURCE_KEYS)
        if values.keys() == {"pgfs", "transitions"}:
            return Modulated(**values)
        if values.keys() == {"mmap"}:
            if not isinstance(matrices := values["mmap"], list) or len(matrices) < 2:
                raise InputError("mmap must be a list of the matrices D0, D1, ...")
            return Modulated.from_mmap(matrices[0], matrices[1:])
        if values.keys() != {"pgf"} or not isinstance(values["pgf"], str):
            raise InputError(
                'a [[source]] holds either pgf = "...", or pgfs and transitions, or mmap'
            )
        return values["pgf"]
    except InputError as error:
        raise InputError(f"source {number}: {error}") from None


def _arrivals(values: dict[str, Any]) -> str | list[str | Modulated]:
    if "source" not in values:
        if not isinstance(pgf := values.get("pgf"), str):
            raise InputError(
                'the key pgf must hold the formula as text, above [fixed]: pgf = "...". '
                "Or give each source a [[source]] table"
            )
        return pgf
    if "pgf" in values:
        raise InputError("give either pgf or [[source]] tables: a pgf can be one of the sources")
    tables = values["source"] if isinstance(values["source"], list) else [values["source"]]
    return [_source(table, number) for number, table in enumerate(tables, 1)]


def _interpret(table: dict[str, Any], default_name: str, buffers: bool) -> tuple[ModelFile, str]:
    _require_plain(table, 0)
    values = _lower_case(table)
    for key in {"format", "order", "classes"} & values.keys():
        values[key] = _number(values[key])
    if isinstance(fixed := values.get("fixed"), dict):
        values["fixed"] = {name: _number(value) for name, value in fixed.items()}
    if (stated := whole_number("format", values.get("format", FORMAT), 1, 10**6)) > FORMAT:
        raise InputError(f"the file has format {stated}: upgrade gpsq")
    _refuse_unknown(values, KEYS)
    for key in values:
        if (first := _first_format(key, values)) > stated:
            raise InputError(f"the key {key} needs format = {first}, not {stated}")
    if not isinstance(verdict := values.get("verdict", ""), str):
        raise InputError("the key verdict must hold text")
    pgf = _arrivals(values)
    kind, time = (
        str(values.get(*pair)).strip().lower() for pair in (("kind", "gps"), ("time", "discrete"))
    )
    order = whole_number("order", values.get("order", ORDER), 0, MAX_ORDER)
    one_of("kind", kind, STATED_KINDS)
    entries = {
        key: values[key]
        for key in ("name", "fixed", "service", "classes", "buffers")
        if key in values
    }
    entries |= {"buffers": True} if buffers else {}
    model = kind_named(kind).model(**{"name": default_name, **entries}, pgf=pgf, time=time)
    return ModelFile(model, order), _one_line(verdict)
