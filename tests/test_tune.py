from itertools import product

import numpy as np
import pytest

import gpsq

from .schedulers import bursty

RATE = 10**6


def margin_of(trace, weights, limits, rate=RATE, **options):
    """For a target on the first class's p95, and on the others' means."""
    found = trace.replay(weights, rate, **options)
    return (limits / np.array([found.quantile(0.95)[0], *found.mean[1:]])).min()


def targets_for(limits):
    return {j + 1: f"{'mean' if j else 'p95'} < {x}" for j, x in enumerate(limits)}


@pytest.mark.parametrize(
    ("limits", "scheduler"), [([0.02, 0.008, 0.012], "drr"), ([0.01, 0.02, 0.008], "gps")]
)
def test_no_setting_has_more_margin(limits, scheduler):
    trace = bursty(1000)
    arrangements = [t for t in product((1, 2, 3), repeat=3) if len(set(t)) == max(t)]
    brute = max(
        margin_of(trace, gpsq.Weights(weights, tiers), limits, scheduler=scheduler)
        for tiers in arrangements
        for weights in product(range(1, 5), repeat=3)
        if all(weights[j] == 1 for j in range(3) if tiers.count(tiers[j]) == 1)
    )
    found = trace.tune(RATE, targets_for(limits), scheduler=scheduler, max_weight=4)
    assert found.feasible
    assert found.weights.max() <= 4
    assert found.margin >= 0.99 * brute
    assert found.margin == pytest.approx(margin_of(trace, found.best, limits, scheduler=scheduler))


def test_six_classes_meet_targets_that_a_known_setting_just_meets(monkeypatch):
    monkeypatch.setattr("gpsq.traces.tune.tuning.search.MOST_REPLAYS", 50)  # as for a long trace
    trace = bursty(3000, 6)
    known = trace.replay(gpsq.Weights([1, 4, 1, 2, 1, 3], tiers=[1, 2, 2, 2, 3, 3]), RATE)
    limits = 1.05 * np.array([known.quantile(0.95)[0], *known.mean[1:]])
    assert margin_of(trace, [1] * 6, limits) < 0.7
    assert margin_of(trace, trace.tune(RATE, targets_for(limits)).best, limits) >= 1


def test_the_least_rate_is_where_the_targets_begin_to_hold():
    trace, targets = bursty(500, 2), targets_for([0.003, 0.002])
    found = trace.tune(RATE, targets, max_weight=8)
    assert (found.feasible, found.best) == (False, None)
    assert "misses" in found.message
    assert trace.tune(found.least_rate, targets, max_weight=8).feasible
    slower = 0.97 * found.least_rate
    for weights in [0, 1, *([a, b] for a in range(1, 9) for b in range(1, 9))]:
        assert margin_of(trace, weights, [0.003, 0.002], slower) < 1


def test_a_class_without_a_target_goes_first_where_that_costs_nothing():
    # The class with the target never meets the others, of which the small packets should go first.
    trace = gpsq.Trace([0, 0, 9], [1, 2, 3], [1000, 10, 1000])
    assert trace.tune(1000, {3: "max < 2s"}).replay.mean[1] == pytest.approx(0.01)


def test_loss_and_several_targets_for_a_class():
    trace = bursty(1000, 2)
    assert trace.replay([1, 1], RATE, buffer=[9000, None]).loss[0] > 0.005
    found = trace.tune(RATE, {1: "loss < 0.5%, max <= 1s"}, buffer=[9000, None])
    assert [check.target for check in found.checks] == ["loss < 0.5%", "max <= 1 s"]
    assert trace.replay(found.best, RATE, buffer=[9000, None]).loss[0] < 0.005
    assert trace.tune(RATE, {1: "loss <= 0"}, buffer=[1000, None]).least_rate == np.inf


def test_trust_in_halves_and_with_more_traffic():
    times = [0, 1, 2, 3, 4, 5, 6, 6, 7]
    found = gpsq.Trace(times, [1] * 8 + [2]).tune(2, {1: "mean < 0.6"})
    assert (found.feasible, found.holds_in_halves) == (True, (True, False))
    steady = gpsq.Trace([*range(50), 99], [1] * 50 + [2])
    assert not steady.tune(1.05, {1: "max < 1"}).holds_with_growth
    assert steady.tune(1.15, {1: "max < 1"}).holds_with_growth


@pytest.mark.parametrize(
    ("targets", "cause"),
    [
        ({}, "must be a dict"),
        ({"voice": "p99 < 1"}, "no class 'voice'"),
        ({1: "p99 > 1"}, "is written as"),
        ({1: "p999 < 1"}, "as in p99.9"),
        ({1: "mean < 1,5ms"}, "with a point"),
        ({1: "loss < 1"}, "share such as"),
        ({1: "loss < 1%"}, "limit on its buffer"),
    ],
)
def test_bad_targets_name_their_cause(targets, cause):
    with pytest.raises(gpsq.InputError, match=cause):
        bursty(50).tune(RATE, targets)
