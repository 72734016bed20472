"""The one place where a kind of model is looked up. Other code asks a Kind what it can do.

A kind imports the generator inside its methods, so that loading a shipped family needs no sympy.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NoReturn

from .companions.correlated.kind import Correlated
from .compiled import Compiled
from .model.families import FAMILIES
from .model.kind import Kind
from .runtime.errors import BuildError, InputError, suggestion, whole_number
from .runtime.kernel import MAX_ORDER, Kernel, imported
from .runtime.schedule import MAX_CLASSES
from .system import Evaluator

if TYPE_CHECKING:
    from .generator.forms.derivation import Derivation
    from .model.model import Model


class Gps(Kind):
    """Two classes, with independent slots or Poisson batches."""

    name = "gps"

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

        if model.singular:
            raise InputError(
                "this formula is 0/0 where z is 0 or 1, which needs more digits than exported code "
                "has: fix its exponents at whole numbers, or write it as a sum, or use gpsq.build"
            )
        return files_for(model, order, target)

    def evaluator(self, kernel: Kernel) -> Compiled:
        return Evaluator(kernel)


class Sources(Kind):
    """Independent sources, some of them with phases."""

    name = "sources"
    has_series = False

    def model(self, **entries: Any) -> Model:
        return GPS.model(**entries)

    def derive(self, model: Model, order: int) -> Derivation:
        raise InputError(
            "closed forms and the series in beta are not available for modulated sources: "
            "use gpsq.build"
        )

    def source(self, model: Model, order: int) -> str:
        from .generator.emit.laws import laws_source

        return laws_source(model)

    def export(self, model: Model, order: int, target: str) -> NoReturn:
        raise InputError("exports are not available for modulated sources: use gpsq.build")

    def evaluator(self, kernel: Kernel) -> Compiled:
        return Evaluator(kernel)


class Classes(Sources):
    """Three or more classes."""

    name = "classes"

    def derive(self, model: Model, order: int) -> Derivation:
        return super().derive(model, order) if model.modulated else GPS.derive(model, order)

    def export(self, model: Model, order: int, target: str) -> NoReturn:
        raise InputError("exports exist only for two classes: use gpsq.build")


GPS = Gps()
KINDS: dict[str, Kind] = {kind.name: kind for kind in (GPS, Sources(), Classes(), Correlated())}


def kind_named(name: str) -> Kind:
    if name not in KINDS:
        raise InputError(f"kind must be one of {', '.join(map(repr, KINDS))}, not {name!r}")
    return KINDS[name]


def as_model(model: Model | str, classes: int = 2) -> Model:
    """``classes`` is for a family's name."""
    from .model.model import Model
    from .model.sources import Modulated

    if isinstance(model, str) and model in FAMILIES:
        family, classes = FAMILIES[model], _family_classes(model, classes)
        sources = [Modulated(*family.source(j + 1)) for j in range(classes) if family.source]
        entries = {"pgf": family.pgf(classes) if family.pgf else sources, "time": family.time}
        more = {"classes": classes} if classes > 2 else {}
        return kind_named(family.kind).model(**entries, name=model, **more)
    if not isinstance(model, Model):
        raise InputError(f"expected a gpsq.Model or one of {', '.join(FAMILIES)}, not {model!r}")
    return model


def compiled_order(model: Model, order: int) -> int:
    if model.unspecified:
        raise InputError("an unspecified pgf has closed forms (gpsq.derive) but cannot be compiled")
    order = whole_number("order", order, 0, MAX_ORDER)
    return order if kind_named(model.kind).has_series else 0


def shipped(family: str, classes: int = 2) -> Kernel:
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
    if type(classes) is int and classes == 2:
        return kernel
    from .batches.family_classes import with_classes

    return (
        with_classes(kernel, count) if (count := _family_classes(family, classes)) > 2 else kernel
    )


def _family_classes(family: str, classes: int) -> int:
    classes = whole_number("classes", classes, 2, MAX_CLASSES)
    if classes > 2 and kind_named(FAMILIES[family].kind).command:
        raise InputError(f"the {family} family exists only for two classes")
    return classes
