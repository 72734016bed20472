"""Three independent classes as a matrix-geometric chain, from the definition and not from gpsq.

One queue is the level, and has no limit. The other two are cut off where they are short. Every
mass comes from sums of positive terms and inverses of M-matrices, so a rare class keeps its digits.
"""

from dataclasses import dataclass
from itertools import product
from math import isqrt

import numpy as np
from scipy import linalg, special

from .laws import Array
from .tally import Known
from .truth import Truth

# The two chains keep the states that are at least this likely, relative to one customer in each.
EDGE_MASSES = (1e-9, 1e-11)
# Each customer counts as at least this likely, so the larger chain has more of a rare class too.
LEAST_DECAY = 1e-5
PILOT_LENGTH, MOST_STATES = 4, 400
NEGLIGIBLE_BATCH, LARGEST_BATCH = 1e-18, 90
RESIDUAL, MOST_STEPS, REMEMBERED_STEPS = 2e-14, 150, 30
# The residual of a move into a rare state is scaled up, and so is its rounding.
MAGNIFIED_ROUNDING = 100
ROUNDING = 1e-10


class OutOfReach(ArithmeticError):
    """The chain would be too large, or did not settle."""


@dataclass(frozen=True)
class Case:
    """A shipped family of three classes. The queue ``long`` is the level."""

    family: str
    lam: tuple[float, ...]
    weights: tuple[float, ...]
    long: int
    mu: tuple[float, ...] = (1.0, 1.0, 1.0)
    tiers: tuple[int, ...] = (1, 1, 1)
    peak: tuple[float, ...] = ()
    burst: tuple[float, ...] = ()

    @property
    def params(self) -> dict[str, float]:
        names = ("lam", "mu", "peak", "burst")
        return {f"{x}{j + 1}": value for x in names for j, value in enumerate(getattr(self, x))}


def _source(case: Case, j: int, clock: float) -> tuple[Array, Array]:
    """The chances ``batches[phase, size]`` in a step, and the moves of the phase."""
    lam, sizes, moves = case.lam[j] / clock, np.arange(LARGEST_BATCH), np.ones((1, 1))
    if case.family == "onoff":
        start, stop = lam / (case.peak[j] - lam) / case.burst[j], 1 / case.burst[j]
        moves = np.array([[1 - start, start], [stop, 1 - stop]])
        on = np.exp(-case.peak[j]) * case.peak[j] ** sizes / special.factorial(sizes)
        batches = np.array([sizes == 0, on])
    elif case.family == "poisson":
        batches = np.exp(-lam) * lam ** sizes[None] / special.factorial(sizes)
    elif case.family == "bernoulli":
        batches = np.array([[1 - lam, lam]])
    else:
        batches = (lam / (1 + lam)) ** sizes[None] / (1 + lam)
    largest = batches.max(axis=0)
    return batches[:, largest > NEGLIGIBLE_BATCH * largest[1]], moves


def _polynomial(coefficients: Array, matrix: Array) -> Array:
    """By Paterson and Stockmeyer."""
    stride = isqrt(len(coefficients) - 1) + 1
    powers = [np.eye(len(matrix)), matrix]
    while len(powers) <= stride:
        powers.append(powers[-1] @ matrix)
    padded = np.append(coefficients, np.zeros(-len(coefficients) % stride))
    *lower, total = np.tensordot(padded.reshape(-1, stride), powers[:stride], 1)
    for part in reversed(lower):
        total = total @ powers[stride] + part
    return total


class LevelChain:
    """A step is service, and then arrivals. A state is a row of ``lengths``, and the phases.

    In continuous time a step is a tick of a Poisson clock, which brings a service or a short
    queue's arrival or nothing. The level's arrivals between two ticks are geometric, and a tick
    sees the stationary distribution.
    """

    def __init__(self, case: Case, lengths: Array) -> None:
        self.case, self.short = case, [j for j in range(3) if j != case.long]
        self.ticking = case.family == "continuous"
        self.clock = max(case.mu) + sum(case.lam[j] for j in self.short) if self.ticking else 1.0
        self.lengths, self.numbers = lengths, {tuple(x): i for i, x in enumerate(lengths.tolist())}
        self.sources = [_source(case, j, self.clock) for j in range(3)]
        self.phases = np.array(list(product(*(range(len(moves)) for _, moves in self.sources))))
        self.size = len(self.phases) * len(lengths)
        if self.size > MOST_STATES:
            raise OutOfReach(f"{self.size} states")
        self.idle, _ = self._service(level_busy=False)
        self.stay, self.down = self._service(level_busy=True)
        self.others = np.eye(self.size) if self.ticking else self._short_arrivals()
        self.own_phase = np.repeat(self.phases[:, case.long], len(lengths))
        self.batches = self.sources[case.long][0][self.own_phase]

    def _step(self, axis: int, change: int) -> Array:
        """The matrix that adds ``change`` to a short queue, where the chain has such a state."""
        moved = (self.lengths + change * np.eye(2, dtype=int)[axis]).tolist()
        return np.eye(len(moved))[[self.numbers.get(tuple(x), i) for i, x in enumerate(moved)]]

    def _service(self, level_busy: bool) -> tuple[Array, Array]:
        """The moves that keep the level, and those that lower it."""
        case, busy = self.case, np.insert(self.lengths > 0, self.case.long, level_busy, axis=1)
        top = np.where(busy, case.tiers, np.inf).min(axis=1, keepdims=True)
        claims = busy * (top == case.tiers) * case.weights
        shares = claims / np.maximum(claims.sum(axis=1, keepdims=True), 1e-300)
        served = shares * case.mu / self.clock
        unserved = shares @ (1 - np.array(case.mu) / self.clock) + ~busy.any(axis=1)
        stay = np.diag(unserved)
        stay += sum(served[:, [j]] * self._step(axis, -1) for axis, j in enumerate(self.short))
        if self.ticking:
            for axis, j in enumerate(self.short):
                stay += case.lam[j] / self.clock * (self._step(axis, 1) - np.eye(len(stay)))
        eye = np.eye(len(self.phases))
        return np.kron(eye, stay), np.kron(eye, np.diag(served[:, case.long]))

    def _short_arrivals(self) -> Array:
        """The arrivals of the short queues, and every change of phase."""
        ups, rows = [self._step(axis, 1) for axis in range(2)], []
        for phase in self.phases:
            first, second = (
                _polynomial(self.sources[j][0][phase[j]], up)
                for j, up in zip(self.short, ups, strict=True)
            )
            moves = np.prod(
                [x[1][phase[j], self.phases[:, j]] for j, x in enumerate(self.sources)], 0
            )
            rows.append(np.kron(moves, first @ second))
        return np.vstack(rows)

    def _improved(self, passage: Array) -> Array:
        rise = np.zeros_like(passage)
        for phase, batches in enumerate(self.sources[self.case.long][0]):
            if batches[1:].any():
                rows = self.own_phase == phase
                rise[rows] = self.others[rows] @ _polynomial(batches[1:], passage)
        none, down = self.batches[:, :1] * self.others, np.diag(self.down)[:, None]
        back = self.stay @ (none + rise @ passage) + down * rise
        # The transpose needs no exchange of rows, which would cost the small entries their digits.
        factors = linalg.lu_factor((np.eye(self.size) - back).T)
        return np.asarray(linalg.lu_solve(factors, down * none, trans=1))

    def _passage(self) -> Array:
        """The state in which the level is first one lower, by Anderson's acceleration."""
        loads = np.array(self.case.lam)[self.short]
        rarity = np.tile(np.where(self.lengths > 0, loads, 1).prod(axis=1), len(self.phases))
        scale = np.sqrt(np.maximum(1, rarity[:, None] / rarity)).ravel()
        moves, changes = np.zeros((2, REMEMBERED_STEPS, self.size**2))
        gram, passage, last = np.zeros((REMEMBERED_STEPS,) * 2), np.eye(self.size), None
        for step in range(MOST_STEPS):
            better = self._improved(passage).ravel()
            residual = (better - passage.ravel()) * scale
            if (np.abs(residual) < RESIDUAL * np.minimum(scale, MAGNIFIED_ROUNDING)).all():
                return better.reshape(passage.shape)
            if last:
                slot, used = (step - 1) % REMEMBERED_STEPS, min(step, REMEMBERED_STEPS)
                norm = np.linalg.norm(residual - last[1]) + np.finfo(float).tiny
                moves[slot], changes[slot] = (better - last[0]) / norm, (residual - last[1]) / norm
                gram[slot, :used] = gram[:used, slot] = changes[:used] @ changes[slot]
                mix = np.linalg.lstsq(gram[:used, :used], changes[:used] @ residual, 1e-13)[0]
            passage = (better - mix @ moves[:used] if last else better).reshape(passage.shape)
            last = better, residual
        raise OutOfReach("the first passage did not settle")

    def solve(self, levels: tuple[int, ...]) -> tuple[list[Array], list[Array]]:
        """Means, variances and tails by Ramaswami's formula, and the short queues' masses."""
        passage, eye = self._passage(), np.eye(self.size)
        # lands[k]: k or more arrive, and the level comes back down to k above its start.
        lands = [0 * eye]
        for chances in self.batches.T[::-1]:
            lands.insert(0, chances[:, None] * self.others + lands[0] @ passage)
        land, sizes = np.array(lands), np.arange(len(lands))
        balance, empty = (eye - self.idle @ land[0]).T, np.ones(self.size)
        empty[1:] = np.linalg.solve(balance[1:, 1:], -balance[1:, 0])
        starts = empty @ self.idle @ land[1:]
        rises = [
            self.stay @ np.tensordot(sizes**d, land, 1)
            + self.down @ np.tensordot(sizes[:-1] ** d, land[1:], 1)
            for d in range(3)
        ]
        inverse = linalg.lu_factor((eye - rises[0]).T)
        busy = linalg.lu_solve(inverse, starts.sum(axis=0))
        first = linalg.lu_solve(inverse, sizes[1:] @ starts + busy @ rises[1])
        second = linalg.lu_solve(
            inverse, sizes[1:] ** 2 @ starts + busy @ rises[2] + 2 * first @ rises[1]
        )
        total, masses = (empty + busy).sum(), [empty.sum()]
        inverse = linalg.lu_factor((eye - self.stay @ land[0] - self.down @ land[1]).T)
        inflow = np.vstack([starts, np.zeros((max(levels), self.size))])
        for level in range(max(levels)):
            mass = linalg.lu_solve(inverse, inflow[level])
            masses.append(mass.sum())
            onward = mass @ self.stay @ land[1:-1] + mass @ self.down @ land[2:]
            inflow[level + 1 : level + 1 + len(onward)] += onward
        joint = (empty + busy).reshape(len(self.phases), -1).sum(axis=0) / total
        short = [np.bincount(x, joint) for x in self.lengths.T]
        rows = [
            (p @ np.arange(p.size), p @ np.arange(p.size) ** 2, [p[k + 1 :].sum() for k in levels])
            for p in short
        ]
        tail = 1 - np.cumsum(masses)[list(levels)] / total
        rows.insert(self.case.long, (first.sum() / total, second.sum() / total, tail))
        mean, square, tails = map(np.array, zip(*rows, strict=True))
        return [mean, square - mean**2, tails], short


def _likely(short: list[Array], edge_mass: float) -> Array:
    """The lengths to keep, if the queues go on falling as these masses do before their cut."""
    costs = []
    for masses in short:
        late = max(1, 2 * (masses.size - 2) // 3)
        decay = np.clip(masses[late + 1] / max(masses[late], 1e-300), LEAST_DECAY, 0.99)
        costs.append(np.maximum(np.arange(MOST_STATES) - 1, 0) * -np.log(decay))
    return np.argwhere(np.add.outer(*costs) <= -np.log(edge_mass))


def solve(case: Case, levels: tuple[int, ...]) -> Truth:
    """Means, variances and tails. The doubt is the change from a smaller chain."""
    pilot = np.argwhere(np.add.outer(*[np.arange(PILOT_LENGTH + 1)] * 2) <= PILOT_LENGTH + 1)
    _, short = LevelChain(case, pilot).solve(levels)
    # Both are laid out before either is solved, so that one too large costs nothing.
    chains = [LevelChain(case, _likely(short, edge_mass)) for edge_mass in EDGE_MASSES]
    old, new = (chain.solve(levels)[0] for chain in chains)
    floors = (ROUNDING * new[0], ROUNDING * new[1], ROUNDING)
    return Truth(*(Known(x, abs(x - y) + z) for x, y, z in zip(new, old, floors, strict=True)))
