from itertools import product

import numpy as np
import pytest

import gpsq

from .captures import frame, ip, pcap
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
    monkeypatch.setattr("gpsq.traces.tune.search.MOST_REPLAYS", 50)  # as for a long trace
    trace = bursty(3000, 6)
    known = trace.replay(gpsq.Weights([1, 4, 1, 2, 1, 3], tiers=[1, 2, 2, 2, 3, 3]), RATE)
    limits = 1.05 * np.array([known.quantile(0.95)[0], *known.mean[1:]])
    assert margin_of(trace, [1] * 6, limits) < 0.7
    assert margin_of(trace, trace.tune(RATE, targets_for(limits)).best, limits) >= 1


@pytest.mark.parametrize("weights", [[2, 3, 8], [8, 5, 2]])
def test_climbing_finds_weights_that_balancing_misses(weights):
    trace = bursty(400)
    known = trace.replay(weights, RATE)
    limits = 1.01 * np.array([known.quantile(0.95)[0], *known.mean[1:]])
    found = trace.tune(RATE, targets_for(limits), max_weight=8)
    assert found.feasible
    assert margin_of(trace, found.best, limits) >= 1


@pytest.mark.parametrize(("slack", "holds"), [(1.01, True), (0.99, False)])
def test_growth_is_the_same_trace_arriving_faster(slack, holds):
    trace = bursty(400, 2)
    faster = gpsq.Trace(trace.times / 1.1, trace.classes, trace.sizes)
    limit = slack * faster.replay(1, RATE).mean[0]
    assert trace.tune(RATE, {1: f"mean < {limit}"}).holds_with_growth == holds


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
    with pytest.warns(gpsq.AccuracyWarning, match="larger than its buffer"):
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
        ({1: "rate > 5tokens/s"}, "unlike the link"),
        ({1: "loss < 1%"}, "limit on its buffer"),
    ],
)
def test_bad_targets_name_their_cause(targets, cause):
    with pytest.raises(gpsq.InputError, match=cause):
        bursty(50).tune(RATE, targets)


def test_a_near_miss_among_eight_classes_is_searched_again():
    trace = bursty(3000, 8, seed=6)
    limits = 1.03 * trace.replay(np.random.default_rng(6).integers(1, 40, 8), RATE).quantile(1)
    found = trace.tune(RATE, {j + 1: f"max < {x}" for j, x in enumerate(limits)})
    assert (trace.replay(found.best, RATE).quantile(1) < limits).all()


@pytest.mark.filterwarnings("ignore:the link is overloaded")
def test_the_least_rate_with_loss_is_the_same_from_any_start():
    trace, options = bursty(600), {"buffer": 6000, "max_weight": 4}
    targets = {1: "loss <= 0", 2: "loss < 1%", 3: "loss < 2%"}
    found = trace.least_rate(targets, **options)
    assert (trace.replay(found.best, found.rate, buffer=6000).loss <= [0, 0.01, 0.02]).all()
    for share in (0.5, 0.98):
        assert trace.tune(share * found.rate, targets, **options).least_rate == found.rate


def test_the_least_rate_of_one_packet_is_its_size_over_its_target():
    trace = gpsq.Trace([0, 1], [1, 1], [1000, 1000])
    assert trace.least_rate({1: "max <= 10ms"}).rate == pytest.approx(1e5, rel=0.01)
    with pytest.raises(gpsq.InputError, match="hold at any rate"):
        trace.least_rate({1: "loss < 1%"}, buffer=5000)
    with pytest.raises(gpsq.InputError, match="give --greedy 1"):
        trace.least_rate({1: "rate > 1Mbit"})


def call_and_download():
    """The call brings 10 kB/s."""
    return gpsq.Trace(np.arange(500) / 100, ["data", "voice"] * 250, [1500, 200] * 250)


def test_a_greedy_class_gets_the_largest_buffer_that_meets_its_target():
    trace, targets = (
        call_and_download(),
        {"voice": "max < 2ms", "data": "p99 < 200ms, rate > 5Mbit"},
    )
    found = trace.tune(RATE, targets, greedy=["data"])
    assert found.feasible
    assert found.buffers.tolist() == pytest.approx([0.2 * (RATE - 1e4), np.inf], rel=0.015)
    assert found.checks[2].result == pytest.approx(RATE - 1e4, rel=0.002)
    assert "'data' is given a buffer of 19" in found.message
    larger = trace.replay(found.best, RATE, greedy="data", buffer={"data": 1.02 * found.buffers[0]})
    assert larger.quantile(0.99)[0] > 0.2
    # In one queue the call waits behind that buffer.
    assert found.fifo_checks[0].result == pytest.approx(0.2, rel=0.02)
    assert "(missed)" in repr(found)


def test_a_greedy_class_keeps_its_own_buffer_or_gets_the_default():
    trace, targets = call_and_download(), {"data": "rate > 5Mbit"}
    assert trace.tune(RATE, targets, greedy="data").buffers[0] == 0.1 * RATE
    assert trace.tune(RATE, targets, greedy="data", buffer={"data": 9000}).buffers[0] == 9000
    least = trace.least_rate(targets | {"voice": "max < 10ms"}, greedy="data")
    assert least.rate == pytest.approx(5e6 / 8 + 1e4, rel=0.005)
    with pytest.raises(gpsq.InputError, match="its sender decides"):
        trace.tune(RATE, {"data": "loss < 1%"}, greedy="data", buffer=9000)


@pytest.mark.parametrize(
    ("header", "expected"),
    [({"protocol": 6}, {"data": False}), ({"ports": (443, 9)}, {"data": False}), ({}, {})],
)
def test_a_class_of_tcp_or_quic_is_also_tried_as_greedy(tmp_path, header, expected):
    # Most of the download's packets are small and not TCP, but most of its bytes may be.
    kinds = [(ip(dscp=46), 200), (ip(**header), 1500), (ip(), 100), (ip(), 100)] * 100
    packets = [(10**4 * k, frame(packet), size) for k, (packet, size) in enumerate(kinds)]
    (path := tmp_path / "link.pcap").write_bytes(pcap(packets))
    trace = gpsq.read_trace(path, by="dscp", classes={"voice": [46], "data": "rest"})
    targets = {"voice": "p99 < 5ms", "data": "p99 < 200ms"}
    found = trace.tune("1MB/s", targets)
    assert (found.feasible, found.holds_if_greedy) == (True, expected)
    assert found.message.startswith("All targets hold") == (not expected)
    # A queue of 1000 packets takes 1.5 s to drain.
    assert ("misses p99 < 200 ms, with 1.5" in found.message) == bool(expected)
    assert all(trace.tune("1MB/s", targets, buffer="64kB").holds_if_greedy.values())
    assert not trace.tune("1MB/s", targets, greedy="data").holds_if_greedy


def test_growth_is_given_and_a_failed_check_is_in_the_headline():
    steady = gpsq.Trace(range(51), [1] * 50 + [2])
    assert steady.tune(1.25, {1: "max < 1"}, growth=0.2).message.startswith("All targets hold")
    found = steady.tune(1.25, {1: "max < 1"}, growth="30%")
    assert (found.feasible, found.holds_with_growth) == (True, False)
    assert "1 of the checks below fails" in found.message.splitlines()[0]
    assert "With 30% more traffic" in found.message
    with pytest.raises(gpsq.InputError, match="growth must be"):
        steady.tune(1.25, {1: "max < 1"}, growth=-1)


@pytest.mark.filterwarnings("ignore:the link is overloaded")
@pytest.mark.parametrize(
    ("given", "as_size"),
    [({"buffer": "4ms"}, {"buffer": 4000}), ({"greedy": 2}, {"greedy": 2, "buffer": {2: 10**5}})],
)
def test_more_traffic_meets_the_same_buffers(given, as_size):
    """Also those that follow from the rate: given as a time, or the default of a greedy class."""
    trace = bursty(400, 2)
    faster = gpsq.Trace(trace.times / 1.5, trace.classes, trace.sizes)
    mean = faster.replay(None, RATE, "fifo", **as_size).mean[0]
    for slack in (0.999, 1.001):
        targets = {1: f"mean < {slack * mean}"}
        found = trace.tune(RATE, targets, scheduler="fifo", growth=0.5, **given)
        assert found.holds_with_growth == (slack > 1)


def test_one_shared_queue_shows_no_setting():
    options = {"scheduler": "fifo", "buffer": "9p"}
    printed = repr(call_and_download().tune(RATE, {"voice": "max < 1s"}, **options))
    assert "9 packets" in printed
    assert not {"tier", "weight", "percent"} & set(printed.split())


@pytest.mark.parametrize(("servers", "overhead"), [(1, 24), (4, 0), (4, 24)])
def test_tuning_counts_servers_and_overhead(servers, overhead):
    """A lone packet takes its size with the overhead, at one server's part of the rate."""
    trace, options = gpsq.Trace([0, 10], [1, 2], 1000), {"servers": servers, "overhead": overhead}
    work, targets = servers * (1000 + overhead), {1: "max < 3ms", 2: "max < 3ms"}
    found = trace.tune(RATE, targets, **options)
    assert found.feasible == (servers == 1)
    assert found.margin == pytest.approx(3e-3 * RATE / work)
    assert found.fifo_checks[0].result == pytest.approx(work / RATE)
    assert trace.least_rate(targets, **options).rate == pytest.approx(work / 3e-3, rel=0.01)
