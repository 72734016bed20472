"""The one path: every solver behind the door, and the searches that go through it."""

import warnings

import numpy as np
import pytest

import gpsq
from gpsq import Weights
from gpsq.solvers.interface import Answer
from gpsq.solvers.pair.solver import PairSolver
from gpsq.solvers.tails import Tail
from gpsq.solvers.tiers.solver import TierSolver

from .support import by_class, family_at, limit_memory


def system_of(family, *rates):
    bursts = by_class("peak", [0.6] * len(rates)) | by_class("burst", [3] * len(rates))
    return family_at(family, rates, **bursts) if family == "onoff" else family_at(family, rates)


def close(found, expected, slack=1e-9):
    assert np.all(np.abs(found.value - expected) <= found.error + slack), (found, expected)


@pytest.mark.parametrize(
    ("classes", "method", "served"),
    [
        (2, "pade", "pade"),
        (2, "exact", "exact"),
        (3, "auto", "projection"),
        (3, "simulation", "simulation"),
    ],
)
def test_equal_classes_share_an_mm1_queue(classes, method, served):
    system = system_of("continuous", *[0.6 / classes] * classes)
    found = system.mean(Weights([1] * classes), of="delay", method=method)
    close(found, 2.5)
    assert found.method == served


@pytest.mark.parametrize("classes", [2, 3, 6])
def test_every_question_about_the_class_on_top(classes):
    """It is an M/M/1 queue at load 0.4."""
    system = system_of("continuous", 0.4, *[0.2 / classes] * (classes - 1))
    weights, k = Weights([1] * classes, tiers=[1] + [2] * (classes - 1)), np.array([3, 0, 3])
    for found, expected in (
        (system.mean(weights), 0.4 / 0.6),
        (system.variance(weights), 0.4 / 0.36),
        (system.tail(weights, k), 0.4 ** (k + 1)),
        (system.pmf(weights, k), 0.6 * 0.4**k),
        (system.buffer_size(weights, [0.05, 0.1]), [3, 2]),
        (system.delay_tail(weights, k), np.exp(-0.6 * k)),
        (system.delay_quantile(weights, [0.9, 0.5]), np.log([10, 2]) / 0.6),
    ):
        close(gpsq.Estimate(found.value[0], found.error[0]), expected)


def test_two_solvers_agree_on_phases():
    """Two classes go to the boundary value problem. Beside a rare third they are projected."""
    pair = system_of("onoff", 0.2, 0.3).mean(0.25)
    three = system_of("onoff", 0.2, 0.3, 1e-4).mean(Weights([1, 3, 1e-6]), rtol=1e-3)
    assert (pair.method, three.method) == ("exact", "projection")
    np.testing.assert_allclose(three.value[:2], pair.value, rtol=1e-3)


def test_each_point_gets_its_own_set_weights_and_level():
    system = gpsq.load("continuous", classes=3)(lam1=[[[0.2]], [[0.5]]], lam2=0.1, lam3=0.1)
    tiers = np.array([[1, 2], [2, 1], [2, 2]])[..., None]
    found = system.tail(Weights([1, 1, 1], tiers=tiers), [1, 2])
    np.testing.assert_allclose(found.value[0, :, 0], [[0.04, 0.008], [0.25, 0.125]], atol=1e-8)
    np.testing.assert_allclose(found.value[1, :, 1], [[0.01, 0.001]] * 2, atol=1e-8)


def shortfalls(monkeypatch, solver, value, error):
    monkeypatch.setattr("gpsq.runtime._projection.SMALL_BYTES", 0)  # the first pass settles nothing

    def answer(self, measure, schedule, levels, rtol=None, queues=None):
        shape = len(self._chosen(queues)), len(levels)
        return Answer(np.full(shape, value), np.full(shape, error), "projection")

    monkeypatch.setattr(solver, "_delays", answer)


def test_the_loop_warns_once(monkeypatch):
    shortfalls(monkeypatch, PairSolver, 10.0, 0.2)
    system = gpsq.load("poisson")(lam1=[0.1, 0.2], lam2=0.3)
    system.delay_quantile(0.5, 0.9, rtol=0.03)
    with pytest.warns(gpsq.AccuracyWarning, match="rtol = 0.01 was not met at 2 of 2") as caught:
        system.delay_quantile(0.5, 0.9, rtol=0.01)
    assert len(caught) == 1


def test_a_delays_tail_warns_by_its_own_rtol(monkeypatch):
    shortfalls(monkeypatch, PairSolver, 0.1, 5e-4)
    system = system_of("poisson", 0.1, 0.3)
    system.delay_tail(0.5, 3, rtol=0.01)
    with pytest.warns(gpsq.AccuracyWarning, match="more than 0.001 of"):
        system.delay_tail(0.5, 3)


def test_a_mean_that_was_not_found_is_counted(monkeypatch):
    lost = Answer(np.array([1, 1, np.nan]), np.array([0, 0, np.inf]), "projection")
    limit_memory(monkeypatch, 0)
    monkeypatch.setattr(TierSolver, "means", lambda *_: lost)
    with pytest.warns(gpsq.AccuracyWarning, match="not met at 1 of 1"):
        system_of("poisson", 0.1, 0.1, 0.1).mean(Weights([1, 1, 1]))


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize("rtol", ["nonsense", 0, 1, [0.1, 0.2]])
def test_every_rtol_is_checked(classes, rtol):
    system, weights = system_of("poisson", *[0.1] * classes), Weights([1] * classes)
    for ask in (
        lambda: system.optimize("d**2", rtol=rtol),
        lambda: system.admissible([9] * classes, rtol=rtol),
        lambda: system.delay_tail(weights, 1, rtol=rtol),
        lambda: system.delay_quantile(weights, 0.9, rtol=rtol),
        lambda: system.variance(weights, rtol=rtol),
    ):
        with pytest.raises(gpsq.InputError, match="rtol"):
            ask()


def test_a_search_for_beta_uses_its_rtol():
    system = system_of("poisson", 0.45, 0.45)
    rough, fine = (system.optimize("d**2", 0.7, rtol=rtol) for rtol in (1e-2, 1e-9))
    assert 100 * fine.beta_error < rough.beta_error
    assert abs(rough.beta - fine.beta) <= rough.beta_error
    edges = [system.admissible(delay=(4, 9), rtol=rtol).low for rtol in (1e-2, None)]
    assert 0 < abs(edges[0] - edges[1]) < 1e-2


@pytest.mark.parametrize(("error", "cause"), [(0.95, "error of up to 9.5e-01"), (1, "not found")])
def test_a_buffer_size_out_of_reach_says_why(error, cause, monkeypatch):
    monkeypatch.setattr(PairSolver, "tails", lambda *_: ([Tail(np.zeros(1), error)] * 2, "exact"))
    with pytest.warns(gpsq.AccuracyWarning, match=f"overflow of 1.0e-06 cannot be res.*{cause}"):
        assert np.isnan(system_of("poisson", 0.1, 0.1).buffer_size(0.5, 1e-6).value).all()


def test_a_search_falls_back_on_simulation_as_a_direct_question_does():
    found = system_of("poisson", *[0.1] * 5).admissible(percentile=0.99, within=1000)
    assert found.feasible
    assert "P(delay > 1000)" in str(found.message)


@pytest.mark.parametrize(("classes", "solver"), [(2, PairSolver), (3, TierSolver)])
def test_what_is_unknown_is_not_a_no(classes, solver, monkeypatch):
    shortfalls(monkeypatch, solver, np.nan, np.inf)
    with pytest.warns(gpsq.AccuracyWarning):
        found = system_of("poisson", *[0.1] * classes).admissible(percentile=0.99, within=1000)
    assert "not known" in str(found.message)


def test_a_margin_says_what_it_is_of():
    system = system_of("continuous", 0.3, 0.2, 0.1)
    found = system.admissible(percentile=0.9, within=(8, None, None))
    late = system.delay_tail(found.best, 8).value[0]
    assert (
        f"{100 * (1 - late / 0.1):.3g}% to spare in the probability P(delay > 8)" in found.message
    )
    assert "to spare in the mean delay of class 1" in system.admissible((2, None, None)).message


def uneven(classes):
    """A system, and weights that favour its first class."""
    rates = np.linspace(1, 2, classes)
    return system_of("continuous", *0.5 * rates / rates.sum()), Weights([3] + [1] * (classes - 1))


@pytest.mark.parametrize("classes", range(2, 9))
def test_percentile_targets_agree_with_the_direct_answers(classes):
    system, planted = uneven(classes)
    within = 1.3 * system.delay_quantile(planted, 0.9, rtol=0.1).value
    found = system.admissible(percentile=0.9, within=within, rtol=0.05)
    assert found.feasible
    late = system.delay_tail(found.best, within, rtol=0.25)
    assert (late.value.diagonal() <= 0.1).all()
    # Class 1 on top is an M/M/1 queue, and can do no better.
    least = np.log(10) / (1 - system.rates[0])
    assert found.best_percentile[0] == pytest.approx(least, rel=0.05)
    refused = system.admissible(percentile=0.9, within=[0.8 * least, *within[1:]], rtol=0.05)
    assert not refused.feasible and "class 1" in str(refused.message)


@pytest.mark.parametrize("classes", range(2, 9))
def test_overflow_targets_agree_with_the_direct_answers(classes):
    system, planted = uneven(classes)
    overflow, buffer = 1.5 * system.tail(planted, 0).value, [0] * classes
    with warnings.catch_warnings(action="error"):
        found = system.admissible(overflow=overflow, buffer=buffer, rtol=0.03)
    assert found.feasible
    assert (system.tail(found.best, 0).value <= overflow).all()
    np.testing.assert_allclose(found.best_overflow, system.rates, rtol=1e-6)
    overflow[0] = 0.9 * system.rates[0]
    assert not system.admissible(overflow=overflow, buffer=buffer).feasible
