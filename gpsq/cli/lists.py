"""Options that take one number for each class, as "--delay 2 4 9" or as "--delay 2,4,9"."""

from typing import Any

import click

from ..runtime.errors import InputError
from .options import number


class ByClass(click.ParamType):  # type: ignore[type-arg]  # not generic in click 8.2
    name = "numbers"

    def __init__(self, entry: Any) -> None:
        self._entry = entry

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        # Beside spaces, a comma is more likely a decimal mark, which the entry's type reports.
        spaced = " " in value.replace(", ", ",").strip()
        parts = value.split() if spaced else value.split(",")
        if len(parts) < 2:
            self.fail("it needs one number for each class", param, ctx)
        return tuple(self._entry.convert(part, param, ctx) for part in parts)


class WithLists(click.Command):
    """Joins the words after a ByClass option, since click has no option of varying length."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        names = {name for p in self.params if isinstance(p.type, ByClass) for name in p.opts}
        words: list[str] = []
        in_list = False
        for word in args:
            if in_list and _is_number(word.rstrip(",")):
                words[-1] += f" {word}"
                continue
            in_list = bool(words) and words[-1] in names
            in_list |= "=" in word and word.partition("=")[0] in names
            words.append(word)
        return super().parse_args(ctx, words)


def _is_number(word: str) -> bool:
    try:
        number("it", word.replace(",", "."))
    except InputError:
        return False
    return True
