"""The stages by name: derive, build, load, generate."""

from __future__ import annotations

import os
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

from .runtime.errors import InputError
from .runtime.families import FAMILIES
from .runtime.families import shipped
from .runtime.kernel import Kernel
from .system import Evaluator

if TYPE_CHECKING:
    from .model.model import Model


def derive(model: Model | str, order: int = 2) -> Any:
    """Closed forms for a model or a shipped family: a Derivation, or a CorrelatedDerivation."""
    from .companions.correlated.equations import CorrelatedDerivation
    from .generator.forms.derivation import Derivation

    model = as_model(model)
    return CorrelatedDerivation(model) if model.kind == "correlated" else Derivation(model, order)


def build(model: Model | str, order: int = 8) -> Any:
    """Generate, compile, cache and load. Returns an Evaluator, or a CorrelatedEvaluator."""
    from .generator.emit.source import cython_source, identity
    from .toolchain import cache

    chosen = as_model(model)
    return _evaluator(cache.obtain(identity(chosen, order), lambda: cython_source(chosen, order)))


def load(source: str | ModuleType) -> Any:
    """A shipped family by name, or a package written by ``generate``. Needs no compiler."""
    if isinstance(source, ModuleType):
        return _evaluator(Kernel(getattr(source, "kernel", source)))
    if not isinstance(source, str):
        raise InputError("load takes a family's name or a generated package; for a Model use build")
    return _evaluator(shipped(source))


def generate(
    model: Model | str,
    folder: str | os.PathLike[str],
    *,
    target: str = "package",
    order: int = 8,
    check: bool = False,
) -> list[Path]:
    """Write code that lives without gpsq, and return the files that differed.

    With ``check=True`` nothing is written.
    """
    from .files.export import synchronise
    from .generator.emit.targets import files_for

    chosen = as_model(model)
    files = files_for(chosen, order, target)
    return synchronise(Path(folder), f"{chosen.name}-{target}", files, check)


def as_model(model: Model | str) -> Model:
    from .model.families import family
    from .model.model import Model

    if isinstance(model, str) and model in FAMILIES:
        return family(model)
    if not isinstance(model, Model):
        raise InputError(f"expected a gpsq.Model or one of {', '.join(FAMILIES)}, not {model!r}")
    return model


def _evaluator(kernel: Kernel) -> Any:
    if kernel.kind == "correlated":
        from .companions.correlated.system import CorrelatedEvaluator

        return CorrelatedEvaluator(kernel)
    return Evaluator(kernel)
