"""How the server is shared, as --beta or as --weights and --tiers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import wraps
from typing import Any

import click
import numpy as np

from ..runtime.errors import InputError
from ..runtime.results import Array
from ..runtime.weights import Weights, allow_beta
from .options import NUMBER, listed, numbers

Callback = Callable[..., None]
WEIGHTS: dict[str, Any] = {
    "metavar": "W1,W2,...",
    "help": "Each class's weight, in place of --beta.",
}
TIERS: dict[str, Any] = {
    "metavar": "T1,T2,...",
    "help": "Each class's tier. Tier 1 has priority over tier 2.",
}


@dataclass(frozen=True)
class Sharing:
    """One or several settings, as a System takes them and as they are printed."""

    given: Array | Weights

    @property
    def ndim(self) -> int:
        return len(self.given.shape)

    def at(self, system: Any) -> Array | Weights:
        if not isinstance(self.given, Weights):
            allow_beta(system.classes, f"{system.classes} --weights", "--beta")
        return self.given

    def against(self, levels: Array) -> "Sharing":
        """With an axis added, so that each setting meets each of the ``levels``."""
        if not (levels.ndim and self.ndim):
            return self
        if isinstance(self.given, Weights):
            return Sharing(Weights(self.given.values[..., None], self.given.tiers[..., None]))
        return Sharing(self.given[..., None])

    def fields(self, as_json: bool) -> dict[str, Any]:
        if not isinstance(given := self.given, Weights):
            return {"beta": given}
        if as_json:
            return {"weights": given.values, "tiers": given.tiers}
        tiers = {"tiers": joined(given.tiers, ",")} if (given.tiers != 1).any() else {}
        return {"weights": joined(given.values, ":"), **tiers}


def joined(by_class: Array, mark: str) -> Array:
    """One text for each setting, such as 3:2:1."""
    settings = by_class.reshape(len(by_class), -1).T
    texts = [mark.join(f"{x:.6g}" for x in setting) for setting in settings]
    return np.reshape(texts, by_class.shape[1:])


def by_class(name: str, texts: Sequence[str]) -> Array:
    """As [class], or as [class, setting] for several texts."""
    rows = [listed(name, text.replace(":", ",")) for text in texts]
    if len({len(row) for row in rows}) > 1:
        raise InputError(f"each --{name} needs one entry for each class")
    return np.transpose(rows if len(rows) > 1 else rows[0])


def sharing_of(beta: Sequence[str], weights: Sequence[str], tiers: Sequence[str]) -> Sharing | None:
    """None if no option is given. Tiers alone mean equal weights."""
    if beta and (weights or tiers):
        raise click.UsageError("give --beta, or --weights and --tiers, not both")
    if beta:
        return Sharing(numbers("beta", beta))
    levels = by_class("tiers", tiers) if tiers else None
    if weights:
        return Sharing(Weights(by_class("weights", weights), levels))
    return None if levels is None else Sharing(Weights(np.ones(len(levels)), levels))


def with_sharing(several: bool = True, required: bool = True) -> Callable[[Callback], Callback]:
    """Add the three options, which reach the command as one argument, ``sharing``."""

    def decorate(command: Callback) -> Callback:
        @wraps(command)
        def run(beta: Any, weights: Any, tiers: Any, **others: Any) -> None:
            if not several:
                beta = () if beta is None else (repr(beta),)
                weights, tiers = (() if x is None else (x,) for x in (weights, tiers))
            if (sharing := sharing_of(beta, weights, tiers)) is None and required:
                raise click.UsageError("Missing option '--beta' or '--weights'.")
            command(sharing=sharing, **others)

        more = " Repeat it, or give START:STOP:COUNT." * several
        beta = {"metavar": "NUMBER", "help": f"Weight of queue 1, of two.{more}"}
        texts: dict[str, dict[str, Any]] = {"--tiers": TIERS, "--weights": WEIGHTS}
        texts["--beta"] = beta | {"type": str if several else NUMBER}
        decorated: Callback = run
        for name, text in texts.items():
            decorated = click.option(name, multiple=several, **text)(decorated)
        return decorated

    return decorate
