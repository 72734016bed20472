"""Greedy classes, one shared queue, pools, overhead and buffers, against plain schedulers."""

import itertools
from collections import deque
from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gpsq

from .schedulers import bursty

pytestmark = pytest.mark.filterwarnings("ignore::gpsq.AccuracyWarning")
# Powers of two keep the times exact, so that ties are ties on both sides.
RATE, TICK = 2**20, 2.0**-13
WEIGHTS, QUANTUM = [3, 1, 2], 700


def coarse(seed):
    trace = bursty(250, seed=seed)
    return gpsq.Trace(np.round(trace.times / TICK) * TICK, trace.classes, trace.sizes // 128 * 128)


class Queues:
    """Packets are [arrival, rank among ties, size, work left, delay]."""

    def __init__(self, trace, greedy, limits, places, overhead):
        self.limits, self.places, self.end = limits, places, trace.duration
        sizes = (trace.sizes + overhead).astype(int)
        self.held, self.seen = [[], [], []], [[], [], []]
        self.turns = {j: deque(sizes[trace.classes == j + 1].tolist()) for j in greedy}
        rows = zip(trace.times, trace.classes.tolist(), sizes.tolist(), strict=True)
        self.coming = deque(
            (Fraction(t), i, j - 1, x) for i, (t, j, x) in enumerate(rows) if j - 1 not in greedy
        )

    def fits(self, j, size):
        held = self.held[j]
        return sum(x[3] for x in held) + size <= self.limits[j] and len(held) < self.places[j]

    def offer(self, now, rank, j, size):
        self.seen[j].append(packet := [now, rank, size, size, None])
        if self.fits(j, size):
            self.held[j].append(packet)

    def top_up(self, j, now):
        while j in self.turns and now < self.end and self.fits(j, self.turns[j][0]):
            self.offer(now, 10**9 + j, j, self.turns[j][0])
            self.turns[j].rotate(-1)

    def arrive(self, now):
        while self.coming and self.coming[0][0] <= now:
            self.offer(*self.coming.popleft())

    def leave(self, j, packet, now):
        packet[4] = now - packet[0]
        self.held[j] = [x for x in self.held[j] if x is not packet]
        self.top_up(j, now)

    def waiting(self, j):
        return [x for x in self.held[j] if x[4] is None]


def whole_packets(queues, tiers, scheduler, servers):
    quanta = [
        QUANTUM * w / min(x for x, t in zip(WEIGHTS, tiers, strict=True) if t == tier)
        for w, tier in zip(WEIGHTS, tiers, strict=True)
    ]
    now, serving, deficit, turn = 0, [], [0, 0, 0], {}
    while True:
        queues.arrive(now)
        while len(serving) < servers and (busy := [j for j in range(3) if queues.waiting(j)]):
            if scheduler == "fifo":
                j = min(busy, key=lambda j: queues.waiting(j)[0][:2])
            else:
                tier = min(tiers[j] for j in busy)
                busy, j = [j for j in busy if tiers[j] == tier], turn.get(tier, -1)
                while j not in busy or queues.waiting(j)[0][2] > deficit[j]:
                    j = next((k for k in busy if k > j), busy[0])
                    deficit[j] += quanta[j]
                turn[tier] = j
            packet = queues.waiting(j)[0]
            deficit[j] -= packet[2]
            packet[4] = "in service"
            serving.append((now + Fraction(packet[2] * servers, RATE), j, packet))
        if not serving and not queues.coming:
            return
        now = min(x[0] for x in [*serving, *itertools.islice(queues.coming, 1)])
        done, serving = [x for x in serving if x[0] == now], [x for x in serving if x[0] > now]
        for _, j, packet in done:
            queues.leave(j, packet, now)
        for _, j, _ in done:
            deficit[j] *= bool(queues.waiting(j))
            if not any(queues.waiting(k) for k in range(3) if tiers[k] == tiers[j]):
                turn.pop(tiers[j], None)


def fluid(queues, tiers):
    now = 0
    while any(queues.held) or queues.coming:
        busy = [j for j in range(3) if queues.held[j]]
        busy = [j for j in busy if tiers[j] == min(tiers[k] for k in busy)]
        speeds = {j: Fraction(RATE * WEIGHTS[j], sum(WEIGHTS[k] for k in busy)) for j in busy}
        steps = [queues.held[j][0][3] / speeds[j] for j in busy]
        step = min(steps + [x[0] - now for x in itertools.islice(queues.coming, 1)])
        now += step
        for j in busy:
            queues.held[j][0][3] -= step * speeds[j]
        if done := [j for j in busy if not queues.held[j][0][3]]:
            queues.leave(done[0], queues.held[done[0]][0], now)
        else:
            queues.offer(*queues.coming.popleft())


INF = np.inf
BUFFERS = [
    ([None, "6001B", "9001B"], [INF, 6001, 9001], [INF] * 3),
    (["3p", "5 packets", "8ms"], [INF, INF, 0.008 * RATE], [3, 5, INF]),
]


@pytest.mark.parametrize(
    ("scheduler", "servers"), [("drr", 1), ("drr", 4), ("fifo", 1), ("fifo", 8), ("gps", 1)]
)
@pytest.mark.parametrize("greedy", [(), (2,), (1, 2)])
@pytest.mark.parametrize(("tiers", "overhead"), [([1, 1, 1], 64), ([1, 2, 2], 24), ([2, 2, 1], 1)])
@pytest.mark.parametrize(("buffer", "limits", "places"), BUFFERS)
def test_each_packet_agrees_with_a_plain_scheduler(
    scheduler, servers, greedy, tiers, overhead, buffer, limits, places
):
    trace = coarse(overhead)
    queues = Queues(trace, greedy, limits, places, overhead)
    for j in greedy:
        queues.top_up(j, 0)
    if scheduler == "gps":
        fluid(queues, tiers)
    else:
        whole_packets(queues, tiers, scheduler, servers)
    found = trace.replay(
        *(gpsq.Weights(WEIGHTS, tiers), RATE, scheduler, buffer),
        QUANTUM if scheduler == "drr" else None,
        overhead=overhead,
        servers=servers,
        greedy=[j + 1 for j in greedy],
    )
    for j, packets in enumerate(queues.seen):
        times, _, sizes, _, delays = np.array(packets, float).T
        assert_allclose(found.by_class()[j], delays, rtol=1e-9)
        assert_allclose(found.times_by_class()[j], times, rtol=1e-9)
        assert_allclose(found.delays[trace.classes == j + 1], np.nan if j in greedy else delays)
        assert_allclose(found.loss[j], np.isnan(delays).mean())
        sent = (sizes - overhead)[times + delays <= trace.duration].sum()
        assert_allclose(found.throughput[j], sent / trace.duration)


def test_greedy_classes_share_by_weight_and_wait_for_their_buffers():
    found = bursty(5000, 2).replay([3, 1], "1MB/s", buffer="50kB", greedy=[1, 2])
    assert_allclose(found.throughput, [750e3, 250e3], rtol=2e-3)
    assert_allclose(found.quantile(0.5), 50e3 / found.throughput, rtol=0.03)
    assert "throughput" in str(found)
    assert not found.findings


def test_the_default_buffer_is_a_tenth_of_a_second_or_sixteen_packets():
    trace = bursty(500, 2)
    assert trace.replay(0.5, "1MB/s", greedy="2").limits == [INF, 100_000]
    assert trace.replay(0.5, "10kB/s", greedy="2").limits == [INF, 16 * 1500]


def test_a_greedy_class_on_top_starves_the_others_until_the_trace_ends():
    trace = bursty(500, 2)
    found = trace.replay(gpsq.Weights([1, 1], tiers=[1, 2]), RATE, greedy=[1])
    assert found.throughput[1] == 0
    assert found.quantile(1)[1] > trace.duration
    assert [x.kind for x in found.findings] == ["starved"]


def test_a_class_whose_share_is_below_its_load_is_starved_too():
    trace = gpsq.Trace(np.arange(1001) / 100, [1, 2] * 500 + [2], 6000)  # each brings 300 kB/s
    assert not trace.replay([1, 2], "1MB/s", greedy=[2]).findings
    assert not trace.replay([1, 3], "1MB/s", "fifo", greedy=[2]).findings
    found = trace.replay([1, 3], "1MB/s", greedy=[2])
    assert found.throughput[0] == pytest.approx(250e3, rel=0.01)
    assert [x.kind for x in found.findings] == ["starved"]
    assert "'1' gets 2 Mbit/s of the 2.4 Mbit/s" in found.findings[0].message
    tuned = trace.tune("1MB/s", {2: "rate > 1Mbit"}, greedy=[2])
    assert [x.kind for x in tuned.findings] == ["starved"]


def test_a_buffer_in_the_unit_of_the_sizes_is_a_size():
    trace = gpsq.Trace([0, 0, 0, 9], [1, 1, 1, 1], 10)
    assert trace.replay(None, "500ms/s", "fifo", "20ms").loss == [0.25]
    assert trace.replay(None, "500tokens/s", "fifo", "20ms").loss == [0.5]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"greedy": ["video"]}, "no class 'video'"),
        ({"greedy": 1, "rate": "1000Tbit"}, "the most is 30,000,000"),
        ({"greedy": 1, "buffer": "1000GB"}, "the most is 30,000,000"),
        ({"greedy": 1, "buffer": "1kB"}, "cannot hold its largest packet"),
        ({"servers": 0}, "servers must be from 1"),
        ({"servers": 2.5}, "whole number"),
        ({"servers": 2, "scheduler": "gps"}, "whole requests"),
        ({"overhead": -1}, "overhead must be positive"),
        ({"buffer": "1.5p"}, "whole number of packets"),
        ({"buffer": "0ms"}, "buffer must be positive"),
        ({"quantum": 100, "scheduler": "fifo"}, "has none"),
    ],
)
def test_bad_options_name_their_cause(change, cause):
    with pytest.raises(gpsq.InputError, match=cause):
        bursty(50).replay(**{"weights": [1, 1, 1], "rate": RATE} | change)


def test_a_buffer_that_cannot_hold_a_packet_is_a_finding():
    trace = gpsq.Trace(range(8), [1, 2] * 4, [90, 1500] * 3 + [60, 1500])
    assert not trace.replay(0.5, RATE, buffer=1500).findings
    found = trace.replay(0.5, RATE, buffer={1: 100}, overhead=24)
    assert found.loss.tolist() == [0.75, 0]
    assert [x.kind for x in found.findings] == ["buffer"]
    assert found.findings[0].message.startswith("75% of the packets of '1' are larger")
    assert "with nothing sent" in trace.tune(RATE, {2: "max < 1s"}, buffer=100).message


def test_greedy_may_map_classes_to_yes_or_no():
    assert bursty(50, 2).replay(0.5, RATE, greedy={1: False, 2: True}).greedy == (False, True)
