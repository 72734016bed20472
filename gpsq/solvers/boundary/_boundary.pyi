from ...runtime.results import Array

AVX2: bool

class Layout:
    def __init__(self, poles: list[Array], nodes: list[Array], columns: list[Array]) -> None: ...

class Fit:
    residual: float
    scale: float
    def __init__(
        self,
        layout: Layout,
        capsule: object,
        params: Array,
        discrete: bool,
        mu1: float,
        mu2: float,
        beta: float,
        idle: float,
        offset: float,
    ) -> None: ...
    def slope(self, queue: int) -> tuple[float, float, float]: ...
    def functional(self, response: Array) -> tuple[float, float, float]: ...
    def solution(self) -> list[float]: ...
    def misfits(self) -> list[float]: ...

def evaluate(poles: Array, weights: Array, w: Array, out: Array) -> None: ...
