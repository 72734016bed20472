"""One parameter set, with the moments that every method starts from."""

from functools import cached_property

import numpy as np

from ._exact import Problem
from .batch import Batch
from .names import SERVICE_RATES
from .refined import doubt_of_means
from .results import Array

_POWERS = tuple(
    zip(*((i, total - i) for total in (1, 2, 3) for i in range(total + 1)), strict=True)
)


def moments_at_ends(batch: Batch, params: Array) -> tuple[Array, Array]:
    """The kernel's rows of moments at beta = 0 and at 1, for these columns of parameters."""
    count = params.shape[1]
    first, last = np.empty((14, count)), np.empty((5, count))
    batch.kernel.module.moments(params, 0, count, 0, first)
    batch.kernel.module.moments(params, 0, count, 1, last)
    return first, last


class Case(Problem):
    """``priority[end]`` holds the means, variances and covariance at beta = end."""

    def __init__(self, batch: Batch, index: int) -> None:
        self.arrivals = arrivals = batch.arrivals(index)
        if refined := batch.refined.get(index):
            first, last = refined.moments(0), refined.moments(1)
        else:
            rows = moments_at_ends(batch, arrivals.params[:, None])
            first, last = rows[0].ravel().tolist(), rows[1].ravel().tolist()
        self.priority, self._taylor = (first[:5], last[:5]), first[5:]
        mu, doubt = [batch.values(name).item(index) for name in SERVICE_RATES], 0.0
        if batch.doubt is not None:
            doubt = float(doubt_of_means(batch.doubt[index], (arrivals.rates / mu).sum()))
        formula = arrivals.source.ARRIVALS, arrivals.params, arrivals.discrete
        super().__init__(*formula, mu, arrivals.rates.tolist(), first, last, doubt)

    @cached_property
    def taylor(self) -> Array:
        """Taylor coefficients of Λ at (1, 1), to total degree 3."""
        table = np.zeros((4, 4))
        table[_POWERS] = self._taylor
        return table
