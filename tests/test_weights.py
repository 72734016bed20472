import math

import numpy as np
import pytest

import gpsq
from gpsq.runtime import _exact
from gpsq.runtime.case import Case
from gpsq.solvers.budget import Budget
from gpsq.weights.tail_targets import TailTarget, is_ruled_out

from . import chain
from .support import reference, system_for

BETA = np.linspace(0, 1, 2001)


@pytest.fixture(scope="module")
def system():
    return gpsq.load("binomial")(lam1=0.72, lam2=0.18, n=16)


@pytest.fixture(scope="module")
def delays(system):
    return system.mean(BETA, of="delay", rtol=1e-8).value


@pytest.fixture(scope="module")
def slow():
    """Its service rates are not 1, so work, queue length and delay all differ."""
    return gpsq.load("binomial")(lam1=0.15, lam2=0.3, n=2, mu1=0.5, mu2=0.9)


def slow_joint(beta, factor=1):
    batches = chain.binomial(0.15 * factor, 0.3 * factor, 2)
    return chain.gps(batches, float(beta), (0.5, 0.9), size=(40, 70))


def slow_delays(beta, factor=1):
    return chain.moments(slow_joint(beta, factor))[0] / [0.15, 0.3] / factor


@pytest.mark.parametrize("case", reference("optimum"))
def test_reference(case):
    found = system_for(case).optimize(f"d^{case['power']}", list(map(float, case["beta"])))
    np.testing.assert_allclose(found.beta, list(case["beta"].values()), atol=1e-7)
    np.testing.assert_allclose([found.phi0[0], found.phi1[0]], [case["phi0"], case["phi1"]], 1e-9)
    assert (found.beta_error < 1e-7).all()


def test_the_papers_thresholds(system):
    square, logarithm = system.optimize("d**2"), system.optimize("log(d)")
    found = square.phi0, square.phi1, logarithm.phi0, logarithm.phi1, logarithm.gamma_star
    assert np.round(found, 4).tolist() == [0.4139, 0.9691, 0.9577, 0.3381, 0.7254]


@pytest.mark.parametrize(
    ("cost", "gamma", "shape", "beta", "theorem"),
    [
        ("d", 0.79, "linear", 0, "Theorem 1"),
        ("3*d + 1", 0.81, "linear", 1, "Theorem 1"),
        ("u", 0.51, "linear", 1, "Theorem 1"),
        (lambda w: 2 * w, 0.51, "linear", 1, "Theorem 1"),
        ("d**2", 0.4, "convex", 0, "Theorem 2"),
        ("exp(d/4)", 1, "convex", 1, "Theorem 2"),
        ("log(d)", 0.72, "concave", 0, "Theorem 3"),
        (math.log, 0.73, "concave", 1, "Theorem 3"),
    ],
)
def test_priority_needs_no_search(system, monkeypatch, cost, gamma, shape, beta, theorem):
    monkeypatch.setattr(_exact, "solve_many", None)
    monkeypatch.setattr(Case, "solve", None)
    found = system.optimize(cost, gamma)
    assert (found.beta, found.cost_shape) == (beta, shape)
    assert shape in found.regime
    assert theorem in found.regime
    assert found.weights.tolist() == [beta, 1 - beta]


@pytest.mark.parametrize(
    ("cost", "first", "second", "shape"),
    [
        (("d**3", "5*d"), lambda d: d**3, lambda d: 5 * d, "convex"),
        (("d**2", "40*log(d)"), lambda d: d**2, lambda d: 40 * np.log(d), "mixed"),
        ("1/(1 + exp(2*(6 - d)))", *[lambda d: 1 / (1 + np.exp(2 * (6 - d)))] * 2, "mixed"),
        ("(d - 5)^2", *[lambda d: (d - 5) ** 2] * 2, "non-monotone"),
        (*[lambda d: d + 3 * np.sin(2 * d)] * 3, "non-monotone"),
        (*[lambda d: max(d - 3, 0) ** 2] * 3, "convex"),
    ],
)
def test_against_a_grid(system, delays, cost, first, second, shape):
    gamma = np.array([0.1, 0.5, 0.8, 0.95])
    parts = np.array([list(map(first, delays[0])), list(map(second, delays[1]))])
    grid = np.outer(gamma, parts[0]) + np.outer(1 - gamma, parts[1])
    found = system.optimize(cost, gamma)
    assert set(found.cost_shape) == {shape}
    assert (found.cost <= grid.min(axis=1) + 1e-6).all()
    np.testing.assert_allclose(
        system.cost(found.beta, cost, gamma), found.cost, rtol=1e-6, atol=1e-7
    )


def test_parameters_and_gamma_broadcast():
    evaluator, gamma = gpsq.load("poisson"), np.linspace(0, 1, 11)
    found = evaluator(lam1=[[0.3], [0.5]], lam2=0.4).optimize("d**2", gamma)
    assert found.beta.shape == found.regime.shape == (2, 11)
    assert found.beta[1, 6] == pytest.approx(
        evaluator(lam1=0.5, lam2=0.4).optimize("d**2", 0.6).beta
    )
    assert (np.diff(found.beta) >= 0).all()


def test_scheduler_weights(system):
    found = system.optimize("d**2", 0.7, max_weight=4)
    assert found.weights.tolist() == [3, 2]
    expected = system.cost(0.6, "d**2", 0.7) - found.cost
    assert found.rounding_cost == pytest.approx(expected, rel=1e-4)


def test_search_by_simulation_agrees(system):
    found = system.optimize("d**2", [0.3, 0.7], method="simulation", slots=3 * 10**6, seed=1)
    np.testing.assert_allclose(found.beta, [0, 0.60836], atol=0.02)
    assert 0 < found.beta_error[1] <= 1e-3


def test_when_beta_does_not_matter():
    found = gpsq.load("binomial")(lam1=0.3, lam2=0.4, n=1).optimize("d**2", 0.3)
    assert (found.cost_shape, found.cost) == ("flat", pytest.approx(1))
    with pytest.raises(gpsq.InputError, match="no arrivals"):
        gpsq.load("poisson")(lam1=0, lam2=0.4).optimize("d**2")


@pytest.mark.parametrize(
    ("cost", "gamma", "cause"),
    [
        ("x**2", 0.5, "uses 'x'"),
        ("d**", 0.5, "expected"),
        ("log(d - 3)", 0.5, "not finite"),
        ("9**9**9*d", 0.5, "not finite"),
        (3, 0.5, "a cost is"),
        ("d", 1.5, "gamma must be"),
    ],
)
def test_bad_costs(system, cost, gamma, cause):
    with pytest.raises(gpsq.InputError, match=cause):
        system.optimize(cost, gamma)


def test_delay_targets(system):
    found = system.admissible(delay=(6, 8))
    assert system.mean(found.low, of="delay").value[0] == pytest.approx(6)
    assert system.mean(found.high, of="delay").value[1] == pytest.approx(8)
    first, second = system.mean(found.equal_delay, of="delay").value
    assert first == pytest.approx(second)
    free = system.admissible(delay=(None, [8, 1000]))
    np.testing.assert_allclose([free.low, free.high], [[0, 0], [found.high, 1]])


def test_targets_that_cannot_be_met(system):
    clash, hopeless = system.admissible(delay=(4, 1.5)), system.admissible(delay=(2, 100))
    assert not clash.feasible
    assert np.isnan([clash.low, clash.high]).all()
    assert "no beta" in clash.message
    assert "class 1 would miss even with strict priority" in hopeless.message
    best = system.priority(1).mean[0] / 0.72, system.priority(2).mean[1] / 0.18
    np.testing.assert_allclose(clash.best_delay, best)
    assert np.isnan(system.admissible(delay=(0.5, 2)).max_load)


@pytest.mark.parametrize(
    "targets", [{"delay": (4, 1.5)}, {"overflow": (1e-3, 1e-3), "buffer": (12, 4)}]
)
def test_the_largest_load(system, targets):
    load = system.admissible(**targets).max_load + np.array([-1e-3, 1e-3])
    scaled = gpsq.load("binomial")(lam1=0.8 * load, lam2=0.2 * load, n=16)
    assert scaled.admissible(**targets).feasible.tolist() == [True, False]


def test_overflow_targets(system):
    found = system.admissible(overflow=(1e-3, 1e-3), buffer=(30, 10))
    assert system.tail(found.low, 30).value[0] == pytest.approx(1e-3)
    assert system.tail(found.high, 10).value[1] == pytest.approx(1e-3)
    both = system.admissible((8, None), overflow=(None, 1e-3), buffer=(None, 10))
    assert (both.low, both.high) == pytest.approx((system.admissible((8, None)).low, found.high))
    with pytest.warns(gpsq.AccuracyWarning, match="unreliable"):
        system.admissible(overflow=(None, 1e-18), buffer=(None, 40))
    with pytest.raises(gpsq.InputError, match="go together"):
        system.admissible(overflow=(0.1, 0.1))


def test_a_cost_with_a_pole_in_range():
    system = gpsq.load("poisson")(lam1=0.45, lam2=0.3, mu1=0.9, mu2=0.8)
    with pytest.warns(gpsq.AccuracyWarning, match="pole"):
        system.optimize("1/(10 - d)", 0.4)


def test_each_variable_of_a_cost_with_slow_service(slow):
    queues = chain.moments(slow_joint(0.4))[0]
    for cost, unit in (("u**2", 1), ("d**2", [0.15, 0.3]), ("w**2", [0.5, 0.9])):
        assert slow.cost(0.4, cost, 0.3) == pytest.approx((queues / unit) ** 2 @ [0.3, 0.7])


def test_search_by_simulation_with_slow_service(slow):
    found = slow.optimize("d**2", 0.5, method="simulation", slots=10**6, seed=1, tolerance=0.01)
    least = min((slow_delays(beta) ** 2).mean() for beta in np.linspace(0, 1, 21))
    assert 0 < found.beta < 1
    assert found.cost == pytest.approx(least, rel=0.03)
    assert (slow_delays(found.beta) ** 2).mean() == pytest.approx(least, rel=0.01)


def test_delay_targets_with_slow_service(slow):
    targets = slow_delays(0.3)[0], slow_delays(0.6)[1]
    found = slow.admissible(delay=targets)
    assert (found.low, found.high) == pytest.approx((0.3, 0.6), rel=1e-6)
    # At the largest load the targets leave room for just the work that is there.
    loads = np.array([0.15 / 0.5, 0.3 / 0.9])
    assert slow_delays(0.5, found.max_load / loads.sum()) @ loads == pytest.approx(targets @ loads)


@pytest.mark.parametrize(
    ("for_delay", "for_overflow"), [((0.3, 0.6), (0.2, 0.7)), ((0.2, 0.7), (0.3, 0.6))]
)
def test_the_tighter_of_two_targets_decides(slow, for_delay, for_overflow):
    delay = [slow_delays(beta)[j] for j, beta in enumerate(for_delay)]
    overflow = [chain.tails(slow_joint(beta), 4)[j, 3] for j, beta in enumerate(for_overflow)]
    found = slow.admissible(delay, overflow=overflow, buffer=(3, 3))
    assert (found.low, found.high) == pytest.approx((0.3, 0.6), rel=1e-5)
    best = [chain.tails(slow_joint(1 - j), 4)[j, 3] for j in (0, 1)]
    np.testing.assert_allclose(found.best_overflow, best, rtol=1e-6)


@pytest.mark.parametrize("rtol", [0.05, 0.3])
def test_a_loose_rtol_keeps_a_narrow_interval(rtol):
    link = gpsq.load("continuous")(lam1=0.3, lam2=0.4)
    within = tuple(1.003 * link.delay_quantile(0.37, 0.99).value)
    overflow = tuple(1.02 * link.tail(0.37, 8).value)
    limited = gpsq.load("continuous", buffers=True)(lam1=0.3, lam2=0.5, buffer2=5)
    for found in (
        link.admissible(percentile=0.99, within=within, rtol=rtol),
        link.admissible(overflow=overflow, buffer=(8, 8), rtol=rtol),
        limited.admissible(tuple(1.003 * limited.mean(0.37, "delay").value), rtol=rtol),
    ):
        assert 0.365 < found.low < 0.37 < found.high < 0.375


@pytest.mark.parametrize(("error", "is_sure"), [(0.001, True), (0.03, False)])
def test_edges_that_cross_within_their_errors_are_no_sure_refusal(error, is_sure):
    tails = (lambda beta: (1 - beta, error)), (lambda beta: (beta, error))
    targets = [TailTarget("tail", j, 0.48, tails[j], 1e-6, Budget()) for j in (0, 1)]
    assert is_ruled_out(targets, 0.52, 0.48) == is_sure


def test_a_buffer_of_none_leaves_the_class_free(system):
    found = system.admissible(overflow=(1e-3, 1e-3), buffer=(None, 5))
    assert found.low == 0
    assert system.tail(found.high, 5).value[1] == pytest.approx(1e-3, rel=1e-4)
