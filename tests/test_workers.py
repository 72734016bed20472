"""Sweeps use every worker, and report the death of any."""

import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import gpsq
from gpsq.sweeps.processes import Processes
from gpsq.sweeps.workers import ASSUMED_WORKERS, CHUNKS_PER_WORKER, in_order, worker_count


class Meeting(ThreadPoolExecutor):
    """No work starts until every worker has some."""

    def __init__(self, count):
        self.barrier = threading.Barrier(count, timeout=20)
        self.arrived = threading.local()
        super().__init__(count)

    def submit(self, work, item):
        def meet():
            if not vars(self.arrived):
                self.arrived.index = self.barrier.wait()
            return work(item)

        return super().submit(meet)


@pytest.mark.parametrize(("workers", "rows"), [(2, 2), (3, 100), (48, 50)])
def test_every_worker_gets_rows(workers, rows, tmp_path):
    evaluator, rates = gpsq.load("continuous"), np.linspace(0.1, 0.3, rows)
    expected = evaluator(lam1=rates, lam2=0.2).mean(0.4).value
    with Meeting(workers) as pool:
        found = gpsq.sweep(evaluator, {"lam1": rates, "lam2": 0.2}, 0.4, executor=pool)
    np.testing.assert_array_equal(found.value, expected)
    source, output = tmp_path / "in.csv", tmp_path / "out.csv"
    np.savetxt(source, rates, header="lam1", comments="")
    with Meeting(workers) as pool:
        constants = {"lam2": 0.2, "beta": 0.4}
        gpsq.sweep_file(evaluator, source, output, constants=constants, executor=pool)
    written = np.loadtxt(output, delimiter=",", skiprows=1, usecols=(1, 2))
    np.testing.assert_array_equal(written.T, expected)


def test_an_executor_is_fed_a_bounded_way_ahead():
    class Counting(Executor):
        submitted = 0

        def submit(self, work, item):
            self.submitted += 1
            future = Future()
            future.set_result(work(item))
            return future

    executor = Counting()
    assert next(in_order(str, range(10**6), executor, worker_count(executor))) == "0"
    assert executor.submitted == ASSUMED_WORKERS * CHUNKS_PER_WORKER


@pytest.mark.parametrize("pool", [Processes, ProcessPoolExecutor])
def test_a_lost_worker_is_our_error(pool):
    with pool(2) as executor, pytest.raises(gpsq.Error, match="worker was lost"):
        list(in_order(os._exit, [1], executor, 2))


def test_a_workers_own_error_comes_back():
    with Processes(2) as executor, pytest.raises(ValueError, match="invalid literal"):
        list(in_order(int, ["1", "x"], executor, 2))


def test_a_worker_that_starts_afresh_gives_the_same_advice():
    given = {"lam1": 0.2, "peak1": 0.5, "burst1": [0.5], "lam2": 0.4, "peak2": 1.2, "burst2": 10}
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        found = gpsq.sweep(gpsq.load("onoff"), given, 0.5, executor=pool)
    assert "burst >= 1" in found.reason[0]


def running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


@pytest.mark.parametrize(
    ("victim", "number"),
    [("worker", signal.SIGKILL), ("worker", signal.SIGTERM), ("parent", signal.SIGTERM)],
)
def test_a_killed_process_leaves_nothing_behind(victim, number, tmp_path):
    (tmp_path / "in.csv").write_text("lam1,lam2,beta\n" + "0.5,0.49,0.5\n" * 500_000)
    line = "-m gpsq sweep poisson in.csv -o out.csv --method exact --workers 2"
    with subprocess.Popen(
        [sys.executable, *line.split()], cwd=tmp_path, stderr=subprocess.PIPE, text=True
    ) as sweep:
        try:
            while sweep.poll() is None and not list(tmp_path.glob(".out.csv.*")):
                time.sleep(0.01)
            workers = Path(f"/proc/{sweep.pid}/task/{sweep.pid}/children").read_text().split()
            os.kill(int(workers[-1]) if victim == "worker" else sweep.pid, number)
            message = sweep.communicate(timeout=60)[1]
        finally:
            sweep.kill()
    if victim == "worker":
        assert sweep.returncode == 1
        assert message.startswith("gpsq: error: the sweep stopped, because a worker was lost")
    else:
        assert (sweep.returncode, message) == (128 + number, "")
    assert [path.name for path in tmp_path.iterdir()] == ["in.csv"]
    assert not any(map(running, workers))
