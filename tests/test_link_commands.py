"""The options of replay and tune, and their pictures, on a log whose delays are known by hand."""

import json

import numpy as np
import pytest
from click.testing import CliRunner
from matplotlib import pyplot
from numpy.testing import assert_allclose

import gpsq
from gpsq.cli import gpsq as command

# Every 10 ms, four packets of data and, 0.1 ms later, one of voice. At 8 Mbit/s a kB takes 1 ms.
ROUND = [(0, "data", 1000)] * 4 + [(1e-4, "voice", 100)]
ROWS = [(0.01 * i + t, name, size) for i in range(200) for t, name, size in ROUND]
LINK = "--rate", "8Mbit"
VOICE = "--target", "voice: p99 < 2ms"


@pytest.fixture
def run(tmp_path):
    log = tmp_path / "log.csv"
    log.write_text("time,kind,bytes\n" + "".join(f"{t:.6f},{k},{n}\n" for t, k, n in ROWS))
    classes = "--by", "kind", "--class", "voice=voice", "--class", "data=data"

    def invoke(name, *words):
        words = [name, str(log), *classes, *map(str, words)]
        return CliRunner().invoke(command, words, catch_exceptions=False)

    yield invoke
    pyplot.close("all")


@pytest.fixture
def fields(run):
    return lambda *words: json.loads(run(*words, "--json").stdout)


@pytest.fixture
def trace():
    times, names, sizes = zip(*ROWS, strict=True)
    classes = [1 if name == "voice" else 2 for name in names]
    return gpsq.Trace(times, sizes=sizes, classes=classes, names=["voice", "data"])


@pytest.mark.parametrize(
    ("options", "voice_ms"),
    [
        ("--scheduler fifo", 4.0),
        ("--scheduler fifo --overhead 100", 4.5),
        ("--scheduler fifo --servers 2", 4.1),
        ("--weights 1,1 --tiers 1,2", 1.0),
    ],
)
def test_options_reach_the_replay(fields, options, voice_ms):
    assert_allclose(fields("replay", *LINK, *options.split())["mean"][0], voice_ms / 1e3)


@pytest.mark.parametrize("size", ["2kB", "2p", "2ms"])
def test_buffers_in_any_unit(fields, size):
    assert fields("replay", *LINK, "--buffer", f"data={size}")["loss"] == [0, 0.5]


def test_a_greedy_class_gets_what_is_left(fields):
    found = fields("replay", *LINK, "--greedy", "data", "--buffer", "data=20kB")
    assert found["greedy"] == [False, True]
    assert_allclose(found["throughput"], [1e4, 99e4], rtol=0.02)


def test_replay_checks_and_prints_ones_own_weights(run, fields):
    own = *LINK, *VOICE, "--weights", "1,1", "--tiers", "1,2", "--tc", "eth0"
    found = fields("replay", *own)
    assert found["feasible"] is True
    assert_allclose(found["checks"][0]["margin"], 2)
    leaves = [line for line in found["tc"] if "tc class" in line and " prio " in line]
    assert [line.split("prio ")[1][0] for line in leaves] == ["0", "1", "2"]  # 2: of no class
    assert "\n".join(found["tc"]) in run("replay", *own).stdout
    missed = run("replay", *LINK, *VOICE, "--scheduler", "fifo")
    assert missed.exit_code == 0
    assert "'voice' misses p99 < 2 ms, with 4 ms" in missed.stdout


def test_tune_keeps_its_released_fields(fields):
    found = fields("tune", *LINK, *VOICE)
    released = "names feasible best weights tiers quanta margin checks holds_in_halves"
    released += " holds_with_growth least_rate message replay findings unit tc"
    assert set(released.split()) <= set(found)
    assert {"name", "target", "result", "margin", "shown"} <= set(found["checks"][0])
    assert_allclose(found["fifo"]["mean"][0], 4e-3)


def test_growth_and_the_least_rate(run, fields):
    assert "With 30% more traffic" in run("tune", *LINK, *VOICE, "--growth", "30%").stdout
    # The last packet of data leaves after 4,100 bytes.
    targets = "--target", "data: max < 4.1ms", "--target", "voice: max < 1.5ms"
    for start in ((), ("--rate", "1Gbit")):
        found = fields("tune", "--least-rate", *start, *targets)
        assert_allclose(found["replay"]["rate"], 1e6, rtol=0.01)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("replay --scheduler fifo --weights 3,1", "no weights"),
        ("replay --scheduler fifo --tc eth0", "--tc does not go"),
        ("replay --servers 2 --tc eth0", "HTB"),
        ("replay --burst 20kB", "give --tc"),
        ("replay --greedy dta", "no class 'dta'"),
        ("replay --servers 0", "servers"),
        ("replay --overhead -1", "overhead"),
        ("replay --plot delays.doc", "must end in"),
        ("tune --growth 30", "such as 30%"),
        ("tune --growth -5%", "growth must be"),
    ],
)
def test_conflicts_are_named(run, line, cause):
    with pytest.raises(gpsq.InputError, match=cause):
        run(*line.split(), *LINK, *VOICE)


def test_a_replays_picture_shows_loss(trace):
    ax = gpsq.plot.replay(trace.replay([1, 1], "8Mbit", buffer={"data": "2kB"}))
    assert "8 Mbit/s" in ax.get_title()
    assert " data, loses 50%" in [text.get_text() for text in ax.get_legend().get_texts()]
    assert list(ax.lines[-1].get_ydata()) == [0.5, 0.5]


def test_a_tunings_picture_has_before_after_and_the_target(trace, run, tmp_path):
    ax = gpsq.plot.tune(trace.tune("8Mbit", {"voice": "p99 < 2ms"}))
    before, _, after, _, target = ax.lines
    assert_allclose(before.get_xdata(), 4)
    assert_allclose(after.get_xdata(), 1)
    assert_allclose(np.ravel(target.get_data()), [2, 0.01])
    run("tune", *LINK, *VOICE, "--plot", tmp_path / "tuned.svg")
    assert "p99 < 2 ms: 4 ms → 1 ms, met" in (tmp_path / "tuned.svg").read_text().replace(
        "&lt;", "<"
    )
