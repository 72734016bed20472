"""Model to Cython source, and the fingerprint of the code that does it."""

import hashlib
from functools import cache
from pathlib import Path

import sympy

from ...runtime.errors import InputError, whole_number
from ...companions.correlated.equations import correlated_program
from ..forms.derivation import MAX_ORDER
from ...model.model import Model
from .program import gps_program
from .render import KernelSource, describe, prepare, render

_PACKAGE = Path(__file__).parent.parent


def checked_order(model: Model, order: int) -> int:
    if model.unspecified:
        raise InputError("an unspecified pgf has closed forms (gpsq.derive) but cannot be compiled")
    order = whole_number("order", order, 0, MAX_ORDER)
    return order if model.kind == "gps" else 0


def kernel_source(model: Model, order: int, language: str = "cython") -> KernelSource:
    order = checked_order(model, order)
    program = gps_program(model, order) if model.kind == "gps" else correlated_program(model)
    return prepare(describe(model, order), program, language)


def cython_source(model: Model, order: int, exported: bool = False) -> str:
    """An exported kernel also has functions for other Cython code to call."""
    return render(f"{model.kind}.pyx.j2", kernel=kernel_source(model, order), exported=exported)


def identity(model: Model, order: int) -> str:
    """Equal identities give equal source, so the cache can be searched without deriving."""
    facts = (describe(model, checked_order(model, order)), sympy.srepr(model.pgf), model.mu)
    return hashlib.sha256(repr((facts, sympy.__version__, _own_digest())).encode()).hexdigest()


@cache
def _own_digest() -> str:
    files = [
        *_PACKAGE.glob("generator/*.py"),
        *_PACKAGE.glob("templates/*.j2"),
        _PACKAGE / "status.py",
    ]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(files))).hexdigest()
