from .results import Array

AVX2: bool
AVX512: bool
CALLBACK: object

class Driver:
    ARRIVALS: object
    wide: Driver | None
    def __init__(self, program: object, arrivals: object) -> None: ...
    def screen(
        self,
        params: Array,
        start: int,
        stop: int,
        status: Array,
        rates: Array,
        doubt: Array | None = None,
        slack: float = 0,
    ) -> None: ...
    def series(
        self, params: Array, start: int, stop: int, end: int, out: Array, rounding: Array
    ) -> None: ...
    def moments(self, params: Array, start: int, stop: int, end: int, out: Array) -> None: ...
    def pade(
        self, params: Array, start: int, stop: int, beta: Array, value: Array, error: Array
    ) -> None: ...
    def pade_point(self, params: Array, beta: float) -> tuple[float, float, float, float]: ...
    def evaluate(self, params: Array, w1: Array, w2: Array, values: Array) -> None: ...
