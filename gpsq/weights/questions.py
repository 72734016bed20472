"""Two classes have one weight to find, and more have a split of the work among them."""

from collections.abc import Sequence
from typing import Any

from ..runtime import series
from ..runtime.batch import Batch
from ..runtime.results import Array
from . import admissible as intervals
from . import optimum


def optimize(
    batch: Batch,
    cost: object,
    gamma: Any,
    max_weight: int,
    simulation: tuple[int, int | None, float] | None,
    rtol: float | None,
) -> optimum.Optimum:
    if simulation:
        series.require_two_classes(batch, "the golden-section search over simulations")
    if batch.kernel.classes == 2:
        return optimum.optimize(batch, cost, _equal_if_none(gamma), max_weight, simulation)
    from . import class_optimum

    return class_optimum.optimize(batch, cost, gamma, max_weight, rtol)


def cost_at(batch: Batch, weights: Any, cost: object, gamma: Any) -> Array:
    if batch.kernel.classes == 2:
        return optimum.cost_at(batch, weights, cost, _equal_if_none(gamma))
    from . import class_optimum

    return class_optimum.cost_at(batch, weights, cost, gamma)


def admissible(
    batch: Batch, scale: Sequence[str] | None, max_weight: int, rtol: float | None, **given: Any
) -> intervals.Admissible:
    if batch.kernel.classes == 2:
        return intervals.admissible(batch, scale, max_weight, **given)
    from . import class_admissible

    return class_admissible.admissible(batch, scale, max_weight, rtol, **given)


def _equal_if_none(gamma: Any) -> Any:
    return 0.5 if gamma is None else gamma
