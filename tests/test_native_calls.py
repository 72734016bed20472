"""How the projection is called: threads, workspaces, the budget and Ctrl-C."""

import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import gpsq
from gpsq import Weights
from gpsq.runtime import _projection
from gpsq.runtime.schedule import Schedule
from gpsq.runtime.solves import share
from gpsq.solvers import loop
from gpsq.solvers.door import solver_for, solver_of_set

from .support import limit_memory

RATES = {"lam1": np.linspace(0.05, 0.4, 9)[:, None], "lam2": 0.2, "lam3": 0.25}
WEIGHTS = Weights([[3, 1, 1, 3], 2, [1, 1, 0, 1]])
ONE_TIER = Schedule((0.5, 0.3, 0.2), (0, 0, 0))
QUESTIONS = {
    "mean": lambda system, weights: system.mean(weights),
    "variance": lambda system, weights: system.variance(weights),
    "delay": lambda system, weights: system.delay_quantile(weights, 0.9),
}


def poisson(**rates):
    return gpsq.load("poisson", classes=3)(**rates)


def bursty(classes, lam, burst):
    each = {"lam": lam, "peak": 1, "burst": burst}
    given = {f"{k}{j + 1}": x for k, x in each.items() for j in range(classes)}
    return gpsq.load("onoff", classes=classes)(given)


@pytest.mark.parametrize("name", QUESTIONS)
def test_a_point_has_the_same_bits_alone_and_on_any_threads(name, monkeypatch):
    ask, found = QUESTIONS[name], []
    for threads in "13":
        monkeypatch.setenv("GPSQ_THREADS", threads)
        found.append(ask(poisson(**RATES), WEIGHTS))
    np.testing.assert_array_equal(found[0].value, found[1].value)
    np.testing.assert_array_equal(found[0].error, found[1].error)
    for i, k in ((0, 0), (4, 2), (8, 1), (8, 3)):
        alone = ask(poisson(**RATES | {"lam1": RATES["lam1"][i, 0]}), Weights(WEIGHTS.values[:, k]))
        np.testing.assert_array_equal(alone.value, found[0].value[:, i, k])
        np.testing.assert_array_equal(alone.error, found[0].error[:, i, k])
        assert alone.method == found[0].method[i, k]


def test_each_point_of_a_batch_gets_its_own_level():
    system, times = poisson(**RATES), np.array([1, 9, 4, 2])
    found = system.delay_tail(WEIGHTS, times)
    for k, t in enumerate(times):
        alone = system.delay_tail(Weights(WEIGHTS.values[:, k]), t)
        gap = abs(alone.value[..., 0] - found.value[..., k])
        assert (gap <= alone.error[..., 0] + found.error[..., k]).all()


def test_callers_on_several_threads_do_not_disturb_each_other():
    def means(lam):
        return poisson(lam1=lam, lam2=0.2, lam3=0.25).mean(Weights([3, 2, 1])).value

    rates = np.linspace(0.05, 0.5, 40).tolist()
    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_array_equal(list(pool.map(means, rates)), list(map(means, rates)))


def test_a_routine_point_needs_no_solver(monkeypatch):
    monkeypatch.setattr(loop, "solver_of_set", None)
    for ask in QUESTIONS.values():
        assert np.isfinite(ask(poisson(lam1=0.3, lam2=0.2, lam3=0.1), WEIGHTS).value).all()


def test_a_routine_question_does_not_import_scipy():
    program = (
        "import sys, gpsq; w = gpsq.Weights([3, 2, 1]);"
        "s = gpsq.load('poisson', classes=3)(lam1=0.3, lam2=0.2, lam3=0.1);"
        "s.mean(w), s.variance(w), s.tail(w, 3), s.delay_quantile(w, 0.9);"
        "assert 'scipy' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", program], check=True)


def test_a_cramped_solve_goes_again_in_the_big_workspace(monkeypatch):
    system, weights = poisson(lam1=0.3, lam2=0.3, lam3=0.3), Weights([3, 2, 1])
    roomy = system.mean(weights)
    monkeypatch.setattr(_projection, "SMALL_BYTES", 2**14)
    found = system.mean(weights)
    assert found.method == "projection"
    assert (abs(found.value - roomy.value) <= found.error + roomy.error).all()
    assert (found.error <= 1e-5 * found.value).all()


def test_the_warning_names_only_the_classes_that_are_short(monkeypatch):
    """The class on top has a formula, and the others are left to a simulation."""
    system, weights = poisson(lam1=0.1, lam2=0.1, lam3=0.1), Weights([1, 2, 1], tiers=[1, 2, 2])
    truth = system.mean(weights)
    limit_memory(monkeypatch, 2**13)
    monkeypatch.setattr(gpsq.solvers.interface.Solver, "budget", 0.2)
    with pytest.warns(gpsq.AccuracyWarning, match="concerns classes 2, 3$"):
        found = system.mean(weights)
    assert (abs(found.value - truth.value) <= found.error + truth.error).all()


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize("question", ["means", "variances", "tails"])
def test_a_question_ends_within_its_budget_and_always_alike(classes, question):
    found, schedule = [], Schedule((3, 2, 1)[:classes], (0,) * classes)
    for _ in range(2):
        solver = solver_for(bursty(classes, 0.99 / classes, 2000)._batch.traffic(0))
        solver.budget = 0.1
        answer = getattr(solver, question)(schedule, 1e-5)
        assert 0 < solver.spent < 2 * solver.budget
        found.append([x.error for x in answer[0]] if question == "tails" else answer.error)
    np.testing.assert_array_equal(*found)


def test_what_a_small_budget_leaves_has_an_honest_error():
    batch = bursty(3, 0.25, 10)._batch
    whole, hurried = solver_of_set(batch, 0), solver_of_set(batch, 0, "projection")
    truth = whole.means(ONE_TIER, 1e-5)
    hurried.budget = whole.spent / 4
    found = hurried.means(ONE_TIER, 1e-5)
    assert (found.error > truth.error).any()
    assert (abs(found.value - truth.value) <= found.error + truth.error).all()


def test_ctrl_c_stops_a_solve_at_the_next_pulse():
    packed, pulses = _projection.Packed(bursty(3, 0.33, 2000)._batch.traffic(0)), []

    def press(done):
        pulses.append(done)
        signal.raise_signal(signal.SIGINT)

    for big in (False, True, True):
        with pytest.raises(KeyboardInterrupt):
            packed.moments(ONE_TIER, 1, 1e-9, big=big, pulse=press)
    assert len(pulses) == 3


def test_ctrl_c_stops_the_solves_of_other_threads(monkeypatch):
    monkeypatch.setenv("GPSQ_THREADS", "2")
    packed = _projection.Packed(bursty(3, 0.33, 2000)._batch.traffic(0))
    working, finished = threading.Event(), []

    def work(start, stop, report):
        if threading.current_thread() is threading.main_thread():
            working.wait(60)
            signal.raise_signal(signal.SIGINT)
        working.set()
        finished.append(packed.moments(ONE_TIER, 1, 1e-9, big=True, pulse=report))

    with pytest.raises(KeyboardInterrupt):
        share(4, work, lambda done: None, 1)
    assert working.is_set()
    assert not finished
