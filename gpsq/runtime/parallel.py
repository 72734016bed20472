"""Run a compiled loop over slices of a batch, on threads when the batch is large."""

import os
from collections.abc import Callable

from .errors import InputError

# Short enough for Ctrl-C to be prompt, long enough to hide the call.
SLICE = 8192


def thread_count() -> int:
    setting = os.environ.get("GPSQ_THREADS")
    if not setting:
        usable = getattr(os, "sched_getaffinity", None)
        return len(usable(0)) if usable else os.cpu_count() or 1
    if not setting.isdecimal() or int(setting) < 1:
        raise InputError(f"GPSQ_THREADS must be a positive whole number, not {setting!r}")
    return int(setting)


def in_slices(count: int, work: Callable[[int, int], None]) -> None:
    if 0 < count <= SLICE:
        work(0, count)
        return
    starts = range(0, count, SLICE)
    threads = min(thread_count(), len(starts)) if count else 1

    def run(start: int) -> None:
        work(start, min(start + SLICE, count))

    if threads == 1:
        for start in starts:
            run(start)
        return
    from concurrent.futures import ThreadPoolExecutor

    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(run, starts))
