from collections.abc import Iterator, Sequence

from .case import Case
from .results import Array

AVX2: bool

class Problem:
    # native/exact_case.h explains these.
    mu: tuple[float, float]
    rho: tuple[float, float]
    least: tuple[float, float]
    power_law: tuple[bool, bool]
    discrete: bool
    doubt: float
    idle: float
    work: float
    width: float
    rounding: float
    def __init__(
        self,
        capsule: object,
        params: Array,
        discrete: bool,
        mu: Sequence[float],
        rates: Sequence[float],
        first: Sequence[float],
        last: Sequence[float],
        doubt: float,
    ) -> None: ...
    def spare(self, beta: float) -> tuple[float, float]:
        """Each class's share of the server, less its load."""

    def sheltered(self, beta: float) -> int | None:
        """The class, if any, whose share keeps the other's power-law tail away from it."""

    def solve(
        self, beta: float, rtol: float, known: Sequence[float] = ...
    ) -> tuple[tuple[float, float, float, float], bool, bool]:
        """Both mean lengths and then their errors; whether they are exact; whether they meet rtol.

        ``known`` is the Padé approximant's answer in the same form. It stays if it is good enough.
        """

def solve_many(
    capsule: object,
    params: Array,
    discrete: bool,
    mu: Array,
    rates: Array,
    first: Array,
    last: Array,
    doubt: Array,
    beta: Array,
    rtol: float,
    found: Array,
    exact: Array,
    start: int,
) -> int:
    """``solve`` for a while from the point ``start``, and return the first that is left.

    ``params`` and ``found`` hold a point a row, and the other tables a point a column.
    """

class Solution:
    case: Case
    beta: float
    residual: float
    at_rounding: bool
    def means(self) -> tuple[tuple[float, float], tuple[float, float]]:
        """The mean queue lengths, and their errors."""

    def taylor_sum(self, factors: Array) -> tuple[float, float]:
        """A sum of g'(1) and g''(1)/2, with factors as [queue, term], and its error."""

    def boundary(self, queue: int, w: Array, out: Array) -> None:
        """Fill out with g at the points 1 + w."""

def solutions(case: Case, beta: float, first_level: int) -> Iterator[Solution]:
    """Ever larger bases, until two in a row have nothing but rounding left to fit."""
