import json

import numpy as np
import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import gpsq
from gpsq.cli import gpsq as command

from .schedulers import bursty, fluid_delays, ns_delays

RATE = 10**6


@pytest.mark.parametrize("weights", [[1, 1], [3, 1], [2, 3, 10], [5, 1, 2, 1, 3, 8, 1, 4]])
def test_round_robin_agrees_with_ns_packet_by_packet(weights):
    trace = bursty(1500, len(weights))
    found = trace.replay(weights, "8Mbit")
    assert_allclose(found.delays, ns_delays(trace, weights, RATE), rtol=1e-8)
    assert found.quanta.tolist() == [1500 * x / min(weights) for x in weights]


def test_a_small_quantum_agrees_with_ns(monkeypatch):
    monkeypatch.setattr("ns.scheduler.drr.DRRServer.MIN_QUANTUM", 7)
    trace = bursty(300)
    found = trace.replay([1, 4, 2], RATE, quantum=7)
    assert_allclose(found.delays, ns_delays(trace, [1, 4, 2], RATE), rtol=1e-8)


def test_tiers_agree_with_ns_priorities():
    trace = bursty(1500)
    found = trace.replay(gpsq.Weights([1, 1, 1], tiers=[2, 3, 1]), RATE)
    assert_allclose(found.delays, ns_delays(trace, [2, 1, 3], RATE, priority=True), rtol=1e-8)


@pytest.mark.filterwarnings("ignore:.*larger than its buffer")
@pytest.mark.parametrize("tiers", [[1, 1, 1, 1], [2, 1, 2, 3]])
@pytest.mark.parametrize("limits", [[np.inf] * 4, [2000, np.inf, 3000, 1000]])
def test_the_fluid_agrees_with_exact_fractions(tiers, limits):
    trace, weights = bursty(400, 4), [3, 1, 7, 2]
    found = trace.replay(gpsq.Weights(weights, tiers), RATE, "gps", limits)
    delays, peaks = fluid_delays(trace, weights, tiers, RATE, limits)
    assert_allclose(found.delays, delays, rtol=1e-9)
    assert_allclose(found.peak, peaks, rtol=1e-9)
    for j in range(4):
        own = delays[trace.classes == j + 1]
        assert_allclose(found.loss[j], np.isnan(own).mean())
        assert_allclose(found.mean[j], np.nanmean(own))
        levels = [0, 0.5, 0.99, 1]
        expected = np.nanquantile(own, levels, method="inverted_cdf")
        assert_allclose(found.quantile(levels)[j], expected)


def test_a_buffer_holds_the_packet_in_service_until_its_last_byte():
    trace = gpsq.Trace([0, 0, 0.5, 1, 9], [1, 1, 1, 1, 2], 1000)
    found = trace.replay(0.5, "1kB/s", buffer={"1": "2kB"})
    assert_allclose(found.delays, [1, 2, np.nan, 2, 1])
    assert (found.loss.tolist(), found.peak.tolist()) == ([0.25, 0], [2000, 1000])
    assert_allclose(found.load, [4 / 9, 1 / 9])


@pytest.mark.filterwarnings("ignore:the link is overloaded")
@settings(max_examples=40, derandomize=True, deadline=None)
@given(
    st.lists(st.tuples(st.integers(0, 30), st.integers(1, 3), st.integers(0, 9)), min_size=1),
    st.lists(st.floats(1e-6, 1e6), min_size=3, max_size=3),
    st.lists(st.integers(1, 3), min_size=3, max_size=3),
    st.sampled_from(["drr", "gps"]),
)
def test_the_link_never_idles_and_keeps_each_class_in_order(packets, weights, tiers, scheduler):
    trace = gpsq.Trace(*np.array(packets).T, names="abc")
    delays = trace.replay(gpsq.Weights(weights, tiers), 2, scheduler).delays
    leaves, free = trace.times + delays, 0
    for i, (time, size) in enumerate(zip(trace.times, trace.sizes, strict=True)):
        if i and time > free:
            assert leaves[:i].max() == pytest.approx(free)
        free = max(free, time) + size / 2
    assert leaves.max() == pytest.approx(free)
    assert (delays >= trace.sizes / 2 - 1e-9).all()
    assert all((np.diff(leaves[trace.classes == j]) >= -1e-9).all() for j in (1, 2, 3))


def test_overload_and_a_coarse_clock_warn():
    trace = bursty(200, 2)
    with pytest.warns(gpsq.AccuracyWarning, match="overloaded"):
        trace.replay(0.5, "1Mbit")
    trace._resolution = 1.0
    with pytest.warns(gpsq.AccuracyWarning, match="clock ticks every 1 s"):
        trace.replay(0.5, RATE)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"weights": 0.5}, "beta is for two classes"),
        ({"weights": [1, 2]}, "2 weights, but 3 classes"),
        ({"weights": gpsq.Weights([1, 2, [3, 4]])}, "one setting"),
        ({"scheduler": "lifo"}, "scheduler must be"),
        ({"buffer": [1, 2]}, "2 buffer limits"),
        ({"buffer": {"video": 1}}, "no class 'video'"),
        ({"quantum": 1e-30}, "too small"),
        ({"quantum": 100, "scheduler": "gps"}, "has none"),
        ({"rate": 1e-320}, "too small"),
    ],
)
def test_bad_input_names_its_cause(change, cause):
    with pytest.raises(gpsq.InputError, match=cause):
        bursty(50).replay(**{"weights": [1, 1, 1], "rate": RATE} | change)


def test_the_commands_on_a_log(tmp_path):
    trace, log, picture = bursty(300, 2), tmp_path / "log.csv", tmp_path / "delays.svg"
    rows = np.column_stack([trace.times, trace.classes, trace.sizes])
    np.savetxt(log, rows, "%.12g", ",", header="time,kind,size", comments="")
    common = [
        str(log),
        "--by",
        "kind",
        "--class",
        "$_$=1",
        "--class",
        "007=rest",
        "--rate",
        "8Mbit",
    ]

    def output(name, *words):
        return CliRunner().invoke(command, [name, *common, *words], catch_exceptions=False).stdout

    found = json.loads(output("replay", "--weights", "3,1", "--json", "--plot", str(picture)))
    delays = ns_delays(trace, [3, 1], RATE)
    assert_allclose(found["mean"], [delays[trace.classes == j].mean() for j in (1, 2)], rtol=1e-6)
    assert "$_$" in picture.read_text()
    text = output("tune", "--target", "007: p99 < 50ms", "--buffer", "1MB", "--tc", "eth0")
    assert "\n007 " in text
    assert "All targets hold" in text
    assert "tc qdisc add dev eth0" in text
    missed = json.loads(output("tune", "--target", "007: max < 1ms", "--tc", "eth0", "--json"))
    assert (missed["feasible"], missed["best"], missed["tc"]) == (False, None, [])
    assert missed["least_rate"] > 1.5 * RATE
