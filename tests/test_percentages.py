"""A setting as whole percentages."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpsq
from gpsq.traces.tune.percentages import in_percent, whole_percentages
from gpsq.traces.tune.search import Setting


@pytest.mark.parametrize(
    ("weights", "tiers", "expected"),
    [
        ((3, 1), (1, 1), (75, 25)),
        ((1, 1, 1), (1, 1, 1), (34, 33, 33)),
        ((1, 2, 7), (2, 2, 1), (33, 67, 100)),
        ((1000, 1, 1), (1, 1, 1), (98, 1, 1)),
    ],
)
def test_known_roundings(weights, tiers, expected):
    assert whole_percentages(weights, tiers) == expected


@settings(derandomize=True, max_examples=50, deadline=None)
@given(st.lists(st.tuples(st.integers(1, 10**4), st.integers(1, 3)), min_size=1, max_size=16))
def test_each_tier_adds_up_and_no_class_starves(classes):
    weights, tiers = np.array(classes).T
    found = np.array(whole_percentages(weights, tiers))
    assert found.min() >= 1
    for tier in set(tiers):
        points, exact = found[tiers == tier], weights[tiers == tier]
        exact = 100 * exact / exact.sum()
        assert points.sum() == 100
        assert exact.min() < 1 or abs(points - exact).max() < 1


def test_a_neighbour_keeps_the_target_that_rounding_loses():
    def margin(setting):
        return 3.001 * setting.weights[2] / sum(setting.weights)

    assert in_percent(Setting((1, 1, 1), (1, 1, 1)), margin).weights == (33, 33, 34)


@pytest.mark.filterwarnings("ignore::UserWarning")  # one burst overloads the link
@pytest.mark.parametrize("scheduler", ["drr", "gps"])
def test_a_tuning_reports_a_replay_of_the_rounded_setting(scheduler):
    trace = gpsq.Trace(np.arange(900) * 1e-6, np.tile([1, 2, 3], 300), 1000)
    targets = {1: "median < 0.3s", 2: "median < 0.65s", 3: "median < 0.65s"}
    targets = {j: [text, "p1 < 20ms"] for j, text in targets.items()}
    found = trace.tune("1MB/s", targets, scheduler=scheduler, max_weight=5)
    assert found.percentages.sum() == 100
    again = trace.replay(gpsq.Weights(found.percentages, found.tiers), "1MB/s", scheduler)
    assert [x.result for x in found.percent_checks] == again.quantile([0.5, 0.01]).ravel().tolist()
    assert "Replayed with the whole percentages" in found.message
    assert f" {found.percentages[0]}% " in repr(found)
