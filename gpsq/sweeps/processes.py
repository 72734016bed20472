"""Worker processes for the command line, any of which may be killed at any moment.

ProcessPoolExecutor's workers share one pipe, and it waits for ever if one dies halfway through an
answer. Here each has a pipe of its own, which its death closes.
"""

import multiprocessing
import pickle
import signal
import sys
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from queue import SimpleQueue
from typing import Any

from ..runtime.errors import Error

# From Python 3.14 the default on Linux is a server that forks. It imports everything again, and
# outlives a killed command. Forking is safe here, as the workers start before our threads do.
_CONTEXT: Any = multiprocessing.get_context("fork" if sys.platform == "linux" else None)


class Processes(Executor):
    def __init__(self, count: int) -> None:
        self.num_workers = count
        self._threads = ThreadPoolExecutor(count)
        self._processes: dict[Connection, BaseProcess] = {}
        self._idle: SimpleQueue[Connection] = SimpleQueue()
        self._losses: list[str] = []
        try:
            for _ in range(count):
                self._start()
        except OSError as error:
            self.shutdown()
            raise Error(f"cannot start {count} workers: {error.strerror}") from error

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        return self._threads.submit(self._ask, partial(fn, *args, **kwargs))

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """Unfinished work is dropped: nobody is left to read its results."""
        self._kill()
        self._threads.shutdown(cancel_futures=True)
        for pipe, process in self._processes.items():
            process.join()
            pipe.close()

    def _start(self) -> None:
        ours, theirs = multiprocessing.Pipe()
        with theirs:
            process = _CONTEXT.Process(target=_serve, args=(theirs, ours), daemon=True)
            process.start()
        self._processes[ours] = process
        self._idle.put(ours)

    def _ask(self, task: Callable[[], Any]) -> Any:
        pipe = self._idle.get()
        try:
            pipe.send(task)
            result, error = pipe.recv()
        except (EOFError, OSError):
            self._losses.append(f"process {self._processes[pipe].pid}")
            self._kill()  # so that earlier chunks are not awaited first
            raise BrokenExecutor(f"{self._losses[0]} was killed, or ran out of memory") from None
        finally:
            self._idle.put(pipe)
        if error is not None:
            raise error
        return result

    def _kill(self) -> None:
        for process in self._processes.values():
            process.kill()


def _serve(pipe: Connection, parents_end: Connection) -> None:
    parents_end.close()  # or the parent's death would not close the pipe
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches the parent too
    with suppress(EOFError, OSError):
        while True:
            task = pipe.recv_bytes()
            answer: tuple[Any, Exception | None]
            try:
                answer = pickle.loads(task)(), None
            except Exception as error:
                answer = None, error
            pipe.send(answer)
