"""A priority queue fed by another node: its chain, its distributions and its simulation."""

from typing import Any

import numpy as np

from ...runtime.arrays import common_shape, place, real_array, require
from ...runtime.arrivals import Arrivals
from ...runtime.errors import InputError
from ...runtime.results import Array, Estimate
from ...simulation import _simulate, plain_pair, sampling
from ...solvers.tails import Tail

# A probability may lie this far outside [0, 1] by rounding.
PROBABILITY_SLACK = 1e-12
# Convergence slows as the load nears 1. What is left shows in the check against the mean.
MAX_ITERATIONS = 200_000
# Lets through probabilities that were typed to ten digits.
ROW_SLACK = 1e-9
# Nearly equal eigenvalues are held apart, so that their divided difference keeps its digits.
LEAST_EIGENVALUE_SPLIT = 1e-6
# An iteration that changes by less than this is at rounding.
CONVERGED_CHANGE = 1e-16
# Below this, a change that no longer shrinks is rounding too.
STALLED_CHANGE = 1e-13
# Keeps the memory of a chain that hardly mixes finite.
LEAST_SPECTRAL_GAP = 1e-12


def checked_transitions(transitions: Any) -> Array:
    e = real_array("transitions", transitions)
    if e.shape[-2:] != (3, 3):
        raise InputError(f"transitions must be a 3 by 3 matrix, or an array of them, not {e.shape}")
    require(
        "each transition probability",
        e,
        (e >= -PROBABILITY_SLACK) & (e <= 1 + PROBABILITY_SLACK),
        "in [0, 1]",
    )
    totals = e.sum(axis=-1)
    require("the sum of each row of transitions", totals, np.abs(totals - 1) <= ROW_SLACK, "1")
    e = np.maximum(e, 0)
    e /= e.sum(axis=-1, keepdims=True)
    if (split := spanning_trees(e).sum(axis=0) == 0).any():
        raise InputError(
            "the chain has two closed sets of states, so its long run depends on where it starts"
            + place(int(split.argmax()), split.shape)
        )
    return e


def spanning_trees(e: Array) -> Array:
    others = ((0, 1, 2), (1, 2, 0), (2, 0, 1))
    return np.array(
        [
            e[..., j, i] * e[..., k, i] + e[..., j, k] * e[..., k, i] + e[..., k, j] * e[..., j, i]
            for i, j, k in others
        ]
    )


def occupancy(e: Array) -> Array:
    """The stationary distribution as [state, ...], by the Markov chain tree theorem."""
    trees = spanning_trees(e)
    return trees / trees.sum(axis=0)


def transitions_from(internal: Any, residence: Any) -> Array:
    """The chain with these rates and mean residence times, in which e0(1) = e2(1)."""
    if not isinstance(internal, list | tuple | np.ndarray) or len(internal) != 2:
        raise InputError("internal must be the pair of internal arrival rates")
    times = residence if isinstance(residence, list | tuple) else [residence] * 3
    if len(times) != 3:
        raise InputError("residence must be one time, or a tuple of three, for states 0, 1 and 2")
    arrays = [
        *(real_array("internal", x) for x in internal),
        *(real_array("residence", x) for x in times),
    ]
    shape = common_shape(
        dict(zip(("rate 1", "rate 2", "L0", "L1", "L2"), (x.shape for x in arrays), strict=True))
    )
    p1, p2, *stays = (np.broadcast_to(x, shape) for x in arrays)
    for rate in (p1, p2):
        require("an internal rate", rate, rate >= 0, "at least 0")
    require("the sum of the internal rates", p1 + p2, p1 + p2 < 1, "below 1")
    for stay in stays:
        require("a residence time", stay, stay >= 1, "at least 1 slot")
    p0, (out0, out1, out2) = 1 - p1 - p2, (1 / stay for stay in stays)
    into1 = p1 * out1 / (1 - p1)
    e02, e20 = out0 - into1, out2 - into1
    # The flows from state 1 to states 0 and 2, which balance those states.
    flow10, flow12 = p0 * out0 - p2 * e20, p2 * out2 - p0 * e02
    limits = (
        (e02, "e0(2)", "state 0 lasts too long for how often state 1 must be entered from it"),
        (e20, "e2(0)", "state 2 lasts too long for how often state 1 must be entered from it"),
        (flow10, "e1(0)", "state 2 alone enters state 0 more often than state 0 is left"),
        (flow12, "e1(2)", "state 0 alone enters state 2 more often than state 2 is left"),
    )
    for value, name, why in limits:
        if (bad := value < -PROBABILITY_SLACK).any():
            i = int(bad.argmax())
            raise InputError(
                f"internal rates ({p1.flat[i]:g}, {p2.flat[i]:g}) with residence times "
                f"({', '.join(f'{stay.flat[i]:g}' for stay in stays)}) are infeasible"
                f"{place(i, shape)}: {name} would be negative, because {why}"
            )
    e12 = np.clip(np.divide(flow12, p1, out=np.zeros(shape), where=p1 > 0), 0, out1)
    rows = [[1 - out0, into1, e02], [out1 - e12, 1 - out1, e12], [e20, into1, 1 - out2]]
    return checked_transitions(np.moveaxis(np.array(rows), (0, 1), (-2, -1)))


class Marginals:
    """Generating functions for one parameter set. Inside, the class on top comes first."""

    def __init__(self, arrivals: Arrivals, transitions: Array, high: int) -> None:
        states = [0, high, 3 - high]
        self._e = transitions[np.ix_(states, states)]
        self._arrivals, self._high = arrivals, high
        self._rates = occupancy(self._e)[1:] + arrivals.rates[[high - 1, 2 - high]]
        self._empty = np.array([1 - self._rates.sum(), 0])

    def tail(self, queue: int | None, mean: float) -> Tail:
        """Of one queue, or of the total. The known mean gives an independent check."""
        pgf = self._total if queue is None else self._top if queue == self._high else self._low
        tail = Tail.invert(lambda w: (pgf(1 + w) - 1) / w, mean)
        return Tail(tail.values, max(tail.error, abs(tail.values.sum() - mean) / (1 + 30 * mean)))

    def _pgf(self, z1: Array, z2: Array) -> Array:
        return 1 + self._arrivals(*(z1 - 1, z2 - 1)[:: 1 if self._high == 1 else -1])

    def _joint(self, z1: Array, z2: Array, boundary: Array) -> Array:
        """U, given the entries for states 0 and 2 of r in Q·(z1·I - B) = r."""
        marks = np.stack([np.ones_like(z1), z1, z2], axis=-1)
        b = self._pgf(z1, z2)[:, None, None] * self._e * marks[:, None, :]
        totals = np.linalg.solve(z1[:, None, None] * np.eye(3) - b, b.sum(axis=2, keepdims=True))
        return (boundary * totals[:, ::2, 0]).sum(axis=1)

    def _total(self, z: Array) -> Array:
        return self._joint(z, z, np.outer(z - 1, self._empty))

    def _top(self, z: Array) -> Array:
        g = self._first_passage(np.ones(1, complex))[0].real
        idle = (1 - self._rates[0]) * np.array([g[1, 0], g[0, 1]]) / (g[1, 0] + g[0, 1])
        return self._joint(z, np.ones_like(z), np.outer(z - 1, idle))

    def _low(self, z: Array) -> Array:
        g = self._first_passage(z)
        source = (1 - z)[:, None] * (self._empty @ g)
        idle = np.linalg.solve((g - z[:, None, None] * np.eye(2)).swapaxes(1, 2), source[..., None])
        return self._joint(np.ones_like(z), z, (1 / z - 1)[:, None] * (idle[..., 0] - self._empty))

    def _reduced(self, z1: Array, z2: Array) -> Array:
        """The matrix M on states 0 and 2, with the visits to state 1 summed."""
        e, a = self._e, self._pgf(z1, z2)[:, None, None]
        m = a * (e[::2, ::2] + np.outer(e[::2, 1], e[1, ::2]) * a / (1 - a * e[1, 1]))
        m[:, :, 1] *= z2[:, None]
        return m

    def _first_passage(self, z2: Array) -> Array:
        """The least solution of G = M(G). Its eigenvalues are Y1 and Y2, and never need sorting."""
        g, active = np.zeros((z2.size, 2, 2), complex), np.arange(z2.size)
        before = np.full(z2.size, np.inf)
        for _ in range(MAX_ITERATIONS):
            old, z = g[active], z2[active]
            middle = (old[:, 0, 0] + old[:, 1, 1]) / 2
            half = np.sqrt((old[:, 0, 0] - middle) ** 2 + old[:, 0, 1] * old[:, 1, 0])
            half[np.abs(half) < LEAST_EIGENVALUE_SPLIT] = LEAST_EIGENVALUE_SPLIT
            above, below = self._reduced(middle + half, z), self._reduced(middle - half, z)
            centred = (old - middle[:, None, None] * np.eye(2)) / half[:, None, None]
            g[active] = (above + below) / 2 + (above - below) / 2 @ centred
            change = np.abs(g[active] - old).max(axis=(1, 2))
            moving = (change > CONVERGED_CHANGE) & ((change > STALLED_CHANGE) | (change < before))
            active, before = active[moving], change[moving]
            if not active.size:
                break
        return g


def simulate(
    arrivals: Arrivals, e: Array, high: int, slots: int, seeds: Array, mean: float, tail: int | None
) -> Estimate:
    masses = arrivals.masses()
    first, second = np.nonzero(masses)
    effects = plain_pair.effects_of(
        *(np.add.outer(x, np.eye(3)[j]).ravel() for j, x in ((1, first), (2, second)))
    )
    external, chain = sampling.Sampler(masses[first, second], seeds[:1].copy()), seeds[1:2].copy()
    cumulative, state = np.cumsum(e, axis=1), 0

    def source(count: int) -> Array:
        nonlocal state
        state = _simulate.modulate(chain, cumulative, state, events := external(count))
        return events

    rates = occupancy(e)[1:] + arrivals.rates
    memory = 1 / max(1 - np.sort(np.linalg.eigvals(e).real)[1], LEAST_SPECTRAL_GAP)
    relaxation = memory + 2 * mean / (1 - rates.sum())
    warm_up = sampling.warm_up_for(slots, relaxation, min(filter(None, rates), default=1))
    return plain_pair.run(
        source, effects, (1, 1), np.array([2.0 - high]), seeds[2:], slots, warm_up, tail
    )
