"""Stationary means, variances and tails of three or more classes."""

import json
import re
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpsq
from gpsq.runtime._projection import Packed
from gpsq.runtime.schedule import Schedule
from gpsq.runtime.traffic import Compound, Law, Source, Traffic
from gpsq.solvers.phases.solver import PhaseSolver
from gpsq.solvers.tiers.solver import TierSolver
from gpsq.solvers.tolerances import default_rtol

from .support import DATA, by_class, model_for

CASES = json.loads((DATA / "classes.json").read_text())["cases"]
# The references' relative errors. A simulation's is in its half-widths.
DOUBT = {"chain": 1e-7, "simulation": 0}
BURSTS = np.array([[-0.1, 0.1], [0.2, -0.2]])


def system_of(case):
    mu = by_class("mu", case["mu"])
    if case["time"] == "continuous":
        # These are all Poisson, and the shipped family needs no compiler.
        rates = re.findall(r"([\d.]+)\*\(z(\d+) - 1\)", case["sources"][0])
        return gpsq.load("continuous", classes=len(mu))(
            mu | {f"lam{j}": float(x) for x, j in rates}
        )
    return gpsq.build(model_for(case, len(mu)))(mu)


def single(j, rate, discrete=False):
    return Law((j,), np.array([discrete * (1 - rate), rate]))


def independent(rates, mu=None, discrete=False):
    sources = (Source.plain(single(j, rate, discrete)) for j, rate in enumerate(rates))
    return Traffic(tuple(sources), np.array(mu or [1] * len(rates), float), discrete)


def one_tier(*weights):
    return Schedule(weights, (0,) * len(weights))


def agree(first, second, classes=slice(None)):
    gap = abs(first[0][classes] - second[0])
    assert (gap <= first[1][classes] + second[1]).all()


@pytest.mark.parametrize("case", CASES)
def test_reference(case):
    system, weights = system_of(case), gpsq.Weights(case["weights"], tiers=case.get("tiers"))
    doubt, mean = DOUBT.get(case["source"], 1e-6), system.mean(weights)
    allowed = mean.error + doubt * mean.value + 2 * np.array(case.get("half_width", 0))
    assert (abs(mean.value - case["mean"]) <= allowed).all()
    assert (mean.error <= default_rtol(len(case["mu"])) * mean.value).all()
    if "variance" in case:
        variance, tail = system.variance(weights), system.tail(weights, 5)
        agree((variance.value, variance.error), (case["variance"], doubt * variance.value))
        agree((tail.value, tail.error), (case["above_5"], 1e-9))
        assert tail.error.max() < 1e-7


def test_simulation_has_honest_errors():
    case, schedule = CASES[0], one_tier(5, 3, 2)
    solver = TierSolver(independent([0.3, 0.3, 0.2]), "simulation")
    for name, question, rtol in (("mean", solver.means, 0.02), ("variance", solver.variances, 0.2)):
        found = question(schedule, rtol)
        agree(found, (case[name], 0))
        assert found.method == "simulation"
        assert (found.error <= rtol * found.value).all()
    for tail, expected in zip(solver.tails(schedule, 0.05)[0], case["above_5"], strict=True):
        assert abs(tail.values[5] - expected) < tail.error < 0.05


def test_sixteen_equal_classes_share_the_one_queue():
    found = TierSolver(independent([0.6 / 16] * 16)).means(one_tier(*[1] * 16), 0.03)
    agree(found, (1.5 / 16, 0))
    assert (found.error <= 0.03 * found.value).all()


def test_a_class_without_traffic_changes_nothing():
    found = TierSolver(independent([0.3, 0, 0.3, 0.2])).means(one_tier(5, 9, 3, 2), 1e-6)
    agree(found, (CASES[0]["mean"], 1e-8), [0, 2, 3])
    assert found.value[1] == found.error[1] == 0


@settings(max_examples=8, derandomize=True, deadline=None)
@given(
    st.permutations(range(4)),
    st.lists(st.integers(0, 2), min_size=4, max_size=4),
    st.booleans(),
)
def test_renumbering(order, tiers, discrete):
    def means(order):
        rows = [(0.1, 0.2, 0.05, 0.15), (0.9, 0.7, 0.5, 1), (4, 1, 2, 3), tiers]
        rates, mu, weights, levels = (tuple(row[j] for j in order) for row in rows)
        return TierSolver(independent(rates, mu, discrete)).means(Schedule(weights, levels), 1e-4)

    agree(means(range(4)), means(order), list(order))


@pytest.mark.parametrize("discrete", [False, True])
def test_the_projection_of_two_classes_agrees_with_their_solver(discrete):
    phases = tuple((single(0, x, discrete), single(1, x / 2, discrete)) for x in (0.2, 0.6))
    traffic = Traffic((Source(BURSTS, phases),), np.array([0.9, 0.5]), discrete)
    found = Packed(traffic).moments(one_tier(1, 2), 1, 1e-7)
    agree(found, PhaseSolver(traffic).means(1 / 3, 1e-8))
    assert (found[1] <= 1e-7 * found[0]).all()


def test_the_top_tier_does_not_feel_the_others():
    schedule = Schedule((5, 3, 2, 1, 1), (0, 0, 0, 1, 1))
    found = TierSolver(independent([0.3, 0.3, 0.2, 0.05, 0.02])).means(schedule, 1e-5)
    agree(found, (CASES[0]["mean"], 1e-8), [0, 1, 2])


@pytest.mark.parametrize("discrete", [False, True])
def test_lumping_the_higher_tiers_changes_nothing(discrete):
    traffic = independent([0.1, 0.1, 0.15, 0.1], [0.9, 0.4, 0.7, 1], discrete)
    schedule = Schedule((1, 2, 1, 3), (0, 0, 1, 1))
    # Weights this far apart are the tiers to within 1e-6, and are not lumped as tiers are.
    expected = Packed(traffic).moments(one_tier(1, 2, 1e-7, 3e-7), 1, 1e-5)
    agree(TierSolver(traffic).means(schedule, 1e-5), expected)
    assert (expected[1] <= 1e-5 * expected[0]).all()


def test_joint_batches_and_shared_phases_against_simulation():
    def batches(rate):
        return (
            Compound((0, 1, 2), rate * np.array([0, 0.5, 0.3, 0.2]), np.array([0.2, 0.3, 0.5])),
        )

    traffic = Traffic((Source(BURSTS, (batches(0.2), batches(0.5))),), np.array([1, 2, 0.8]), False)
    projected, simulated = (
        TierSolver(traffic, method).means(one_tier(1, 2, 3), rtol)
        for method, rtol in (("projection", 1e-4), ("simulation", 3e-2))
    )
    agree(projected, simulated)
    assert (projected.error <= 1e-4 * projected.value).all()


def test_a_solver_that_is_used_again_gives_the_same_answers():
    solver = TierSolver(independent([0.3, 0.3, 0.2]))
    for weights in ((1, 9, 2), (5, 3, 2.5), (5, 3, 2.001), (5, 3, 2)):
        found = solver.means(one_tier(*weights), 1e-6)
    agree(found, (CASES[0]["mean"], 1e-8))


def test_tails_respect_the_product_form_bound():
    rates, loads, k = (0.5, 0.3, 0.2), [0.3, 0.2, 0.1], np.arange(12)
    bound = gpsq.ProductFormBound(rates, loads)
    tails, _ = TierSolver(independent(loads)).tails(one_tier(*rates), 1e-6)
    for j, tail in enumerate(tails):
        assert (tail.above(k)[0] + tail.error < bound.tail(j + 1, k)).all()
        assert tail.values[0] > loads[j]


@pytest.mark.parametrize("method", ["auto", "projection"])
def test_a_request_past_the_memory_is_refused_at_once(method):
    solver = TierSolver(independent([0.12] * 7), method)
    tracemalloc.start()
    with pytest.raises(gpsq.InputError, match="2 GB") as refusal:
        solver.means(one_tier(*range(1, 8)), 1e-9)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e7
    assert 1e-9 < float(re.findall(r"(\S+) is in reach", str(refusal.value))[0]) <= 0.02


def test_a_rare_class_among_six_is_projected():
    rates = np.array([1e-5, 0.1, 0.1, 0.1, 0.1, 0.1])
    found = TierSolver(independent(rates)).means(one_tier(*[1.0] * 6), default_rtol(6))
    assert found.method == "projection"
    assert (found.error <= default_rtol(6) * found.value).all()
    # The others are alike, and all share one M/M/1 queue.
    agree(found, (np.full(5, 0.2), 1e-4), slice(1, None))


def test_a_simulation_runs_until_it_resolves_a_buffer_size():
    # The top tier is an M/M/1 queue at load 0.4, with P(u > k) = 0.4**(k + 1).
    traffic, chances = independent([0.4, 0.05, 0.05]), np.array([1e-2, 1e-3, 1e-12])
    solver = TierSolver(traffic, "simulation")
    top = solver.tails(Schedule((1.0,) * 3, (0, 1, 1)), 2e-2, [chances] * 3)[0][0]
    k = np.arange(40)
    agree(top.above(k), (0.4 ** (k + 1), 0))
    agree(top.mass(k), (0.6 * 0.4**k, 0))
    agree(top.sizes(chances), ([5, 7], 0), slice(2))
    assert np.isnan(top.sizes(chances)[0][2])


def test_a_projection_grows_until_it_resolves_a_buffer_size(monkeypatch):
    # No basis is quick, as with many classes or phases.
    monkeypatch.setattr("gpsq.solvers.tiers.solver.QUICK_SECONDS", 0)
    system = gpsq.load("continuous", classes=3)(lam1=0.2, lam2=0.1, lam3=0.1)
    # Two classes of next to no weight leave class 1 an M/M/1 queue: 0.2**12 is 4e-9.
    found = system.buffer_size(gpsq.Weights([1, 1e-9, 1e-9]), 1e-8)
    assert found.method == "projection"
    assert (found.value[0], found.error[0]) == (11, 0)
    assert np.isfinite(found.value).all()


def test_a_forced_simulation_has_a_default_tolerance_in_its_reach():
    system = gpsq.load("continuous", classes=3)(lam1=0.1, lam2=0.1, lam3=0.1)
    found = system.mean(gpsq.Weights([1, 1, 1]), method="simulation")
    agree((found.value, found.error), (0.1 / 0.7, 0))


def test_delays_skip_an_invalid_first_parameter_set():
    given = {f"{x}{j}": v for x, v in (("lam", 0), ("peak", 0.5), ("burst", 1)) for j in "1234"}
    system = gpsq.load("onoff", classes=4)(given | {"lam1": [-1, 0.1]}, on_invalid="nan")
    found = system.delay_tail(gpsq.Weights([1, 1, 1, 1]), 0).value[0]
    np.testing.assert_allclose(found, [np.nan, 1])
