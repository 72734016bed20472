"""How the pipeline handles a priority queue fed by another node."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from ...model.kind import Kind
from ...runtime.errors import InputError, require_two

if TYPE_CHECKING:
    from ...model.model import Model
    from ...runtime.kernel import Kernel
    from .equations import CorrelatedDerivation
    from .system import CorrelatedEvaluator


class Correlated(Kind):
    name = "correlated"
    command = "correlated"

    def model(self, **entries: Any) -> Model:
        from .model import CorrelatedModel

        if entries.pop("time") != "discrete" or "service" in entries:
            raise InputError("a correlated model is in discrete time, with service in one slot")
        if entries.pop("buffers", False):
            raise InputError("a correlated model has no buffers")
        require_two(entries.pop("classes", 2), "a correlated model")
        return CorrelatedModel(**entries)

    def derive(self, model: Model, order: int) -> CorrelatedDerivation:
        from .equations import CorrelatedDerivation

        return CorrelatedDerivation(model)

    def source(self, model: Model, order: int) -> str:
        from ...generator.emit.source import cython_source
        from .equations import correlated_program

        return cython_source(model, order, correlated_program(model))

    def evaluator(self, kernel: Kernel) -> CorrelatedEvaluator:
        from .system import CorrelatedEvaluator

        return CorrelatedEvaluator(kernel)
