from collections.abc import Callable, Iterable
from typing import NamedTuple, Protocol, TypedDict, Unpack

from .results import Array
from .schedule import Schedule
from .traffic import Traffic

SMALL_BYTES: int
BIG_BYTES: int

class Outcome(NamedTuple):
    value: Array
    error: Array
    projected: int
    spent: float
    peak: int
    cramped: bool

class _Limits(TypedDict, total=False):
    wanted: Iterable[int] | None
    budget: float
    big: bool
    pulse: Callable[[int], object] | None

class _Aim(Protocol):
    @property
    def measure(self) -> str: ...
    @property
    def rtol(self) -> float: ...
    @property
    def order(self) -> int: ...
    @property
    def forecast_order(self) -> int: ...
    @property
    def what(self) -> int: ...
    @property
    def is_gradient(self) -> bool: ...
    @property
    def share(self) -> float: ...
    @property
    def quick(self) -> float: ...
    def seconds(self) -> float: ...

class Batched:
    spent: Array
    projected: Array
    cramped: Array
    def __init__(
        self,
        model: int,
        params: Array,
        plans: tuple[Array, Array],
        groups: tuple[Array, Array, Array, Array],
        aim: _Aim,
        levels: Array,
        value: Array,
        error: Array,
    ) -> None: ...
    def solve(self, first: int, stop: int, pulse: Callable[[int], None]) -> None: ...

class Packed:
    @staticmethod
    def read(model: int, params: Array) -> Packed | None: ...
    @property
    def rates(self) -> list[float]: ...
    def __init__(
        self,
        traffic: Traffic,
        params: Array | tuple[()] = (),
        moved: Callable[[int, float], Traffic | None] | None = None,
    ) -> None: ...
    def gradient(
        self, schedule: Schedule, what: int, rtol: float, **limits: Unpack[_Limits]
    ) -> Outcome: ...
    def moments(
        self, schedule: Schedule, order: int, rtol: float, **limits: Unpack[_Limits]
    ) -> Outcome: ...
    def work(self, **limits: Unpack[_Limits]) -> Outcome: ...
    def longest(self, schedule: Schedule, chance: float, **limits: Unpack[_Limits]) -> Outcome: ...
    def tails(
        self,
        schedule: Schedule,
        needed: float,
        wished: float,
        quick: float,
        count: int,
        **limits: Unpack[_Limits],
    ) -> Outcome: ...
    def delays(
        self,
        schedule: Schedule,
        percentiles: bool,
        levels: Array,
        rtol: float,
        **limits: Unpack[_Limits],
    ) -> Outcome: ...
    def forecast(
        self, schedule: Schedule, order: int, rtol: float, **limits: Unpack[_Limits]
    ) -> Outcome: ...
