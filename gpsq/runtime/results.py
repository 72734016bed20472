"""What calculations return. The first axis of an array is the queue."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .readout import Entries, Readout, Tabular, error_text, point_axes, supported, titled

Array = NDArray[Any]


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(Tabular):
    """A ``value``, and an absolute ``error`` of the same shape. As an array it is the value."""

    value: Array
    error: Array

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        if copy is None:  # which NumPy 1 does not accept
            return np.asarray(self.value, dtype=dtype)
        return np.array(self.value, dtype=dtype, copy=copy)

    @property
    def _has_class_axis(self) -> bool:
        return np.ndim(self.value) > 0

    def _columns(self) -> list[Entries]:
        value = Entries("value", self.value, supported, error=self.error)
        return [value, Entries("error", self.error, error_text)]

    def _readout(self, name: str) -> Readout:
        shape = np.shape(self.value)
        axes = point_axes(shape)
        if self._has_class_axis:
            axes = {"class": range(1, shape[0] + 1), **point_axes(shape[1:])}
        return Readout(titled(name, shape), axes, self._columns())

    def _tidy(self) -> list[Readout]:
        return [self._readout(type(self).__name__)]

    def _printed(self) -> list[Readout]:
        table = self._readout(type(self).__name__)
        columns = [x for x in table.columns if x.name != "reason" or not x.is_blank]
        return [table._replace(columns=columns)]


class Total(Estimate):
    """An Estimate for all queues together, which has no queue axis."""

    _has_class_axis = False


@dataclass(frozen=True, eq=False, repr=False)
class Served(Estimate):
    """A ``value`` and its absolute ``error``, with the ``method`` that served each point."""

    method: Array

    @property
    def _has_class_axis(self) -> bool:
        return np.ndim(self.value) > np.ndim(self.method)

    def _columns(self) -> list[Entries]:
        return [*super()._columns(), Entries("method", self.method)]


@dataclass(frozen=True, eq=False, repr=False)
class Mean(Served):
    """Means in ``value``, and their absolute ``error``.

    ``method`` is ``"pade"``, ``"exact"``, ``"projection"`` or ``"simulation"``. ``reason`` says why
    a point is NaN, or is empty. These two have one entry a point, and so no queue axis.
    """

    reason: Array

    def _columns(self) -> list[Entries]:
        return [*super()._columns(), Entries("reason", self.reason)]


@dataclass(frozen=True, eq=False)
class Moments:
    """Each queue length's ``mean`` and ``variance``, and their ``covariance``, under priority."""

    mean: Array
    variance: Array
    covariance: Array

    @property
    def total_mean(self) -> Array:
        """The mean of both queues together."""
        return np.asarray(self.mean.sum(axis=0))

    @property
    def total_variance(self) -> Array:
        """The variance of both queues together."""
        return np.asarray(self.variance.sum(axis=0) + 2 * self.covariance)
