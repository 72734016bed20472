"""Keep every worker of an executor busy, with a bounded amount of work in flight."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future
from concurrent.futures.process import BrokenProcessPool
from typing import TypeVar

from ..runtime.errors import Error

Item = TypeVar("Item")
Result = TypeVar("Result")
# Results leave in order, so workers need chunks in hand while an earlier, slower one is awaited.
CHUNKS_PER_WORKER = 4
# For an executor that does not tell its size, or a cluster that has yet to grow.
ASSUMED_WORKERS = 64


class WorkerLost(Error, BrokenProcessPool):
    """A worker died before it had answered."""


def worker_count(executor: Executor | None) -> int:
    """The Executor interface has no size, so this asks as each library spells it."""
    if executor is None:
        return 1
    client = getattr(executor, "_client", executor)  # Dask
    if callable(threads := getattr(client, "nthreads", None)):
        return sum(threads().values()) or ASSUMED_WORKERS
    sizes = (getattr(executor, name, None) for name in ("num_workers", "_max_workers"))
    return next((size for size in sizes if isinstance(size, int) and size > 0), ASSUMED_WORKERS)


def chunk_size(rows: int, workers: int, largest: int) -> int:
    if workers == 1:
        return largest
    return max(1, min(largest, rows // (workers * CHUNKS_PER_WORKER)))


def in_order(
    work: Callable[[Item], Result], items: Iterable[Item], executor: Executor | None, workers: int
) -> Iterator[Result]:
    """Like Executor.map, but it reads only a bounded way ahead."""
    if executor is None:
        yield from map(work, items)
        return
    pending: deque[Future[Result]] = deque()
    try:
        for item in items:
            pending.append(executor.submit(work, item))
            if len(pending) >= workers * CHUNKS_PER_WORKER:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    except BrokenExecutor as error:
        raise WorkerLost(f"the sweep stopped, because a worker was lost: {error}") from error
    finally:
        for future in pending:
            future.cancel()
