"""From a program to Cython source, and the fingerprint of the code that does it."""

import hashlib
from functools import cache
from pathlib import Path

import sympy

from ...model.model import Model
from .program import Program
from .render import describe, prepare, render

_PACKAGE = Path(__file__).parent.parent.parent
_SOURCES = {".py", ".pyx", ".pxd", ".j2", ".h", ".c"}


def cython_source(model: Model, order: int, program: Program) -> str:
    kernel = prepare(describe(model, order), program)
    return render(program.template, kernel=kernel, exported=False)


def identity(model: Model, order: int) -> str:
    """Equal identities give equal source, so the cache can be searched without deriving."""
    facts = (describe(model, order), sympy.srepr(model.pgf), model.mu)
    return hashlib.sha256(repr((facts, sympy.__version__, _own_digest())).encode()).hexdigest()


@cache
def _own_digest() -> str:
    """Of every source in the package: a list of folders would miss a new one in silence."""
    digest = hashlib.sha256()
    for path in sorted(_PACKAGE.rglob("*")):
        if path.suffix in _SOURCES and path.parent.name != "generated" and path.is_file():
            digest.update(path.read_bytes())
    return digest.hexdigest()
