"""Sort a file's records into classes."""

import unicodedata
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...runtime.errors import InputError, warn
from ...runtime.results import Array
from ...runtime.schedule import MAX_CLASSES
from ..records import Column, Records, Rule
from .fields import columns_of, find_field, select
from .summary import summary

REST = "rest"


def filtered(records: Records, wanted: Mapping[str, Any]) -> Array:
    """Whether each record passes every filter."""
    kept = np.ones(len(records.times), bool)
    for name, values in wanted.items():
        field = find_field(records, name)
        passed = kept & select(records, field, columns_of(records, field), values)[1]
        if not passed.any():
            held = summary(records, kept, field)
            raise InputError(f"nothing passes the filter {name}={values}. There are {held}")
        kept = passed
    return kept


def classify(
    records: Records, kept: Array, field: str, classes: Mapping[Any, Any] | None
) -> tuple[Array, dict[str, Rule]]:
    """Each record's class from 1, and each class's rule. Without classes, each label is one."""
    columns = columns_of(records, field)
    classes = _each_label(records, kept, field, columns) if classes is None else classes
    if not 0 < len(classes) <= MAX_CLASSES:
        raise InputError(f"give from 1 to {MAX_CLASSES} classes, not {len(classes)}")
    numbers, rules, rest = np.zeros(len(kept), np.int8), {}, 0
    for number, (name, values) in enumerate(classes.items(), 1):
        if isinstance(values, str) and values == REST:
            if rest:
                raise InputError("only one class can take the rest")
            rules[str(name)], rest = Rule(field, None), number
        else:
            rules[str(name)], chosen = select(records, field, columns, values)
            numbers[chosen & (numbers == 0)] = number
    if len(rules) < len(classes):
        raise InputError("two classes have the same name")
    if (left := kept & (numbers == 0)).any() and not rest:
        raise InputError(
            "some arrivals are in no class, though they load the link. Add a class for the rest "
            f"(--class other=rest), or leave them out (--filter). They are "
            f"{summary(records, left, field)}"
        )
    numbers[left] = rest
    _warn_of_near_misses(columns[0], left, rules)
    for number, name in enumerate(rules, 1):
        if not (kept & (numbers == number)).any():
            warn(f"the class {name!r} has no arrivals", UserWarning)
    return numbers, rules


def _warn_of_near_misses(column: Column, left: Array, rules: dict[str, Rule]) -> None:
    """A label such as "Voice." would pass into the rest unnoticed."""
    values = ((x, name) for name, rule in rules.items() for x in rule.values or ())
    listed = {_word(x): name for x, name in values if isinstance(x, str) and _word(x)}
    for code in np.unique(column.codes[left]) if listed else ():
        if name := listed.get(_word(label := column.labels[code])):
            warn(
                f"the label {label!r} went to the rest: list it too, if it belongs to {name!r}",
                UserWarning,
            )
            return


def _word(label: str) -> str:
    return unicodedata.normalize("NFKC", label).casefold().strip(" .,;:!?'\"")


def _each_label(records: Records, kept: Array, field: str, columns: list[Column]) -> dict[str, Any]:
    found = {names[code] for codes, names in columns for code in np.unique(codes[kept])}
    if len(found) > MAX_CLASSES or len(columns) > 1:
        cause = "two ends" if len(columns) > 1 else f"{len(found)} labels"
        raise InputError(
            f"{field} has {cause}, so group its labels with classes=, such as "
            f"{{'a': [...], 'b': 'rest'}}. There are {summary(records, kept, field)}"
        )
    labels = sorted(found - {""}, key=lambda x: (not x.isdecimal(), x.isdecimal() * len(x), x))
    classes: dict[str, Any] = {label: [label] for label in labels}
    return classes | ({"(none)": REST} if "" in found else {})
