"""The recursions that shipped kernels lend to kernels that are built here."""

import json
from importlib import import_module

from ..runtime.kernel import wide_suffix

_SHIPPED = "gpsq.generated."


def offer(family: str) -> str | None:
    """The plan and the length of a family's recursion, as JSON, if it has one to lend."""
    try:
        return getattr(import_module(_SHIPPED + family), "RECURSION", None)
    except ImportError:
        return None


def lent_program(family: str, plan: str, wide: bool) -> object:
    """A borrower calls this as it loads, and must not run on any plan but the one it expects."""
    module = import_module(_SHIPPED + family + (wide_suffix() if wide else ""))
    if json.loads(getattr(module, "RECURSION", "{}")).get("plan") != json.loads(plan):
        raise ImportError(f"it needs the {family} kernel of another version of gpsq")
    return module.PROGRAM
