"""Timing that is fair on a noisy machine: rivals take turns, and each keeps its best."""

from collections.abc import Callable
from time import perf_counter


def once(work: Callable[[], object]) -> float:
    start = perf_counter()
    work()
    return perf_counter() - start


def race(*rivals: Callable[[], object], rounds: int = 7) -> list[float]:
    times = [[once(rival) for rival in rivals] for _ in range(rounds)]
    return [min(column) for column in zip(*times, strict=True)]


def seconds(value: float) -> str:
    return f"{value:.3g} s" if value >= 1 else f"{value * 1e3:.3g} ms"


def compare(figure: str, slow: float, fast: float) -> None:
    print(f"{figure}: {slow / fast:.3g}x ({seconds(slow)} / {seconds(fast)})", flush=True)
