"""The one place where a kind of model is looked up. Other code asks a Kind what it can do.

A kind imports the generator inside its methods, so that loading a shipped family needs no sympy.
"""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING, Any

from .companions.correlated.kind import Correlated
from .compiled import Compiled
from .model.families import FAMILIES
from .model.kind import Kind
from .runtime.errors import BuildError, InputError, require_two, suggestion, whole_number, yes_or_no
from .runtime.kernel import MAX_ORDER, Kernel, imported
from .runtime.schedule import MAX_CLASSES
from .system import Evaluator

if TYPE_CHECKING:
    from .generator.forms.derivation import Derivation
    from .model.model import Model


class Gps(Kind):
    """Two classes, with independent slots or Poisson batches."""

    name = "gps"
    max_order = MAX_ORDER
    rows_at_once = sys.maxsize

    def model(self, **entries: Any) -> Model:
        from .model.model import Model

        return Model(**entries)

    def derive(self, model: Model, order: int) -> Derivation:
        from .generator.forms.derivation import Derivation

        return Derivation(model, order)

    def source(self, model: Model, order: int) -> str:
        from .generator.emit.program import gps_program
        from .generator.emit.source import cython_source

        return cython_source(model, order, gps_program(model, order))

    def local_source(self, model: Model, order: int) -> str:
        from .generator.emit.borrowing import shortest_loan
        from .generator.emit.program import gps_program
        from .generator.emit.source import source_in_parts

        return source_in_parts(model, order, gps_program(model, order, shortest_loan))

    def export(self, model: Model, order: int, target: str) -> dict[str, str]:
        from .generator.emit.targets import files_for

        return files_for(model, order, target)

    def evaluator(self, kernel: Kernel) -> Compiled:
        return Evaluator(kernel)


class Sources(Kind):
    """Independent sources, some of them with phases."""

    name = "sources"
    rows_at_once = 8  # each takes a solve of its own

    def model(self, **entries: Any) -> Model:
        return GPS.model(**entries)

    def derive(self, model: Model, order: int) -> Derivation:
        if model.buffers:
            raise InputError("closed forms are not available with buffers: use gpsq.build")
        if model.modulated:
            raise InputError(
                "closed forms and the series in beta are not available for modulated sources: "
                "use gpsq.build"
            )
        return GPS.derive(model, order)

    def source(self, model: Model, order: int) -> str:
        from .generator.emit.laws import laws_source

        return laws_source(model)

    def export(self, model: Model, order: int, target: str) -> dict[str, str]:
        return GPS.export(model, order, target)

    def evaluator(self, kernel: Kernel) -> Compiled:
        return Evaluator(kernel)


class Classes(Sources):
    """Three or more classes."""

    name = "classes"
    rows_at_once = 1  # a solve may take seconds, or be refused


GPS = Gps()
KINDS: dict[str, Kind] = {kind.name: kind for kind in (GPS, Sources(), Classes(), Correlated())}


def kind_named(name: str) -> Kind:
    if name not in KINDS:
        raise InputError(f"kind must be one of {', '.join(map(repr, KINDS))}, not {name!r}")
    return KINDS[name]


def as_model(model: Model | str, classes: int = 2, buffers: bool = False) -> Model:
    """``classes`` and ``buffers`` are for a family's name."""
    from .model.model import Model
    from .model.sources import Modulated

    if isinstance(model, str) and model in FAMILIES:
        family, classes = FAMILIES[model], _family_classes(model, classes)
        sources = [Modulated(*family.source(j + 1)) for j in range(classes) if family.source]
        entries = {"pgf": family.pgf(classes) if family.pgf else sources, "time": family.time}
        return kind_named(family.kind).model(
            **entries, name=model, classes=classes, buffers=buffers
        )
    if not isinstance(model, Model):
        raise InputError(f"expected a gpsq.Model or one of {', '.join(FAMILIES)}, not {model!r}")
    return model


def compiled_order(model: Model, order: int) -> int:
    if model.unspecified:
        raise InputError(
            f"the pgf leaves {', '.join(model._functions)} unspecified, so it cannot be compiled: "
            "write a formula for each function, or ask derive for closed forms"
        )
    return min(whole_number("order", order, 0, MAX_ORDER), kind_named(model.kind).max_order)


def shipped(family: str, classes: int = 2, buffers: bool = False) -> Kernel:
    if family not in FAMILIES:
        raise InputError(
            f"no shipped family {family!r}{suggestion(family, FAMILIES)}; "
            f"there are {', '.join(FAMILIES)}"
        )
    try:
        kernel = imported(f"gpsq.generated.{family}")
    except ImportError as error:
        raise BuildError(f"gpsq is not built ({error}): run make, or pip install .") from error
    kernel.advice = FAMILIES[family].advice
    classes = _family_classes(family, classes)
    if classes == 2 and not yes_or_no("buffers", buffers):
        return kernel
    from .batches.family_classes import with_buffers, with_classes

    if kind_named(FAMILIES[family].kind).command:
        raise InputError(f"the {family} family has no buffers")
    kernel = kernel if classes == 2 else with_classes(kernel, classes)
    return with_buffers(kernel) if yes_or_no("buffers", buffers) else kernel


def _family_classes(family: str, classes: int) -> int:
    classes = whole_number("classes", classes, 2, MAX_CLASSES)
    if kind_named(FAMILIES[family].kind).command:
        require_two(classes, f"the {family} family")
    return classes
