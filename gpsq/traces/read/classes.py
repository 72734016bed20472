"""Sort a file's records into classes."""

import unicodedata
from collections.abc import Callable, Mapping
from functools import cache, partial, reduce
from typing import Any

import numpy as np

from ...runtime.errors import InputError, warn
from ...runtime.results import Array
from ...runtime.schedule import MAX_CLASSES
from ..records import Column, Combination, Records, Rule
from .conditions import Conditions, Term, fields_named
from .fields import LABEL, columns_of, find_field, select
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


def fields_needed(by: str | None, classes: Mapping[Any, Any] | None) -> list[str]:
    named = list(fields_named(list((classes or {}).values())))
    return named if by is None else [by, *named]


def classify(
    records: Records, kept: Array, by: str | None, classes: Mapping[Any, Any] | None
) -> tuple[Array, dict[str, Rule | Combination]]:
    """Each record's class from 1, and each class's rule. Without classes, each label is one."""
    field = None if by is None else find_field(records, by)
    columns = cache(partial(columns_of, records))
    read = Conditions(records, kept, field, columns).terms
    if classes is None:
        if field is None:
            raise InputError(
                "say which field decides the class, with --by (by= in Python). "
                f"There are {summary(records, kept, None)}"
            )
        classes = _each_label(records, kept, field, columns(field))
    if not 0 < len(classes) <= MAX_CLASSES:
        raise InputError(f"give from 1 to {MAX_CLASSES} classes, not {len(classes)}")
    numbers, rest = np.zeros(len(kept), np.int8), 0
    rules: dict[str, Rule | Combination] = {}
    for number, (name, values) in enumerate(classes.items(), 1):
        if isinstance(values, str) and values == REST:
            if rest:
                raise InputError("only one class can take the rest")
            rules[str(name)], rest = Rule(field or "", None), number
        else:
            rules[str(name)], chosen = _select_any(records, columns, read(values))
            numbers += (chosen & (numbers == 0)) * np.int8(number)
    if len(rules) < len(classes):
        raise InputError("two classes have the same name")
    if (left := kept & (numbers == 0)).any() and not rest:
        raise InputError(
            "some arrivals are in no class, though they load the link. Add a class for the rest "
            f"(--class other=rest), or leave them out (--filter). They are "
            f"{summary(records, left, field)}"
        )
    numbers += left * np.int8(rest)
    for used in dict.fromkeys(_column_name(records, x) for _, x in _parts(rules)):
        _warn_of_near_misses(used, columns(used)[0], left, rules)
    for number, name in enumerate(rules, 1):
        if not (kept & (numbers == number)).any():
            warn(f"the class {name!r} has no arrivals", UserWarning)
    return numbers, rules


def _select_any(
    records: Records, columns: Callable[[str], list[Column]], terms: list[Term]
) -> tuple[Rule | Combination, Array]:
    stated, chosen = [], np.zeros(len(records.times), bool)
    for term in terms:
        rules, met = zip(*(select(records, x, columns(x), given) for x, given in term), strict=True)
        stated.append(rules)
        chosen |= reduce(np.logical_and, met)
    return stated[0][0] if sum(map(len, stated)) == 1 else Combination(tuple(stated)), chosen


def _parts(rules: Mapping[str, Rule | Combination]) -> list[tuple[str, Rule]]:
    """The rules that list text, each with its class."""
    parts = ((name, x) for name, rule in rules.items() for term in rule.terms for x in term)
    return [(name, x) for name, x in parts if any(isinstance(v, str) for v in x.values or ())]


def _warn_of_near_misses(
    field: str, column: Column, left: Array, rules: Mapping[str, Rule | Combination]
) -> None:
    """A label such as "Voice." would pass into the rest unnoticed."""
    own = (
        (name, rule)
        for name, rule in _parts(rules)
        if field in (rule.field, rule.field.removesuffix(LABEL))
    )
    values = [(x, name) for name, rule in own for x in rule.values or ()]
    exact = {x for x, _ in values}  # such a record failed another condition
    listed = {_word(x): name for x, name in values if isinstance(x, str) and _word(x)}
    for code in np.unique(column.codes[left]) if listed else ():
        if (name := listed.get(_word(label := column.labels[code]))) and label not in exact:
            warn(
                f"the label {label!r} went to the rest: list it too, if it belongs to {name!r}",
                UserWarning,
            )
            return


def _column_name(records: Records, rule: Rule) -> str:
    return rule.field if rule.field in records.fields else rule.field.removesuffix(LABEL)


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
