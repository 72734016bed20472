"""What the evaluators and the systems of every kind of model have in common."""

from collections.abc import Mapping
from typing import Any

from .runtime.batch import Batch
from .runtime.kernel import Kernel
from .runtime.refined import HAS_MORE_DIGITS, REFINERS, Refined
from .runtime.results import Array


def _precise(kernel: Kernel, params: Array, slack: float) -> Refined:
    from .batches.precise import Precise, remembered

    return remembered(Precise, kernel, params.tobytes(), slack)


if HAS_MORE_DIGITS:
    REFINERS["gps"] = _precise


class Compiled:
    """A compiled model, and what it says about itself.

    ``name``, ``pgf``, ``time`` and ``classes`` are the model's, and ``order`` is that of the
    compiled series.
    ``parameters`` names what a call must give, and ``fixed`` holds the values that
    were built in. ``kernel`` is the compiled code: get these objects from ``load`` or
    ``build``.
    """

    def __init__(self, kernel: Kernel) -> None:
        self._kernel = kernel
        self.name = kernel.name
        self.pgf = kernel.pgf
        self.time = kernel.time
        self.order = kernel.order
        self.classes = kernel.classes
        self.parameters = kernel.parameters
        self.fixed = dict(kernel.fixed)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.name!r} of ({', '.join(self.parameters)})>"


def batch_of(kernel: Kernel, given: Mapping[str, Any], on_invalid: str) -> Batch:
    if kernel.has_series:
        return Batch(kernel, given, on_invalid)
    from .batches.source_batch import SourceBatch

    if not "".join(given).isascii():
        # μ3 is a spelling of mu3 only where that is a service rate.
        spellings = {rate.replace("mu", "μ"): rate for rate in kernel.service_rates}
        given = {x if spellings.get(x, x) in given else spellings[x]: v for x, v in given.items()}
    return SourceBatch(kernel, given, on_invalid)


class Parametrised:
    """Checked parameter sets."""

    def __init__(self, batch: Batch) -> None:
        self._batch = batch

    @property
    def shape(self) -> tuple[int, ...]:
        """The broadcast shape of the parameters; () for one parameter set."""
        return self._batch.shape

    @property
    def parameters(self) -> dict[str, Array]:
        """Each parameter's values by name, broadcast to ``shape``."""
        batch = self._batch
        return {
            name: batch.values(name).reshape(self.shape).copy() for name in batch.kernel.parameters
        }

    @property
    def valid(self) -> Array:
        """Whether each parameter set is a stable system with a true pgf."""
        return (self._batch.status == 0).reshape(self.shape)

    @property
    def reason(self) -> Array:
        """Why each parameter set is invalid, or an empty string."""
        return self._batch.reasons.reshape(self.shape).copy()

    def __repr__(self) -> str:
        batch = self._batch
        where = f" of shape {self.shape}" if self.shape else batch.describe(0)
        return f"<{type(self).__name__} {batch.kernel.name!r}{where}>"
