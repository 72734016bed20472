"""One spelling for each parameter name."""

import re
import unicodedata
from collections.abc import Collection, Mapping
from typing import TypeVar

from .errors import InputError, warn

Value = TypeVar("Value")
SERVICE_RATES = ("mu1", "mu2")
_ALIASES = {"μ1": "mu1", "μ2": "mu2"}
_LIKE_A_RATE = re.compile(r"\\?(?:mu|μ)[_{ ]*([0-9]{0,2})\}?", re.IGNORECASE)


def service_rates(classes: int) -> tuple[str, ...]:
    return tuple(f"mu{j + 1}" for j in range(classes))


def canonical(name: str) -> str:
    """Normalise as Python does with keywords, so that ``λ₁`` and ``λ1`` are one name."""
    name = unicodedata.normalize("NFKC", name)
    return _ALIASES.get(name, name)


def name_of(key: object) -> str:
    """The parameter that a key stands for. A sympy Dummy prints otherwise than it is named."""
    return canonical(str(getattr(key, "name", key) if hasattr(key, "is_Symbol") else key))


def with_rates(given: Mapping[str, Value], service: Collection[str]) -> dict[str, Value]:
    """μ3 is a spelling of mu3 only where that is among the ``service`` rates."""
    spellings = {mu.replace("mu", "μ"): mu for mu in service if mu not in given}
    return {spellings.get(name, name): value for name, value in given.items()}


def warn_of_look_alikes(names: Collection[str], service: Collection[str]) -> bool:
    """Whether it warned. A ``service`` rate that is not among ``names`` is 1."""
    unset, warned = [mu for mu in service if mu not in names], False
    for name in names:
        match = _LIKE_A_RATE.fullmatch(name)
        if match and (rates := " and ".join(mu for mu in unset if match[1] in ("", mu[2:]))):
            warn(
                f"{name} is a plain parameter and sets no service rate: gpsq takes {rates} "
                f"as 1. Rename {name}, or give {rates} too",
                UserWarning,
            )
            warned = True
    return warned


def require_given(
    parameters: Collection[str], service: Collection[str], given: Collection[str]
) -> None:
    """Only the ``service`` rates may be left out."""
    if absent := [name for name in parameters if name not in given and name not in service]:
        raise InputError(missing(absent))


def missing(names: Collection[str]) -> str:
    """The message for parameters that have no value."""
    hint = ""
    if letter := next((name for name in ("e", "E") if name in names), None):
        hint = f"; {letter} is a name like any other: for the exponential function write exp(...)"
    elif variable := next((n for n in names if re.fullmatch("z_?([3-9]|1[0-6])", n)), None):
        hint = f"; {variable} is a variable only if the model's classes says so"
    return f"missing parameter {', '.join(map(repr, names))}{hint}"
