"""The projection at all the points of a grid that C can read, without the GIL and among threads."""

from collections.abc import Callable, Iterator

import numpy as np

from ..runtime._projection import Batched, Outcome
from ..runtime.results import Array
from ..runtime.solves import share
from ..runtime.weights import WeightsGrid
from .aims import Aim

# A set, a setting of the weights, the points that share both, and what was found for them so far.
Unsettled = tuple[int, float, Array, Outcome | None]


def first_pass(
    points: WeightsGrid,
    aim: Aim | None,
    tables: tuple[Array, Array, Array],
    advance: Callable[[int], None],
) -> Iterator[Unsettled]:
    """Fill the values, errors and methods, and yield what is left for a Solver."""
    batch, width = points.batch, points.beta.shape[1]
    # With laws of service, the Solver knows which questions the projection can take.
    is_for_solver = aim is not None and (aim.method == "simulation" or batch.kernel.has_laws)
    if aim is None or is_for_solver or not (native := batch.native_sets).any():
        yield from ((*group, None) for group in points.distinct())
        return
    for index in (~native).nonzero()[0].tolist():
        yield from ((*group, None) for group in points.distinct_in(index))
    served = native.repeat(width) if points.bad is None else native[:, None] & ~points.bad
    if not (places := served.ravel().nonzero()[0]).size:
        return
    numbers, schedules = points.numbered(places)
    keys = places // width * len(schedules) + numbers
    places, keys = places[order := keys.argsort(kind="stable")], keys[order]
    starts = np.concatenate([[True], keys[1:] != keys[:-1], [True]]).nonzero()[0]
    sets, numbers = np.divmod(keys[starts[:-1]], len(schedules))
    value, error = (table.reshape(len(table), -1) for table in tables[:2])
    error[:, places] = np.inf
    solves = Batched(
        batch.native_model,
        batch.params,
        (np.array([x.weights for x in schedules], float), np.array([x.tiers for x in schedules])),
        (sets, numbers, places, starts),
        aim,
        next(iter(points.others.values()), value[0]).ravel(),
        value,
        error,
    )
    # Progress is in points. Those that go on to a Solver are taken back below.
    each = len(places) // len(sets)
    share(len(sets), solves.solve, lambda groups: advance(groups * each), 1)
    projected = solves.projected.repeat(starts[1:] - starts[:-1])
    tables[2].reshape(-1)[places] = np.where(projected, "projection", "exact")
    if not (short := aim.short(value, error)).any():
        return
    is_open = np.logical_or.reduceat(short[:, places].any(axis=0), starts[:-1])
    if aim.is_gradient:  # it has no rivals, so only more memory can help
        is_open &= (solves.cramped != 0) | np.isnan(solves.spent)
    unsettled = is_open.nonzero()[0]
    advance(-each * len(unsettled))
    for group in unsettled.tolist():
        own, found = places[starts[group] : starts[group + 1]], None
        if not np.isnan(spent := float(solves.spent[group])):
            known = (x[:, own[0]].copy() if aim.order else x[:, own] for x in (value, error))
            if aim.is_gradient:
                known = (x[:, own[0]].reshape(aim.classes, -1).copy() for x in (value, error))
            cramped = bool(solves.cramped[group])
            found = Outcome(
                next(known), next(known), int(solves.projected[group]), spent, 0, cramped
            )
        yield int(sets[group]), points.beta.item(own[0]), own % width, found
