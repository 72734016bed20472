"""Progress on standard error. It stays silent for quick jobs."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import monotonic

QUIET_SECONDS = 2.0


def _wanted() -> bool:
    setting = os.environ.get("GPSQ_PROGRESS")
    if setting:
        return setting != "0"
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@contextmanager
def progress(label: str, total: int | None, unit: str = "") -> Iterator[Callable[[int], None]]:
    """Yield a function that advances the bar. Without a unit, only the time is shown."""
    start, done, bar = monotonic(), 0, None

    def advance(amount: int) -> None:
        nonlocal done, bar
        done += amount
        if bar is not None:
            bar.update(amount)
        elif monotonic() - start > QUIET_SECONDS and _wanted():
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

    try:
        yield advance
    finally:
        if bar is not None:
            bar.close()
