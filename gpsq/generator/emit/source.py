"""From a program to Cython source, and the fingerprint of the code that does it."""

import hashlib
from functools import cache
from pathlib import Path

import sympy

from ...model.model import Model
from ...toolchain.compiler import ALSO_WIDE, NEXT_PART
from .program import Program
from .render import KernelSource, describe, outline, prepare, render

_PACKAGE = Path(__file__).parent.parent.parent
_SOURCES = {".py", ".pyx", ".pxd", ".pxi", ".j2", ".h", ".c"}
# How many parts are added from how many operations on. A part costs as much as 500 operations.
_MORE_PARTS = ((1, 1500), (2, 10_000))


def cython_source(model: Model, order: int, program: Program) -> str:
    kernel = prepare(describe(model, order), program)
    return render(program.template, kernel=kernel, exported=False)


def source_in_parts(model: Model, order: int, program: Program) -> str:
    """The module, and then any parts that hold some of its chunks and compile beside it."""
    kernel = prepare(describe(model, order), program)
    count = 1 + sum(more for more, least in _MORE_PARTS if kernel.operations >= least)
    parts = _dealt(kernel, count)[1:]
    elsewhere = [chunk for part in parts for chunk in part]
    module = render(program.template, kernel=kernel, exported=False, elsewhere=elsewhere)
    others = [render("part.pyx.j2", kernel=kernel, chunks=part) for part in parts]
    return NEXT_PART.join([module, *others]) + (ALSO_WIDE if order else "")


def _dealt(kernel: KernelSource, count: int) -> list[list[str]]:
    """The names of the chunks, in parts of about one length."""
    lengths = {name: sum(len(s.value) for s in steps) for name, steps in kernel.chunks.items()}
    parts: list[list[str]] = [[] for _ in range(count)]
    for name in sorted(lengths, key=lengths.__getitem__, reverse=True):
        # The module has other code too, so it is served last.
        min(reversed(parts), key=lambda part: sum(map(lengths.__getitem__, part))).append(name)
    return parts


def identity(model: Model, order: int) -> str:
    """Equal identities give equal source, so the cache can be searched without deriving."""
    facts = (outline(model, order), [sympy.srepr(x.formulas) for x in model.sources], model.mu)
    laws = [sympy.srepr(law.formula) for law in model.service or ()]
    return hashlib.sha256(
        repr((facts, laws, sympy.__version__, _own_digest())).encode()
    ).hexdigest()


@cache
def _own_digest() -> str:
    """Of every source in the package: a list of folders would miss a new one in silence."""
    digest = hashlib.sha256()
    for path in sorted(_PACKAGE.rglob("*")):
        if path.suffix in _SOURCES and path.parent.name != "generated" and path.is_file():
            digest.update(path.read_bytes())
    return digest.hexdigest()
