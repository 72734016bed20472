"""Two classes have one weight to find, and more have a split of the work among them.

Both rest on the conservation laws. Where those fail, a search over solves takes their place.
"""

from collections.abc import Sequence
from typing import Any

from ..runtime import series
from ..runtime.batch import Batch
from ..runtime.errors import InputError, whole_number
from ..runtime.results import Array
from ..solvers.questions import require_buffers, tolerance
from . import admissible as intervals
from . import class_admissible, class_optimum, optimum
from .costs import VARIABLES, Cost
from .searched import admissible as searched_admissible
from .searched import optimum as searched_optimum

# Rounding tries every size of the largest weight, up to this.
MAX_WEIGHT = 1000
# What each kind of target needs of the customers. Overflow is in the unit that a model counts.
MEASURES = {"delay": "delay", "within": "delay", "loss": "loss"}


def optimize(
    batch: Batch,
    cost: object,
    gamma: Any,
    max_weight: int,
    simulation: tuple[int, int | None, float] | None,
    rtol: float | None,
) -> optimum.Optimum:
    search = _minimiser(batch, cost)
    if simulation:
        series.require_two_classes(batch, "the golden-section search over simulations")
        if search is searched_optimum:
            raise InputError(
                'method="simulation" needs the conservation laws, which fail with buffers and '
                "service laws: leave it out, and the search simulates where it must"
            )
    options = *_checked(max_weight, rtol), *filter(None, [simulation])
    found: optimum.Optimum = search.optimize(batch, cost, gamma, *options)
    return found


def cost_at(batch: Batch, weights: Any, cost: object, gamma: Any) -> Array:
    found: Array = _minimiser(batch, cost).cost_at(batch, weights, cost, gamma)
    return found


def admissible(
    batch: Batch, scale: Sequence[str] | None, max_weight: int, rtol: float | None, **given: Any
) -> intervals.Admissible:
    options = _checked(max_weight, rtol)
    search: Any = intervals if batch.kernel.classes == 2 else class_admissible
    if _needs_search(batch, {MEASURES[x] for x in MEASURES if given[x] is not None}):
        search = searched_admissible
    found: intervals.Admissible = search.admissible(batch, scale, *options, **given)
    return found


def equal_delay(batch: Batch) -> Array:
    series.require_two_classes(batch, "equal_delay")
    if _needs_search(batch, {"delay"}):
        return searched_admissible.equal_delay(batch)
    return intervals.equal_delay(batch)


def _checked(max_weight: int, rtol: float | None) -> tuple[int, float | None]:
    return whole_number("max_weight", max_weight, 1, MAX_WEIGHT), tolerance(rtol, None)


def _minimiser(batch: Batch, cost: object) -> Any:
    costs = Cost.each(cost, batch.kernel.classes)
    if _needs_search(batch, {VARIABLES[name] for x in costs for name in x.variables}):
        return searched_optimum
    return optimum if batch.kernel.classes == 2 else class_optimum


def _needs_search(batch: Batch, measures: set[str]) -> bool:
    """Buffers lose work. With service laws, the work no longer gives the lengths and delays."""
    if "loss" in measures:
        require_buffers(batch)
    kernel = batch.kernel
    if kernel.has_laws and "work" in measures:
        series.check_measure(batch, "work")
    is_of_packets = kernel.quantity == "work" and measures - {"work"}
    return bool(kernel.buffers or kernel.has_laws or is_of_packets)
