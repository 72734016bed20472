"""Progress on standard error: a bar on a terminal, an occasional line in a log.

Quick jobs stay silent, and so does everything when GPSQ_PROGRESS is 0.
"""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from time import monotonic

QUIET_SECONDS = 2.0
LOG_SECONDS = 15.0


@contextmanager
def progress(label: str, total: int | None, unit: str = "") -> Iterator[Callable[[int], None]]:
    """Yield a function that reports work done. Without a unit, only the time is shown."""
    due, done, bar = monotonic() + QUIET_SECONDS, 0, None

    def advance(amount: int) -> None:
        nonlocal due, done, bar
        done += amount
        if bar is not None:
            bar.update(amount)
        elif monotonic() > due and sys.stderr and os.environ.get("GPSQ_PROGRESS") != "0":
            due = monotonic() + LOG_SECONDS
            if (sys.stderr.isatty() or "ipykernel" in sys.modules) and find_spec("tqdm"):
                from tqdm import tqdm

                bar = tqdm(
                    desc=label,
                    total=total,
                    initial=done,
                    unit=f" {unit}",
                    unit_scale=True,
                    leave=False,
                    bar_format=None if unit else "{desc} [{elapsed}]",
                )
            else:
                state = f": {done / total:.0%}" if total else f": {done} {unit}" if unit else ""
                print(label + state, file=sys.stderr, flush=True)

    try:
        yield advance
    finally:
        if bar is not None:
            bar.close()
