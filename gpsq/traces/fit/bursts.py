"""One class's arrivals as a chain of phases, for any length of the blocks that show its bursts."""

from dataclasses import dataclass, replace

import numpy as np

from ...model.counts import MAX_COUNT
from ...model.sources import Modulated
from ...runtime.errors import InputError
from ...runtime.results import Array
from ...runtime.traffic import Law, Source

# All of these are rules of thumb.
# Two classes then have 16 phases together, which are solved in under a second.
PHASES = 4
# In slots. A shorter block shows single arrivals, and no rate.
SHORTEST_BLOCK = 4
# Fewer blocks give too few transitions to count, and more take too long.
FEWEST_BLOCKS, MOST_BLOCKS = 16, 2**19
# Blocks with fewer arrivals than this, on average, are nearly all empty.
LEAST_ARRIVALS = 1 / 8
# Blocks show bursts if their variance passes that of independent slots by this many standard
# errors, and by this share: a long trace makes any excess significant.
EXCESS_DEVIATIONS, SMALLEST_EXCESS = 5, 0.1
# Clustering on a line has all but settled by then.
CLUSTERING_ROUNDS = 30


@dataclass(frozen=True, eq=False)
class Phases:
    """``batches[i, k]`` counts the slots of phase i with k arrivals, and ``moves[i, j]`` the
    changes to another phase. As many moves enter a phase as leave it, so the load is the trace's.
    """

    batches: Array
    moves: Array

    def stretched(self, factor: float) -> "Phases":
        """Every stay lasts ``factor`` times as long, at the same load."""
        return replace(self, moves=self.moves / factor)

    @property
    def generator(self) -> Array:
        chances = self.moves / self.batches.sum(axis=1, keepdims=True)
        return np.asarray(chances - np.diag(chances.sum(axis=1)))

    def source(self, queue: int) -> Source:
        laws = (Law((queue,), np.trim_zeros(row, "b") / row.sum()) for row in self.batches)
        return Source(self.generator, tuple((x,) if x.cells > 1 else () for x in laws))

    def stated(self, queue: int) -> str | Modulated:
        """The same source, as a Model takes it."""
        pgfs = [_pgf(row.tolist(), f"z{queue + 1}") for row in self.batches]
        if len(pgfs) == 1:
            return pgfs[0]
        return Modulated(pgfs, (np.eye(len(pgfs)) + self.generator).tolist())


class Counts:
    """One class over ``slots`` slots, from the slot of each arrival. Idle slots take no memory."""

    def __init__(self, arrivals: Array, slots: int) -> None:
        self._busy, self._counts = np.unique(arrivals, return_counts=True)
        self._slots = slots
        if (most := self._counts.max()) > MAX_COUNT:
            raise InputError(
                f"{most} arrivals share one slot, past the limit of {MAX_COUNT}: "
                "the trace's clock is too coarse for a fit"
            )

    def choices(self) -> list[int]:
        """Numbers of blocks, from short blocks to long. Last is 1, which gives one phase.

        It is the only choice for a class without bursts.
        """
        most = min(self._slots / SHORTEST_BLOCK, self._counts.sum() / LEAST_ARRIVALS, MOST_BLOCKS)
        halved = (int(most) >> k for k in range(MOST_BLOCKS.bit_length()))
        found = [blocks for blocks in halved if blocks >= FEWEST_BLOCKS]
        return [*found, 1] if any(map(self._shows_bursts, found)) else [1]

    def phases(self, blocks: int) -> Phases:
        block, lengths, totals = self._cut(blocks)
        phase = _clusters(np.sqrt(totals))
        size = int(phase.max()) + 1
        batches = np.zeros((size, self._counts.max() + 1), np.int64)
        np.add.at(batches, (phase[block], self._counts), 1)
        batches[:, 0] = np.bincount(phase, lengths) - batches.sum(axis=1)
        # The last block leads back to the first, which balances the moves.
        moves = np.bincount(phase * size + np.roll(phase, -1), minlength=size**2)
        return Phases(batches, moves.reshape(size, size) * (1 - np.eye(size)))

    def _cut(self, blocks: int) -> tuple[Array, Array, Array]:
        """The block of each busy slot, and each block's slots and arrivals."""
        edges = np.linspace(0, self._slots, blocks + 1).astype(np.int64)
        block = np.searchsorted(edges, self._busy, "right") - 1
        return block, np.diff(edges), np.bincount(block, self._counts, blocks)

    def _shows_bursts(self, blocks: int) -> bool:
        _, lengths, totals = self._cut(blocks)
        rate = self._counts.sum() / self._slots
        independent = self._counts @ self._counts - self._slots * rate**2
        noise = np.sqrt(2 / blocks + 1 / len(self._busy))
        limit = independent * (1 + max(EXCESS_DEVIATIONS * noise, SMALLEST_EXCESS))
        return bool(((totals - rate * lengths) ** 2).sum() > limit)


def _clusters(values: Array) -> Array:
    """Lloyd's k-means over the distinct values, which are few: scipy's would visit every block."""
    levels, index, weights = np.unique(values, return_inverse=True, return_counts=True)
    centres = np.linspace(levels[0], levels[-1], 2 * PHASES + 1)[1::2]
    for _ in range(CLUSTERING_ROUNDS):
        nearest = np.searchsorted((centres[1:] + centres[:-1]) / 2, levels)
        group = np.unique(nearest, return_inverse=True)[1]
        centres = np.bincount(group, weights * levels) / np.bincount(group, weights)
    return np.asarray(group[index])


def _pgf(counts: list[int], z: str) -> str:
    terms = (f"{n}*{z}^{k}" if k else str(n) for k, n in enumerate(counts) if n)
    return f"({' + '.join(terms)})/{sum(counts)}"
