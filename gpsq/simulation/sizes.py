"""A Traffic's service times: as tables to draw from, and their moments."""

from typing import NamedTuple

import numpy as np

from ..runtime.errors import InputError
from ..runtime.results import Array
from ..runtime.service import ServiceLaw, ServiceTerm
from ..runtime.traffic import Traffic

# An exponential time's fourth moment, over the square of its second.
EXPONENTIAL_SPREAD = 6


class SizeTables(NamedTuple):
    """Class j has the terms from ``first_term[j]``, and a term the stages from its ``first_stage``.

    Times are in the simulator's unit. ``means`` has one for each class.
    """

    first_term: Array
    cumulative: Array
    constants: Array
    first_stage: Array
    stage_means: Array
    means: Array


def size_tables(traffic: Traffic, unit: float) -> SizeTables:
    laws = [*map(_terms, traffic.service or ())] or [[ServiceTerm(1, 1, ())]] * traffic.classes
    terms = [term for law in laws for term in law]
    sums = [np.cumsum([term.chance for term in law], dtype=float) for law in laws]
    rates = np.array([*(rate for term in terms for rate in term.rates), 1.0])  # never empty
    return SizeTables(
        np.cumsum([0, *map(len, laws)], dtype=np.int64),
        np.concatenate([x / x[-1] for x in sums]),
        np.array([term.constant for term in terms]) / unit,
        np.cumsum([0, *(len(term.rates) for term in terms)], dtype=np.int64),
        1 / (rates * unit),
        1 / (traffic.mu * unit),
    )


def _terms(law: ServiceLaw) -> list[ServiceTerm]:
    if law.slots is None:
        return [term for term in law.terms if term.chance > 0]
    if law.slots[0] > 0:
        raise InputError("packets are simulated only if each takes at least one slot")
    return [ServiceTerm(chance, k, ()) for k, chance in enumerate(law.slots.tolist()) if chance > 0]


def service_variance(traffic: Traffic) -> float:
    """What the service times add to the variance of the work that comes in a unit of time."""
    if traffic.service is None:
        return float(traffic.rho @ (1 / traffic.mu - traffic.discrete))
    return float(traffic.rates @ [law.moment(2) - law.mean**2 for law in traffic.service])


def large_packets(traffic: Traffic) -> Array:
    """For each class, the frequency of the packets that make up most of its sizes' squares."""
    if traffic.service is None:
        return np.full(traffic.classes, np.inf)
    shares = [min(EXPONENTIAL_SPREAD * x.moment(2) ** 2 / x.moment(4), 1) for x in traffic.service]
    return np.where(traffic.rates > 0, traffic.rates * shares, np.inf)
