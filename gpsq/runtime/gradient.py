"""Means with their derivatives, as gpsq and exported packages return them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .readout import Entries, Readout, error_text, point_axes, supported, titled
from .results import Array, Estimate

# The error that parameter·derivative/mean may have, where the user names none.
GRADIENT_RTOL = 1e-3


class ByWeight(Estimate):
    """An Estimate as [class, weight, ...]."""

    def _readout(self, name: str) -> Readout:
        table, shape = super()._readout(name), self.value.shape
        axes = {"class": table.axes["class"], "weight": range(1, shape[1] + 1)}
        return table._replace(axes=axes | point_axes(shape[2:]))


@dataclass(frozen=True, eq=False, repr=False)
class Gradient(Estimate):
    """The means in ``value``, their absolute ``error``, and their derivatives.

    ``parameters`` maps each parameter's name to an Estimate as [class, ...]. ``weights`` is an
    Estimate as [class, weight, ...].
    """

    parameters: dict[str, Estimate]
    weights: Estimate

    @classmethod
    def _of_columns(cls, means: Estimate, names: Sequence[str], slopes: Estimate) -> "Gradient":
        """``slopes`` is [class, column, ...], with the parameters and then the weights."""
        value, error, count = slopes.value, slopes.error, len(names)
        parameters = {name: Estimate(value[:, i], error[:, i]) for i, name in enumerate(names)}
        weights = ByWeight(value[:, count:], error[:, count:])
        return cls(means.value, means.error, parameters, weights)

    def _stacked(self) -> tuple[list[str], Array, Array]:
        """The quantities' names, and their values and errors as [quantity, class, ...]."""
        rows = {"mean": Estimate(self.value, self.error)}
        rows |= {f"d/d {name}": x for name, x in self.parameters.items()}
        for k in range(len(self.value)):
            slopes = Estimate(self.weights.value[:, k], self.weights.error[:, k])
            rows[f"d/d weight {k + 1}"] = slopes
        value = np.array([x.value for x in rows.values()])
        return list(rows), value, np.array([x.error for x in rows.values()])

    def _tidy(self) -> list[Readout]:
        names, value, error = self._stacked()
        axes = {"quantity": names, **self._readout("").axes}
        return [Readout("", axes, Estimate(value, error)._columns())]

    def _printed(self) -> list[Readout]:
        (names, value, error), shape = self._stacked(), self.value.shape[1:]
        columns = [
            Entries(f"class {j + 1}", value[:, j], _with_error, error=error[:, j])
            for j in range(len(self.value))
        ]
        return [
            Readout(titled("Gradient", shape), {"quantity": names, **point_axes(shape)}, columns)
        ]


def _with_error(value: float, error: float) -> str:
    return f"{supported(value, error)} +- {error_text(error)}" if np.isfinite(value) else str(value)
