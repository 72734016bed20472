"""Delay tails and percentiles of three or more classes."""

import json

import numpy as np
import pytest

import gpsq
from gpsq import Weights
from gpsq.solvers.sampled import delays as simulated_delays

from .support import DATA, by_class, family_at, limit_memory, model_for

CASES = [x for x in json.loads((DATA / "classes.json").read_text())["cases"] if "delay_tail" in x]
# The references are good to about this.
CHAIN = 1e-8


def system_of(case):
    return gpsq.build(model_for(case, len(case["mu"])))(by_class("mu", case["mu"]))


def poisson(*rates):
    return family_at("poisson", rates)


def continuous(*rates):
    pgf = " + ".join(f"a{j}*(z{j + 1} - 1)" for j in range(len(rates)))
    model = gpsq.Model(pgf, time="continuous", classes=len(rates))
    return gpsq.build(model)({f"a{j}": x for j, x in enumerate(rates)})


@pytest.mark.parametrize("case", CASES)
def test_reference_tails(case):
    found = system_of(case).delay_tail(Weights(case["weights"], case.get("tiers")), case["t"])
    expected = np.array(case["delay_tail"])
    rtol, smallest = (1e-3, 1e-4) if len(expected) == 3 else (1e-2, 1e-3)
    assert np.all(found.method == "projection")
    assert np.all(np.abs(found.value - expected) <= found.error + CHAIN)
    assert np.all(found.error <= rtol * np.maximum(expected, smallest))


def test_percentiles_invert_the_reference():
    case = CASES[0]
    q = 1 - np.array(case["delay_tail"])[:, 1]
    found = system_of(case).delay_quantile(Weights(case["weights"]), q)
    assert np.all(np.abs(found.value.diagonal() - case["t"][1]) <= found.error.diagonal() + 1e-5)
    assert np.all(found.error < 1e-2)


@pytest.mark.parametrize("case", [CASES[0], CASES[3]])
def test_what_cannot_be_projected_is_simulated(case, monkeypatch):
    limit_memory(monkeypatch, 0)
    system, weights, expected = system_of(case), Weights(case["weights"]), case["delay_tail"]
    with pytest.warns(gpsq.AccuracyWarning, match="delay tails may be off"):
        found = system.delay_tail(weights, case["t"])
    assert np.all(found.method == "simulation")
    assert np.all(np.abs(found.value - expected) <= found.error)
    assert np.all(found.error <= 0.25 * np.maximum(found.value, 1e-2))
    # Just past each class's P(delay <= 10), so that in slots too the percentile is 10.
    late = system.delay_quantile(weights, 1 - 1.001 * np.array(expected)[:, 1])
    assert np.all(np.abs(late.value.diagonal() - 10) <= late.error.diagonal() + 0.01)


def test_idle_classes_and_lower_tiers_drop_out():
    pair = gpsq.load("poisson")(lam1=0.3, lam2=0.2).delay_tail(0.25, [1, 4, 9])
    found = poisson(0.2, 0, 0.1, 0.3, 0).delay_tail(
        Weights([3, 1, 1, 1, 1], tiers=[1, 1, 2, 1, 1]), [1, 4, 9]
    )
    assert np.all(pair.method == "projection") and np.all(found.method == "projection")
    np.testing.assert_allclose(found.value[[3, 0]], pair.value, rtol=1e-3, atol=1e-7)
    assert np.isnan(found.value[[1, 4]]).all()


def test_strict_priorities_are_projected_for_any_number_of_classes():
    """Under preemptive priority the means of M/M/1 are known, and are the tails' integrals."""
    rates, t = np.full(8, 0.08), np.linspace(0, 20, 401) ** 2
    found = continuous(*rates).delay_tail(Weights([1] * 8, tiers=range(1, 9)), t)
    means = 1 / (1 - rates.cumsum()) / (1 - rates.cumsum() + rates)
    areas = ((found.value[:, 1:] + found.value[:, :-1]) / 2) @ np.diff(t)
    assert np.all(found.method == "projection")
    np.testing.assert_allclose(areas, means, rtol=2e-3)


def test_sixteen_classes_are_simulated_at_a_fixed_seed():
    """Equal classes have the mean delay of one queue, and the top one does not feel the others."""
    system, t = poisson(*[0.04] * 16), np.arange(200)
    found = system.delay_tail(Weights([1] * 16), t)
    assert np.all(found.method == "simulation")
    np.testing.assert_allclose(found.value.sum(axis=1), 1 + 0.64 / (2 * 0.36), rtol=0.02)
    np.testing.assert_array_equal(found.value, system.delay_tail(Weights([1] * 16), t).value)
    topped = system.delay_tail(Weights([1] * 16, tiers=[1] + [2] * 15), 1)
    assert topped.error[0] < 1e-6 < topped.error[1]
    assert topped.value[0] == pytest.approx(1 - 0.96 * np.expm1(0.04) / 0.04, abs=1e-6)


def test_a_joint_law_without_a_table():
    rates = {f"lam{j + 1}": 0.05 for j in range(10)}
    found = gpsq.load("binomial", classes=10)(rates | {"n": 12}).delay_tail(
        Weights([1] * 10), np.arange(100)
    )
    np.testing.assert_allclose(found.value.sum(axis=1), 1 + 0.5 * 11 / 12, rtol=0.02)


def test_a_simulation_does_not_vouch_for_what_it_never_saw(monkeypatch):
    monkeypatch.setattr(simulated_delays, "MOST_STEPS", simulated_delays.FIRST_STEPS)
    system, weights = poisson(0.1, 0.1, 0.1, 0.1, 0.1, 1e-9), Weights([1] * 6)
    with pytest.warns(gpsq.AccuracyWarning, match="1 of 6 delay tails"):
        found = system.delay_tail(weights, 500)
    assert np.all(found.value[:5] == 0) and np.all(found.error > 0)
    with pytest.warns(gpsq.AccuracyWarning, match="cannot be resolved"):
        assert np.isnan(system.delay_quantile(weights, 1 - 1e-7).value).all()


def test_four_classes_with_long_bursts_are_simulated_without_a_warning():
    each = {"lam": 0.2, "peak": 0.8, "burst": 10}
    system = gpsq.load("onoff", classes=4)({f"{k}{j}": x for k, x in each.items() for j in "1234"})
    found = system.delay_tail(Weights([1] * 4), 20)
    assert np.all(found.method == "simulation")
    assert np.ptp(found.value) <= found.error.min() < 0.25 * found.value.min()
