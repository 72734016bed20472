"""The stages by name: derive, build, load, generate."""

from __future__ import annotations

import os
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Literal, overload

from .kinds import as_model, compiled_order, kind_named, shipped
from .runtime.errors import InputError
from .runtime.kernel import Kernel

if TYPE_CHECKING:
    from .companions.correlated.equations import CorrelatedDerivation
    from .companions.correlated.model import CorrelatedModel
    from .companions.correlated.system import CorrelatedEvaluator
    from .generator.forms.derivation import Derivation
    from .model.model import Model
    from .system import Evaluator

    Companion = CorrelatedModel | Literal["correlated"]


@overload
def derive(model: Companion, order: int = 2) -> CorrelatedDerivation: ...  # type: ignore[overload-overlap]
@overload
def derive(model: Model | str, order: int = 2, classes: int = 2) -> Derivation: ...
def derive(
    model: Model | str, order: int = 2, classes: int = 2
) -> Derivation | CorrelatedDerivation:
    """Return the closed forms of ``model``, a Model or a family's name, up to ``order`` in beta.

    A family can have up to 16 ``classes``. From three, the forms are for strict priorities.

    >>> print(derive("continuous").mean(queue=2, high=2))
    rho2 = lam2/mu2
    v2_0 = rho2/(1 - rho2)
    """
    chosen = _with_classes(model, classes)
    return kind_named(chosen.kind).derive(chosen, order)


@overload
def build(model: Companion, order: int = 8) -> CorrelatedEvaluator: ...  # type: ignore[overload-overlap]
@overload
def build(model: Model | str, order: int = 8) -> Evaluator: ...
def build(model: Model | str, order: int = 8) -> Evaluator | CorrelatedEvaluator:
    """Compile ``model``, or take it from the cache, and return an evaluator for its parameters.

    ``order`` is the last term of the series in beta. Means are right at any order: a lower one
    builds sooner, and sends more points to the exact solver.
    """
    chosen = as_model(model)
    kernel = _compiled(chosen, order)
    if chosen._has_packets:
        kernel.packets = _PacketsOf(chosen)
    return kind_named(chosen.kind).evaluator(kernel)


class _PacketsOf:
    """Compiles a model's packets on first use, as many callers ask only about its work."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._kernel: Kernel | None = None

    def __call__(self) -> Kernel:
        self._kernel = self._kernel or _compiled(self._model._packets, 0)
        return self._kernel


def _compiled(chosen: Model, order: int) -> Kernel:
    from .generator.emit.source import identity
    from .toolchain import cache

    kind, order = kind_named(chosen.kind), compiled_order(chosen, order)
    return cache.obtain(identity(chosen, order), lambda: kind.local_source(chosen, order))


@overload
def load(source: Literal["correlated"]) -> CorrelatedEvaluator: ...  # type: ignore[overload-overlap]
@overload
def load(source: str | ModuleType, classes: int = 2, buffers: bool = False) -> Evaluator: ...
def load(
    source: str | ModuleType, classes: int = 2, buffers: bool = False
) -> Evaluator | CorrelatedEvaluator:
    """Return the evaluator of ``source``: a family's name, or a package that ``generate`` wrote.

    A family can have up to 16 ``classes``, whose parameters are numbered on: lam3, mu3 and so on.
    With ``buffers`` it has buffer1, buffer2 and so on, as in Model, and takes any load.

    >>> load("poisson")(lam1=0.3, lam2=0.4).mean(0.5).value.round(4)
    array([0.6265, 0.8901])
    """
    if isinstance(source, str):
        kernel = shipped(source, classes, buffers)
    elif isinstance(source, ModuleType):
        kernel = Kernel(getattr(source, "kernel", source))
        if classes not in (2, kernel.classes):
            raise InputError(f"classes is for a family's name: this package has {kernel.classes}")
        if buffers and not kernel.buffers:
            raise InputError("buffers is for a family's name: this package was made without them")
    else:
        raise InputError("load takes a family's name or a generated package; for a Model use build")
    return kind_named(kernel.kind).evaluator(kernel)


def generate(
    model: Model | str,
    folder: str | os.PathLike[str],
    *,
    target: str = "package",
    order: int = 8,
    check: bool = False,
    classes: int = 2,
    buffers: bool = False,
) -> list[Path]:
    """Write ``model`` into ``folder`` as code that needs no gpsq. Return the files that differed.

    ``target`` is ``"package"`` for Python or ``"c"``, and ``order`` is as for ``build``. With
    ``check=True`` nothing is written. A family can have up to 6 ``classes``, and ``buffers``.
    """
    from .files.export import synchronise

    chosen = _with_classes(model, classes, buffers)
    files = kind_named(chosen.kind).export(chosen, compiled_order(chosen, order), target)
    return synchronise(Path(folder), f"{chosen.name}-{target}", files, check)


def _with_classes(model: Model | str, classes: int, buffers: bool = False) -> Model:
    chosen = as_model(model, classes, buffers)
    if buffers and not chosen.buffers:
        raise InputError("buffers is for a family's name: give this Model its own buffers=True")
    if classes not in (2, chosen.classes):
        raise InputError(f"classes is for a family's name, and this Model has {chosen.classes}")
    return chosen
