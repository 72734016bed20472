"""What each kind of model supplies to the pipeline. gpsq/kinds.py lists the kinds."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, ClassVar

from ..runtime.errors import InputError

if TYPE_CHECKING:
    from ..runtime.kernel import Kernel
    from .model import Model


class Kind(ABC):
    name: ClassVar[str]
    # The last term of the series in beta that a kernel can hold.
    max_order: ClassVar[int] = 0
    # How many rows of a sweep may be solved between two reports of progress.
    rows_at_once: ClassVar[int] = 1
    # The command that serves this kind, where the general ones do not.
    command: ClassVar[str | None] = None

    @abstractmethod
    def model(self, **entries: Any) -> Model:
        """The model that a file's or a family's entries state."""

    @abstractmethod
    def derive(self, model: Model, order: int) -> Any:
        """Its closed forms."""

    @abstractmethod
    def source(self, model: Model, order: int) -> str:
        """The Cython source of its kernel."""

    def local_source(self, model: Model, order: int) -> str:
        """The same for ``build``, where it may come in parts and lean on the shipped kernels."""
        return self.source(model, order)

    @abstractmethod
    def evaluator(self, kernel: Kernel) -> Any:
        """What a user calls with parameters."""

    def export(self, model: Model, order: int, target: str) -> dict[str, str]:
        """The files of a standalone package or library."""
        raise InputError(f"exports are not available for a {self.name} model: use gpsq.build")
