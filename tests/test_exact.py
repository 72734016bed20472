import _thread
import re
import signal
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpsq
from gpsq.runtime import _exact
from gpsq.runtime.case import Case
from gpsq.runtime.status import SHORTFALL_MEANINGS
from gpsq.toolchain.flags import NATIVE

from . import chain
from .support import DATA, reference, system_for

ROWS = [(case, row) for case in reference("stationary") for row in case["rows"]]


@pytest.mark.parametrize(("case", "row"), ROWS)
def test_stationary_reference(case, row):
    system, beta = system_for(case), row["beta"]
    rtol = 1e-8 if case["source"] == "chain" else 1e-6
    for method in ("exact", "auto"):
        np.testing.assert_allclose(
            system.mean(beta, method=method, rtol=rtol).value, row["mean"], rtol
        )
    if "variance" in row:
        np.testing.assert_allclose(system.variance(beta).value, row["variance"], rtol=1e-6)
        found = system.tail(beta, list(map(int, row["tail"]))).value
        np.testing.assert_allclose(found.T, list(row["tail"].values()), rtol=0, atol=1e-9)


@pytest.mark.parametrize("beta", [0, 1e-9, 0.2 / 0.7, 0.5, 1 - 0.3 / 0.9, 1])
def test_everything_against_a_chain(beta):
    """Includes the weights at which a class's share equals its load."""
    system = gpsq.load("binomial")(lam1=0.2, lam2=0.3, n=3, mu1=0.7, mu2=0.9)
    joint = chain.gps(chain.binomial(0.2, 0.3, 3), beta, (0.7, 0.9), size=(60, 60))
    found = system.mean(beta, method="exact"), system.variance(beta), system.covariance(beta)
    for result, expected in zip(found, chain.moments(joint), strict=True):
        assert (np.abs(result.value - expected) <= result.error + 1e-11).all()
        assert (result.error < 2e-6).all()
    k, tails = np.arange(25), chain.tails(joint, 25)
    np.testing.assert_allclose(system.tail(beta, k).value, tails, atol=1e-11)
    np.testing.assert_allclose(system.pmf(beta, k).value[0], joint.sum(axis=1)[:25], atol=1e-11)
    np.testing.assert_array_equal(system.buffer_size(beta, 1e-6).value, (tails > 1e-6).sum(axis=1))
    np.testing.assert_array_equal(system.quantile(beta, 0.99).value, (tails > 0.01).sum(axis=1))


@pytest.mark.parametrize("beta", [0.01, 0.3, 0.9])
def test_a_rare_class_keeps_its_relative_accuracy(beta):
    joint = chain.gps({(1, 0): 1e-5, (0, 1): 0.8}, beta, discrete=False, size=(8, 170))
    for method in ("auto", "exact"):
        found = gpsq.load("continuous")(lam1=1e-5, lam2=0.8).mean(beta, method=method)
        np.testing.assert_allclose(found.value, chain.moments(joint)[0], rtol=1e-6)


def test_a_rare_slow_class_beside_a_fast_one():
    """Its long services build up queue 2, on a scale that the mean work does not show."""
    joint = chain.gps({(1, 0): 1e-6, (0, 1): 0.7}, 0.8, (0.02, 1), discrete=False, size=(4, 1500))
    found = gpsq.load("continuous")(lam1=1e-6, lam2=0.7, mu1=0.02).mean(0.8, method="exact")
    np.testing.assert_allclose(found.value, chain.moments(joint)[0], rtol=1e-6)


def test_auto_picks_the_method_for_each_point():
    found = gpsq.load("binomial")(lam1=[0.1, 0.6], lam2=[0.1, 0.39], n=2).mean(0.6)
    assert found.method.tolist() == ["pade", "exact"]
    assert (found.error <= 1e-6 * found.value).all()


@pytest.mark.parametrize("beta", [0.6, np.linspace(0, 1, 200)])
def test_an_impossible_tolerance_warns_and_reports(beta):
    with pytest.warns(gpsq.AccuracyWarning, match="error reached"):
        found = gpsq.load("poisson")(lam1=0.6, lam2=0.39).mean(beta, rtol=1e-16)
    assert 1e-16 < (found.error / found.value).max() < 1e-8


@pytest.mark.parametrize("rates", [(0.6, 0.35), (0.6, 0.399), (0.02, 0.9), (1e-5, 0.9)])
def test_a_curve_is_checked_and_cheap(rates, monkeypatch):
    solved, solve, solve_many = set(), Case.solve, _exact.solve_many
    monkeypatch.setattr(Case, "solve", lambda c, b, *rest: solved.add(b) or solve(c, b, *rest))
    monkeypatch.setattr(_exact, "solve_many", lambda *a: solved.update(a[8]) or solve_many(*a))
    system, beta = gpsq.load("poisson")(lam1=rates[0], lam2=rates[1]), np.linspace(0, 1, 1000)
    curve = system.mean(beta, method="exact")
    assert 0 < len(solved - {0, 1}) <= 60
    assert (curve.error <= 1e-6 * curve.value).all()
    direct = system.mean(beta[1::23], method="exact", rtol=2e-7)
    assert (
        np.abs(curve.value[:, 1::23] - direct.value) <= curve.error[:, 1::23] + direct.error
    ).all()


def test_small_probabilities_say_how_far_to_trust_them():
    system = gpsq.load("continuous")(lam1=0.3, lam2=0.5)
    k = np.array([0, 10, 30, 60, 10**9])
    found = system.tail(0.0, k)
    assert (np.abs(found.value[1] - 0.5 ** (k + 1.0)) <= found.error[1]).all()
    assert (found.error < 1e-12).all()
    with pytest.warns(gpsq.AccuracyWarning, match="cannot be resolved"):
        assert np.isnan(system.buffer_size(0.5, 1e-20).value).all()
    with pytest.raises(gpsq.InputError, match="whole number"):
        system.tail(0.5, -1)


def test_mean_work_for_other_service_times():
    model, order = gpsq.read_model(DATA / "format1.toml")
    system = gpsq.build(model, order)(a=0.15, b=0.1)
    first = {0: 0.85, 2: 0.15}
    second = {0: 0.9} | {k: 0.1 * 0.5**k for k in range(1, 45)}
    batches = {(i, j): p * q for i, p in first.items() for j, q in second.items()}
    expected = chain.moments(chain.gps(batches, 0.4, size=(40, 75)))[0]
    np.testing.assert_allclose(system.mean(0.4, of="work").value, expected, rtol=1e-6)
    # Each packet of class 2 has 2 slots to go on average, however long it has been served.
    assert system.mean(0.4).value[1] == pytest.approx(expected[1] / 2, rel=2e-6)


@pytest.mark.parametrize("case", reference("transient"))
def test_transient_reference(case):
    found = system_for(case).transient(case["beta"], start=case["start"], slots=200)
    assert found.value.shape == (2, 201)
    for slot, expected in case["mean"].items():
        np.testing.assert_allclose(found.value[:, int(slot)], expected, atol=1e-10)
    assert found.error.max() < 1e-8


def test_transients_drain_and_settle():
    system = gpsq.load("poisson")(lam1=0.2, lam2=0.3)
    far = system.transient(0.25, start=(10**6, 500), slots=50).value
    np.testing.assert_allclose(far[:, 50], [10**6 - 50 * 0.05, 500 - 50 * 0.45], rtol=1e-12)
    long = system.transient([0.25, 0.7], start=(4, 0), slots=100_000)
    np.testing.assert_allclose(long.value[:, -1], system.mean([0.25, 0.7], rtol=1e-10).value, 1e-8)
    with pytest.raises(gpsq.InputError, match="discrete time"):
        gpsq.load("continuous")(lam1=0.2, lam2=0.3).transient(0.5)


def test_discrete_time_tends_to_continuous():
    slot = np.array([1e-2, 1e-4, 1e-6])
    discrete = gpsq.load("bernoulli")(lam1=0.3 * slot, lam2=0.8 * slot, mu1=slot, mu2=2 * slot)
    continuous = gpsq.load("continuous")(lam1=0.3, lam2=0.8, mu2=2).mean(0.4, rtol=1e-10).value
    gaps = np.abs(discrete.mean(0.4, rtol=1e-10).value.T - continuous).max(axis=1)
    np.testing.assert_allclose(gaps / slot, gaps[0] / slot[0], rtol=0.05)


def test_a_variance_that_does_not_converge_owns_up():
    model = gpsq.Model("0.5996 + 0.0004*z1^1000 + 0.4*z2", fixed={"mu1": 1, "mu2": 1})
    system = gpsq.build(model, order=0)()
    with pytest.warns(gpsq.AccuracyWarning, match="was not met"):
        found = system.variance(1 - 1e-12)
    assert (np.abs(found.value - system.priority(high=1).variance) <= found.error).all()


def power_law(index, second):
    """Batches whose chances fall as size**-(index + 1), for an index between 2 and 3."""
    pgf = " + ".join(
        f"0.2*(z{j} - 1) + c{j}*(r*(r - 1)/2*(1 - z{j})^2 - (1 - z{j})^r)" for j in "12"
    )
    return gpsq.build(gpsq.Model(pgf, time="continuous"), order=0)(r=index, c1=0.03, c2=second)


@pytest.mark.filterwarnings("ignore::gpsq.AccuracyWarning")
@pytest.mark.parametrize("index", [2.1, 2.5, 2.9])
def test_power_law_batches_in_both_classes(index):
    system = power_law(index, second=0.03)
    for rtol in (1e-2, 1e-4, 1e-6):
        found = system.mean(0.5, rtol=rtol)
        assert (np.abs(found.value - system.priority().total_mean / 2) < found.error).all()
        assert found.error.max() < 0.05


def test_a_light_queue_beside_power_law_batches():
    system, k = power_law(2.5, second=0), np.arange(100)
    pmf = system.pmf(0.7, k).value[1]
    for rtol in (0.05, 1e-4):
        for found, expected in (
            (system.mean(0.7, rtol=rtol), pmf @ k),
            (system.variance(0.7, rtol), pmf @ k**2 - (pmf @ k) ** 2),
        ):
            assert abs(found.value[1] - expected) < found.error[1] + 1e-8


def busy(count):
    load, share, beta = (
        np.random.default_rng(1).uniform([0.8, 0.1, 0], [0.97, 0.9, 1], (count, 3)).T
    )
    return {"lam1": load * share, "lam2": load * (1 - share)}, beta


def test_a_batch_gives_what_single_calls_give_on_any_number_of_threads(monkeypatch):
    evaluator, (rates, beta) = gpsq.load("poisson"), busy(300)
    found = []
    for threads in ("1", "3"):
        monkeypatch.setenv("GPSQ_THREADS", threads)
        found.append(evaluator(rates).mean(beta, rtol=1e-5))
    np.testing.assert_array_equal(found[0].value, found[1].value)
    np.testing.assert_array_equal(found[0].error, found[1].error)
    assert set(found[0].method) == {"pade", "exact"}
    for i in range(0, 300, 7):
        one = evaluator({name: x[i] for name, x in rates.items()}).mean(beta[i], rtol=1e-5)
        assert one.method == found[0].method[i]
        np.testing.assert_allclose(one.value, found[0].value[:, i], rtol=1e-10)


def test_rows_that_repeat_a_system_share_their_solves(monkeypatch):
    solved, solve_many = [], _exact.solve_many
    monkeypatch.setattr(_exact, "solve_many", lambda *a: solved.extend(a[8]) or solve_many(*a))
    evaluator, lam1, beta = gpsq.load("poisson"), np.array([0.6, 0.5]), np.array([0.5, 0.6, 0.7])
    rows = evaluator(lam1=np.tile(lam1, 150), lam2=0.39).mean(np.tile(beta, 100), method="exact")
    assert len(solved) == 6
    once = evaluator(lam1=np.tile(lam1, 3), lam2=0.39).mean(np.tile(beta, 2), method="exact")
    np.testing.assert_array_equal(rows.value, np.tile(once.value, 50))


def test_an_interrupt_stops_every_thread(monkeypatch, request):
    # A shell's background job ignores the signal, and then no interrupt would arrive.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    calls, solve_many = [], _exact.solve_many

    def interrupted(*arguments):
        calls.append(arguments)
        if calls[2:3] and calls[2] is arguments:
            _thread.interrupt_main()
        return solve_many(*arguments)

    monkeypatch.setattr(_exact, "solve_many", interrupted)
    monkeypatch.setenv("GPSQ_THREADS", "2")
    rates, beta = busy(100_000)
    with pytest.raises(KeyboardInterrupt):
        gpsq.load("continuous")(rates).mean(beta, method="exact")
    assert len(calls) < 40


def test_a_batch_needs_little_more_memory_than_its_inputs_and_outputs(monkeypatch):
    monkeypatch.setenv("GPSQ_THREADS", "2")
    evaluator, (rates, beta) = gpsq.load("continuous"), busy(30_000)
    evaluator(busy(100)[0]).mean(0.5, method="exact")
    tracemalloc.start()
    try:
        found = evaluator(rates).mean(beta, rtol=1e-4)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    arrays = [*rates.values(), beta, found.value, found.error, found.method]
    assert peak < 3 * sum(array.nbytes for array in arrays)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.floats(0.05, 0.995), st.floats(0.01, 0.99), st.floats(0.001, 0.999), st.floats(0.1, 1))
def test_swapping_the_classes_swaps_the_means(load, share, beta, mu):
    evaluator, first, second = gpsq.load("geometric"), load * share * mu, load * (1 - share)
    one = evaluator(lam1=first, lam2=second, mu1=mu).mean(beta, method="exact", rtol=1e-4)
    other = evaluator(lam1=second, lam2=first, mu2=mu).mean(1 - beta, method="exact", rtol=1e-7)
    assert (np.abs(one.value - other.value[::-1]) <= one.error + other.error[::-1]).all()


def test_the_better_of_two_answers_that_miss_is_kept():
    case = Case(gpsq.load("continuous")(lam1=0.45, lam2=0.45)._batch, 0)
    near, far = (4.5, 4.5, 1e-15, 1e-15), (4.0, 5.0, 1.0, 1.0)
    assert case.solve(0.5, 1e-17, near) == (near, False, False)
    assert case.solve(0.5, 0.5, far) == (far, False, True)
    found, exact, met = case.solve(0.5, 1e-17, far)
    assert (exact, met) == (True, False)
    np.testing.assert_allclose(found[:2], 4.5, rtol=1e-12)


def test_c_and_python_name_the_same_shortfalls():
    found = re.findall(
        r"GPSQ_(\w+) = (\d+),? /\* (.*) \*/", (NATIVE / "exact_status.h").read_text()
    )
    assert found == [(s.name, str(s.value), text) for s, text in SHORTFALL_MEANINGS.items()]
