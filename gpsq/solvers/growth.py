"""Bases grow until an answer is good enough. If none is, the best is kept."""

from collections.abc import Callable, Iterator
from typing import Generic, TypeVar

Answer = TypeVar("Answer")


class Growth(Generic[Answer]):
    """``answers`` come from ever larger bases, and each is computed only when it is needed.

    ``best`` stands until one beats it.
    """

    def __init__(self, answers: Iterator[Answer], best: Answer) -> None:
        self._answers, self.best = answers, best

    def until(self, miss: Callable[[Answer], float], allowed: float = 1.0) -> Answer:
        """The first answer whose ``miss`` is allowed, or else the best. A later call goes on."""
        least = miss(self.best)
        while least > allowed and (answer := next(self._answers, None)) is not None:
            if (missed := miss(answer)) < least:
                self.best, least = answer, missed
        return self.best
