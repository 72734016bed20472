"""Give each named value a slot in a small workspace, reusing the slots of dead values.

A workspace that stays in the CPU's cache lets each piece of code run on many vectors in a row.
"""

from collections.abc import Iterable
from heapq import heappop, heappush
from itertools import count

from .program import Stage

# These are members of the C struct, which the hand-written plumbing reads and writes.
_MEMBERS = {"h", "step", "total", "spread", "lowest", "margin", "doubt", "noise", "bursty"}


def is_member(name: str) -> bool:
    return "[" in name or name in _MEMBERS


class Workspace:
    """``handed_over`` take the first slots, in the same order in every kernel that has them."""

    def __init__(self, stages: list[Stage], handed_over: Iterable[str] = ()) -> None:
        self.slots = {name: slot for slot, name in enumerate(sorted(handed_over))}
        for stage in stages:
            defined = {step.symbol for step in stage.steps}
            read = set().union(*(step.value.free_symbols for step in stage.steps))
            for name in sorted(symbol.name for symbol in read - defined):
                if not is_member(name):
                    self.slots.setdefault(name, len(self.slots))
        self._shared = set(self.slots)

    @property
    def size(self) -> int:
        return max(self.slots.values(), default=0) + 1

    def place(self, stage: Stage) -> dict[str, str]:
        """Allocate the stage's own values, and return the identifier of each."""
        reads = [sorted(s.name for s in step.value.free_symbols) for step in stage.steps]
        last_read = {name: i for i, names in enumerate(reads) for name in names}
        identifiers = {name: name for name in self._shared}
        fresh = count(len(self._shared))
        free: list[int] = []
        for i, step in enumerate(stage.steps):
            for name in reads[i]:
                if last_read[name] == i and name not in self._shared and not is_member(name):
                    heappush(free, self.slots[identifiers[name]])
            name = step.symbol.name
            if name in self._shared or is_member(name):
                continue
            slot = heappop(free) if free else next(fresh)
            # An earlier stage may have used this name for another slot.
            candidates = (
                f"{name}_{letter}" if letter else name for letter in ["", *"abcdefghijkl"]
            )
            identifiers[name] = next(
                c for c in candidates if self.slots.setdefault(c, slot) == slot
            )
        return identifiers
