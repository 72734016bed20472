"""The largest load at which targets can be met, by scaling the parameters of the traffic."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..runtime.batch import Batch
from ..runtime.errors import InputError, warn
from ..runtime.names import SERVICE_RATES, canonical
from ..runtime.progress import progress
from ..runtime.results import Array
from ..solvers.budget import OUT_OF_BUDGET, Budgets

# Rates are proportional to a parameter if halving it halves them, up to rounding.
PROPORTIONAL = 1e-9
# With buffers, the first load that is tried. It is not 1, where an unlimited queue is hardest.
MIDDLE_LOAD = 0.9
# Targets that are met above this load count as met at any.
ENDLESS_LOAD = 100


def rescaled(
    batch: Batch, shape: tuple[int, ...], names: Sequence[str], factor: Any, lenient: bool = True
) -> Batch:
    values = {
        name: np.broadcast_to(batch.values(name).reshape(batch.shape), shape)
        * (factor if name in names else 1)
        for name in batch.kernel.parameters
    }
    extra = None if values else {"the targets": np.zeros(shape)}
    return type(batch)(batch.kernel, values, "nan" if lenient else "raise", extra)


def rate_parameters(batch: Batch, chosen: Sequence[str] | None) -> list[str]:
    """The parameters that grow with the traffic. Halving them all must halve both rates."""
    valid = batch.status == 0

    def rates_match(names: Sequence[str], ratio: float) -> bool:
        halved = rescaled(batch, batch.shape, names, 0.5).rates[:, valid]
        return np.allclose(halved, ratio * batch.rates[:, valid], rtol=PROPORTIONAL, atol=0)

    def is_linear_in(name: str) -> bool:
        half, quarter = (rescaled(batch, batch.shape, [name], x).rates for x in (0.5, 0.25))
        expected = (batch.rates + 2 * quarter)[:, valid]
        return np.allclose(3 * half[:, valid], expected, rtol=PROPORTIONAL, atol=0)

    known = [
        name
        for name in batch.kernel.parameters
        if name not in (*SERVICE_RATES, *batch.kernel.buffers)
    ]
    if chosen is None:
        names = [name for name in known if not rates_match([name], 1)]
        # The chances of changing phase move the rates too, but must not grow with the load.
        if rates_match(linear := list(filter(is_linear_in, names)), 0.5):
            names = linear
    else:
        names = [canonical(name) for name in ([chosen] if isinstance(chosen, str) else chosen)]
    if not set(names) <= set(known) or not rates_match(names, 0.5):
        raise InputError(
            "the largest load needs parameters that both arrival rates are proportional to: "
            f"name them with scale=[...], from {', '.join(known) or 'a model that has some'}"
        )
    return names


def largest_load(
    batch: Batch,
    scale: Sequence[str] | None,
    halvings: int,
    meets: Callable[[Batch, Budgets], Array],
) -> Array:
    """``meets`` says which sets of a batch at a trial load can meet their targets."""
    names = rate_parameters(batch, scale)
    load = (batch.rates / batch.mu).sum(axis=0)
    load[(batch.status != 0) | (load == 0)] = np.nan
    (low, unknown), budgets = np.zeros((2, batch.size)), Budgets()

    def load_at(place: Array) -> Array:
        """With buffers any load may do, so the places from 0 to 1 stand for all of them."""
        with np.errstate(divide="ignore"):
            return MIDDLE_LOAD * place / (1 - place) if batch.kernel.buffers else place

    # Not find_root: it needs finite values at both ends, but loads 0 and 1 have none, and an edge
    # is infinite wherever a class misses even with priority. The answer must also be feasible.
    with progress("gpsq: finding the largest load", halvings, "steps") as advance:
        for step in 0.5 ** np.arange(1, halvings + 1):
            is_settled = (unknown > 0) | (load_at(low) > ENDLESS_LOAD)
            factor = np.where(is_settled, np.nan, load_at(low + step) / load).reshape(batch.shape)
            low += step * (met := meets(rescaled(batch, batch.shape, names, factor), budgets))
            # A load that was not met as the budget ended may still be feasible.
            ended = budgets.ended(np.arange(batch.size)) & (unknown == 0)
            unknown[ended] = step * (2 - met[ended])
            advance(1)
    if unknown.any():
        gap = (load_at(low + unknown) - load_at(low)).max()
        warn(f"{OUT_OF_BUDGET}, so the largest load may be higher by up to {gap:.3g}")
    low[load_at(low) > ENDLESS_LOAD] = 1
    return np.where(low > 0, load_at(low), np.nan).reshape(batch.shape)[()]
