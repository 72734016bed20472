"""What calculations return. The first axis of an array is the queue."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


@dataclass(frozen=True, eq=False)
class Estimate:
    """A ``value``, and an absolute ``error`` of the same shape. As an array it is the value."""

    value: Array
    error: Array

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        if copy is None:  # which NumPy 1 does not accept
            return np.asarray(self.value, dtype=dtype)
        return np.array(self.value, dtype=dtype, copy=copy)


@dataclass(frozen=True, eq=False)
class Served(Estimate):
    """A ``value`` and its absolute ``error``, with the ``method`` that served each point."""

    method: Array


@dataclass(frozen=True, eq=False)
class Mean(Served):
    """Means in ``value``, and their absolute ``error``.

    ``method`` is ``"pade"``, ``"exact"``, ``"projection"`` or ``"simulation"``. ``reason`` says why
    a point is NaN, or is empty. These two have one entry a point, and so no queue axis.
    """

    reason: Array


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
