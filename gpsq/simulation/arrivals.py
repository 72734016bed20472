"""Turn a Traffic into alias tables, and draw blocks of events from them.

A draw from a table gives an *action*: a sparse batch, a count of parts to draw from another table,
or a change of phase. In continuous time the unit is the mean of the fastest service.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..runtime.results import Array
from ..runtime.traffic import Compound, Law, Source, Traffic
from . import _events
from .sampling import Sampler

# A block of this many events stays in the CPU's cache while each schedule serves it.
BLOCK_EVENTS = 2**14
# In place of a class: the server gets a turn. In place of a phase: it stays.
SERVICE = STAY = -1


class Parts(NamedTuple):
    """A law as a count of independent parts, each a sparse batch.

    ``counts[k]`` is the chance of k parts in a slot, or in continuous time the rate of such
    batches. A part is the row ``sizes[i]``, over the ``classes``, with ``chances[i]``.
    """

    classes: tuple[int, ...]
    counts: Array
    chances: Array
    sizes: Array


def parts_of(law: Law) -> Parts:
    if isinstance(law, Compound):
        return Parts(law.classes, law.counts, law.chances, np.eye(len(law.classes), dtype=int))
    cells = np.nonzero(law.masses)
    total = law.masses.sum()
    return Parts(law.classes, np.array([0, total]), law.masses[cells] / total, np.transpose(cells))


def phases_of(source: Source) -> list[list[Parts]]:
    """Each phase's laws, without those that bring nobody."""
    return [[parts_of(law) for law in laws if law.rates.any()] for laws in source.phases]


def marks_of(source: Source, phase: int) -> list[tuple[int, Parts]]:
    """What the changes from a phase bring, each with the phase that it leads to."""
    return [(x.to, parts_of(x.law)) for x in source.marks if x.phase == phase and x.law.rates.any()]


class Options(NamedTuple):
    """The weights of the actions that are numbered from ``first``."""

    first: int
    weights: Array


class Tables:
    """``arrays`` are the arguments of ``_events.draw`` from ``heads`` to ``paces``."""

    def __init__(self, traffic: Traffic) -> None:
        self.discrete = traffic.discrete
        self.unit = 1.0 if self.discrete else 1 / float(traffic.mu.max())
        # The chance that a turn of the server ends an exponential or geometric service.
        self.completion = traffic.mu / (1 if self.discrete else traffic.mu.max())
        self.fluid = bool(traffic.service) and not self.discrete
        self._rows: dict[str, list[Array]] = {
            name: [] for name in ("heads", "limits", "choices", "actions", "entries")
        }
        self._sizes = dict.fromkeys(self._rows, 0)
        self._spans: list[tuple[int, int]] = []
        self._paces: list[float] = []

        # The sources without phases, and the server, make up one source with one phase.
        plain = [x for s in traffic.sources if s.is_plain for x in phases_of(s)[0]]
        turn = Options(self._batches((SERVICE,), np.ones((1, 1), int), 0), np.ones(1) / self.unit)
        self._phase([*map(self._law, plain), *([] if self.discrete else [turn])])
        self.starts = [(0, np.ones(1))]
        self.most_events = 1 + _most_events(plain)
        for source in traffic.sources:
            if not source.is_plain:
                self._chain(source)

        self._add("entries", np.zeros((1, 2), np.int32))  # an empty batch reads one entry too
        self._table([turn])  # so that no array is empty
        joined = [np.concatenate(rows) for rows in self._rows.values()]
        self.arrays = *joined, np.array(self._spans, np.int64), np.array(self._paces)

    def _chain(self, source: Source) -> None:
        base, count, phases = len(self._spans), len(source.phases), phases_of(source)
        self.starts.append((base, source.stationary))
        self.most_events += max(map(_most_events, phases))
        self.most_events += _most_events([x for i in range(count) for _, x in marks_of(source, i)])
        moves = self._actions(phase=base + np.arange(count))
        for i, laws in enumerate(phases):
            row = source.generator[i].copy()
            row[i] = max(1 + row[i], 0) if self.discrete else 0
            marks = []
            for to, law in marks_of(source, i):
                marks.append(self._law(law, base + to))
                row[to] = max(row[to] - law.counts.sum(), 0)
            self._phase([*map(self._law, laws)], Options(moves, row), *marks)

    def _phase(self, options: list[Options], *changes: Options) -> None:
        """A slot draws from each of the ``options``, and one change. Otherwise they all compete."""
        groups = [[x] for x in options] + [list(changes)] * bool(changes)
        options = [*options, *changes]
        pace = sum(float(x.weights.sum()) for x in options)
        first = self._sizes["heads"]
        for group in groups if self.discrete else [options] * (pace > 0):
            self._table(group)
        self._spans.append((first, self._sizes["heads"]))
        self._paces.append(pace * self.unit)

    def _law(self, law: Parts, phase: int = STAY) -> Options:
        part = Options(self._batches(law.classes, law.sizes, phase=phase), law.chances)
        if np.flatnonzero(law.counts).tolist() == [1]:
            return Options(part.first, law.counts[1] * law.chances)
        counts = self._actions(
            parts=np.arange(len(law.counts)), table=self._table([part]), phase=phase
        )
        return Options(counts, law.counts)

    def _batches(
        self, classes: tuple[int, ...], sizes: Array, scale: int = 1, phase: int = STAY
    ) -> int:
        rows, columns = np.nonzero(sizes)
        entries = np.column_stack([np.array(classes)[columns], scale * sizes[rows, columns]])
        lengths = np.count_nonzero(sizes, axis=1)
        first = self._add("entries", entries.astype(np.int32)) + np.cumsum(lengths) - lengths
        return self._actions(first, lengths, phase=phase)

    def _actions(
        self,
        first: Array | int = 0,
        entries: Array | int = 0,
        parts: Array | int = 0,
        table: int = 0,
        phase: Array | int = STAY,
    ) -> int:
        columns = np.broadcast_arrays(first, entries, parts, table, phase)
        return self._add("actions", np.column_stack(columns).astype(np.int32))

    def _table(self, options: list[Options]) -> int:
        actions = np.concatenate([x.first + np.flatnonzero(x.weights) for x in options])
        weights = np.concatenate([x.weights[x.weights != 0] for x in options])
        alias = Sampler(weights, np.zeros(1, np.uint64))
        self._add("choices", actions[alias.choices].astype(np.uint32))
        head = self._add("limits", alias.limits), alias.shift
        return self._add("heads", np.array([head], np.int64))

    def _add(self, name: str, rows: Array) -> int:
        """Returns the number of the first of these rows."""
        self._rows[name].append(rows)
        self._sizes[name] += len(rows)
        return self._sizes[name] - len(rows)


def _most_events(laws: list[Parts]) -> int:
    return sum((len(x.counts) - 1) * int(np.count_nonzero(x.sizes, axis=1).max()) for x in laws)


class ArrivalStream:
    """One run's events, from phases drawn at their stationary chances.

    ``timed`` keeps the true clock of continuous time, which only delays and a fluid need.
    """

    def __init__(self, tables: Tables, random: np.random.Generator, timed: bool) -> None:
        phases = [base + random.choice(len(p), p=p) for base, p in tables.starts]
        state = np.array(phases, np.int64), random.bit_generator.random_raw(3), np.zeros(1)
        self.events = np.empty((BLOCK_EVENTS + tables.most_events + 1, _events.EVENT_DOUBLES))
        options = tables.discrete, timed or tables.fluid, BLOCK_EVENTS
        self._arguments: tuple[Any, ...] = *options, *tables.arrays, *state, self.events

    def draw(self, steps: int) -> tuple[int, int, float]:
        """Refill ``events`` by at most ``steps``. Returns the steps, the events and their time."""
        # Changes of phase write no event, and alone must not keep Ctrl-C waiting.
        return _events.draw(min(steps, BLOCK_EVENTS), *self._arguments)

    def blocks(self, batches: list[int]) -> Iterator[tuple[int, int, int, float]]:
        """Draw batches of these many steps. Yields each block's batch and what ``draw`` gives."""
        for batch, left in enumerate(batches):
            while left:
                steps, count, time = self.draw(left)
                yield batch, steps, count, time
                left -= steps
