"""A flawed trace gets a warning that names the flaw, and a clean one gets none."""

import json
import sys
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpsq

from .captures import frame, interface, ip, packet_block, pcap, section
from .support import ROOT, cli, run

CLASSES = {"by": "dscp", "classes": {"voice": "EF", "data": "rest"}}
TRACES = ROOT.parent / "shared" / "traces"
pytestmark = pytest.mark.filterwarnings("ignore")


def traffic(kind="poisson", count=3000, seed=1):
    """Times, classes and sizes, of about 1 Mbit/s."""
    random = np.random.default_rng(seed)
    classes = random.integers(1, 3, count)
    gaps = random.exponential(0.007, count)
    if kind == "periodic":
        classes, gaps = np.arange(count) % 2 + 1, np.full(count, 0.007)
    if kind == "bursty":
        gaps = np.where(random.random(count) < 0.03, 30 * gaps, 1e-4)
    return gaps.cumsum(), classes, np.where(classes == 1, 214, 1514)


def capture(folder, times, classes, sizes):
    packets = {j: frame(ip(dscp=46 * (j == 1))) for j in (1, 2)}
    rows = zip(times, classes, sizes, strict=True)
    records = [(round(time * 1e6), packets[j], int(size)) for time, j, size in rows]
    (path := folder / "link.pcap").write_bytes(pcap(records))
    return path


def read(folder, *arrays):
    return gpsq.read_trace(capture(folder, *arrays), **CLASSES)


def log(folder, text, **options):
    (folder / "log.csv").write_text(text)
    return gpsq.read_trace(folder / "log.csv", **options)


def said(found, kind):
    return " ".join(x.message for x in found.findings if x.kind == kind)


def flaws(found):
    return {x.kind for x in found.findings} - {"overload", "tick"}


def through_a_link(times, sizes, rate):
    """When each packet begins to leave a first-come queue."""
    before = (sizes.cumsum() - sizes) / rate
    return np.maximum.accumulate(times - before) + before


@pytest.mark.parametrize("kind", ["poisson", "periodic", "bursty"])
def test_a_clean_capture_is_silent_at_any_load(kind, tmp_path):
    with warnings.catch_warnings(action="error"):
        trace = read(tmp_path, *traffic(kind))
    for load in (0.01, 0.3, 0.8, 0.95, 1, 1.1, 1.75, 5):
        rate = f"{trace.sizes.sum() / trace.duration / load}B/s"
        assert not flaws(trace.replay([1, 1], rate))


@given(
    st.sampled_from(["poisson", "periodic", "bursty"]),
    st.integers(300, 2000),
    st.integers(0, 999),
    st.floats(0.05, 3),
    st.booleans(),
)
def test_clean_arrays_are_silent(kind, count, seed, load, equal):
    times, classes, sizes = traffic(kind, count, seed)
    trace = gpsq.Trace(times, classes, 1000 if equal else sizes)
    assert not flaws(trace.replay([2, 1], trace.sizes.sum() / trace.duration / load))


def test_the_tutorials_capture_is_silent(tmp_path):
    run(sys.executable, ROOT / "examples/make_capture.py", tmp_path / "link.pcapng")
    trace = gpsq.read_trace(tmp_path / "link.pcapng", **CLASSES)
    for rate in ("5Mbit", "7.2Mbit", "10Mbit", "100Mbit"):
        assert not flaws(trace.replay([1, 1], rate))


@pytest.mark.skipif(not TRACES.is_dir(), reason="the real traces are not part of the project")
def test_real_traces():
    small = {"small": "0-200", "large": "rest"}
    lan = gpsq.read_trace(TRACES / "bellcore_aug89.tl.gz", by="size", classes=small)
    for rate in ("2Mbit", "4Mbit", "9Mbit", "10Mbit"):
        assert not flaws(lan.replay([1, 1], rate))
    requests = gpsq.read_trace(sorted(TRACES.glob("azure*")), size="ContextTokens+GeneratedTokens")
    for rate in (10_000, 15_000, 24_000):
        assert not flaws(requests.replay([1, 1], rate))
    for name, expected in (("before", set()), ("behind", {"shaped"})):
        trace = gpsq.read_trace(TRACES / f"tcp_{name}.pcap.gz", **CLASSES)
        assert flaws(trace.replay([1, 1], "10Mbit")) == expected


@pytest.mark.parametrize(
    ("moved", "words"),
    [
        ({0: 5}, "53.9 years after arrival 1 of"),
        ({1500: 5}, "53.9 years after arrival 1 of"),
        ({0: 5, 2999: 4e9}, "and 1 more"),
        ({2999: 1.7e9 + 60}, "after arrival 2,999 of"),
    ],
)
def test_a_gap_that_is_most_of_the_trace(moved, words, tmp_path):
    times, *rest = traffic()
    times += 1.7e9
    times[list(moved)] = list(moved.values())
    with pytest.warns(UserWarning, match="a gap of") as caught:
        found = read(tmp_path, times, *rest).replay([1, 1], "1Mbit")
    assert len(caught) == 1
    assert words in said(found, "gap")


def test_clocks_that_stand_or_step_back(tmp_path):
    times, *rest = traffic()
    assert "times are equal" in said(read(tmp_path, 0 * times, *rest), "clock")
    assert "times are equal" in said(gpsq.Trace(0 * times, *rest).replay([1, 1], 9), "clock")
    stepped = times + 10 - 8 * (np.arange(3000) >= 1000)
    assert "after packet 1,000" in said(read(tmp_path, stepped, *rest), "clock")
    assert not flaws(read(tmp_path, times + 0.02 * (np.arange(3000) % 7 == 0), *rest))


@pytest.mark.parametrize(
    ("size", "flawed"),
    [
        (64014, True),
        (2962, True),
        (9014, False),
        ([2866, 4266] * 30, True),
        ([9014, 4162] * 30, False),
    ],
)
def test_offload_but_not_jumbo_frames(size, flawed, tmp_path):
    times, classes, sizes = traffic()
    sizes[::50] = size
    assert ("offload" in said(read(tmp_path, times, classes, sizes), "offload")) == flawed


@pytest.mark.parametrize(("equal", "load"), [(False, 0.85), (False, 1.3), (True, 0.85)])
def test_a_trace_from_behind_the_bottleneck(equal, load):
    times, classes, sizes = traffic("poisson" if equal else "bursty")
    sizes = np.full(3000, 1000) if equal else sizes
    rate = sizes.sum() / times[-1] / load
    left = through_a_link(times, sizes, rate)
    for stamps in (left, left + sizes / rate):
        trace = gpsq.Trace(stamps, classes, sizes)
        for factor, expected in ((0.9, True), (1, True), (1.1, True), (2, False)):
            assert bool(said(trace.replay([1, 1], factor * rate), "shaped")) == expected


def test_ties_that_decide_the_result():
    times, classes = np.arange(20).repeat(5) * 3.0, [1, 2, 2, 2, 2] * 20
    trace = gpsq.Trace(times, classes, [9000, 500, 500, 500, 500] * 20, names=["big", "small"])
    words = said(trace.replay([1, 1], "10kB/s"), "ties")
    assert "'small' has a mean delay of 1.025 s, or of 125 ms" in words
    assert not flaws(trace.replay(gpsq.Weights([1, 1], tiers=[2, 1]), "10kB/s"))
    assert not flaws(trace.replay([1, 1], "10kB/s", "gps"))


def test_rates_that_may_not_mean_what_they_say(tmp_path):
    times, classes, sizes = traffic()
    trace = read(tmp_path, times, classes, sizes)
    bare, stated = trace.replay([1, 1], 1e6), trace.replay([1, 1], "1MB/s")
    assert "8 Mbit/s" in said(bare, "rate") and not stated.findings
    assert (bare.mean == stated.mean).all()
    assert "needs sizes" in said(gpsq.Trace(times, classes).replay([1, 1], "1Mbit"), "rate")
    assert not flaws(gpsq.Trace(times, classes).replay([1, 1], 1000))


@pytest.mark.parametrize("classes", [None, {"first": "a", "others": "rest"}])
def test_running_totals(classes, tmp_path):
    rows = [
        f"{15 * k}.5,{name},{10**9 + step * (k % 40)}"
        for k in range(60)
        for name, step in (("a", 150), ("b", 9000), ("c", 0))
    ]
    found = log(
        tmp_path, "\n".join(["time,port_name,bytes", *rows]), by="port_name", classes=classes
    )
    assert "running totals" in said(found, "totals")


def test_a_simulators_events(tmp_path):
    rows = [
        f"{event} {k / 100 + i / 1000:.3f} 1 2 {('cbr', 'tcp')[k % 2]} 1000 ------- 2"
        for k in range(9)
        for i, event in enumerate("+-r")
    ]
    text, layout = "\n".join(rows), {"time": "2", "size": "6", "by": "5"}
    assert "--filter 1=+" in said(log(tmp_path, text, **layout), "events")
    mended = log(tmp_path, text, **layout, filter={"1": "+"})
    assert (len(mended), mended.findings) == (9, ())


def test_overload_is_told_in_words_that_fit():
    trace = gpsq.Trace(*traffic())
    own = trace.sizes.sum() / trace.duration
    for buffer, words in ((None, "Without a buffer"), (9000, "are lost"), (1e9, "No buffer fills")):
        assert words in said(trace.replay([1, 1], own / 1.3, buffer=buffer), "overload")
    for load, overloaded in ((0.95, True), (0.85, False)):
        assert ("overloaded" in trace.tune(own / load, {1: "max < 1s"}).message) == overloaded


@pytest.mark.parametrize("more", [["replay"], ["tune", "--target", "voice: p99 < 9s"], ["fit"]])
def test_findings_reach_every_command_once(more, tmp_path):
    times, classes, sizes = traffic(count=400)
    sizes[7] = 30000
    words = ["--by", "dscp", "--class", "voice=EF", "--class", "data=rest", "--rate", "1000000"]
    done = cli(*more, capture(tmp_path, times, classes, sizes), *words, "--json")
    listed = json.loads(done.stdout)["findings"]
    assert [x["kind"] for x in listed][:2] == ["offload", "rate"]
    assert all(done.stderr.count(x["message"]) == 1 for x in listed)


@pytest.mark.parametrize(("link", "cure"), [(1, "editcap -d"), (113, "direction=in")])
@pytest.mark.parametrize("times", [2, 3, 4, 9])
@pytest.mark.parametrize("six", [False, True])
def test_a_few_copies_of_each_packet(link, cure, times, six, tmp_path):
    def numbered(k):
        if six:
            return ip("::1", "::2", extra=2)[:-2] + k.to_bytes(2)
        return ip()[:4] + k.to_bytes(2) + ip()[6:]

    rows = [
        (k * 999 + i, frame(numbered(k), link), 200) for k in range(1, 51) for i in range(times)
    ]
    (path := tmp_path / "a.pcap").write_bytes(pcap(rows, link))
    words = said(gpsq.read_trace(path, **CLASSES), "duplicates")
    if times == 9:  # a generator
        assert not words
    else:
        assert words.startswith(f"{50 * (times - 1)} of") and cure in words


@pytest.mark.parametrize(
    ("pauses", "seconds", "flawed"), [(1, 15, True), (2, 60, True), (5, 600, True), (29, 60, False)]
)
def test_pauses_but_not_a_source_that_rests(pauses, seconds, flawed, tmp_path):
    times, *rest = traffic()
    times += seconds * (np.arange(3000) * (pauses + 1) // 3000)
    assert flaws(read(tmp_path, times, *rest)) == ({"gap"} if flawed else set())


def test_clocks_that_stand_for_a_while_or_are_coarser_than_stated(tmp_path):
    times, *rest = traffic()
    assert "every 1 s" in said(read(tmp_path, times // 1, *rest).replay([1, 1], "2Mbit"), "tick")
    bursts = read(tmp_path, np.arange(3000) // 30, *rest)
    assert not said(bursts.replay([1, 1], "2Mbit"), "tick") and not bursts.findings
    times[1000:1500] = times[1000]
    assert "500 packets from number 1,001" in said(read(tmp_path, times, *rest), "clock")


@pytest.mark.parametrize("step", [0, 8])
def test_a_step_back_on_one_of_several_interfaces(step, tmp_path):
    rows = [(k, 0) for k in range(20)] + [(k - step * (k >= 10), 1) for k in range(20)]
    blocks = (packet_block(t * 10**6, frame(ip()), 99, source=j) for t, j in rows)
    (path := tmp_path / "a.pcapng").write_bytes(section() + 2 * interface() + b"".join(blocks))
    words = said(gpsq.read_trace(path, **CLASSES, filter={"interface": "1"}), "clock")
    assert "after packet 30" in words if step else not words
